"""TRL's trainers, set up to take the engine's steps. Run alone, it times them for benchmark.py."""

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import datasets
import peft
import torch
import transformers
import trl

Records = list[dict[str, Any]]
TRAINERS = {
    "dpo": (trl.DPOTrainer, trl.DPOConfig),
    "kto": (trl.KTOTrainer, trl.KTOConfig),
    "grpo": (trl.GRPOTrainer, trl.GRPOConfig),
}


def as_messages(record: dict[str, Any]) -> dict[str, Any]:
    roles = {"prompt": "user", **dict.fromkeys(("chosen", "rejected", "completion"), "assistant")}
    return {
        key: [{"role": roles[key], "content": value}] if key in roles else value
        for key, value in record.items()
    }


def make_trainer(
    objective: str,
    base: str,
    adapter: str,
    records: Records,
    extras: dict[str, Any] | None = None,
    **settings: Any,
) -> Any:
    """In fp32 and with the engine's AdamW, unless the settings say otherwise."""
    options = {
        "output_dir": tempfile.gettempdir(),
        "use_cpu": True,
        "bf16": False,
        "gradient_checkpointing": False,
        "lr_scheduler_type": "constant",
        "adam_beta2": 0.95,
        "max_grad_norm": 0,
        "logging_steps": 1,
        "save_strategy": "no",
        "report_to": "none",
        "disable_tqdm": True,
    } | settings
    dtype = torch.bfloat16 if options["bf16"] else torch.float32
    model = transformers.AutoModelForCausalLM.from_pretrained(base, dtype=dtype)
    trainer_type, config_type = TRAINERS[objective]
    trainer = trainer_type(
        peft.PeftModel.from_pretrained(model, adapter, is_trainable=True),
        args=config_type(**options),
        train_dataset=datasets.Dataset.from_list(records),
        processing_class=(extras or {}).pop("tokenizer", None)
        or transformers.AutoTokenizer.from_pretrained(base),
        **(extras or {}),
    )
    trainer.remove_callback(transformers.PrinterCallback)
    return trainer


class StepClock(transformers.TrainerCallback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_step_end(self, *_: Any, **__: Any) -> None:
        self.ends.append(time.perf_counter())


def even_length(completions: list[Any], **_: Any) -> list[float]:
    return [float(len(answer[0]["content"].strip()) % 2 == 0) for answer in completions]


def time_steps(job: dict[str, Any]) -> dict[str, float]:
    """The first step warms up."""
    torch.set_num_threads(job["threads"])
    rewards: dict[str, Callable[..., list[float]]] = {"reward_funcs": even_length}
    records = list(map(as_messages, job["records"]))
    extras = rewards if job["objective"] == "grpo" else None
    trainer = make_trainer(
        job["objective"], job["base"], job["adapter"], records, extras, **job["settings"]
    )
    clock = StepClock()
    trainer.add_callback(clock)
    trainer.train()
    return {
        "mean_ms_per_step": 1e3 * (clock.ends[-1] - clock.ends[0]) / (len(clock.ends) - 1),
        "peak_memory_bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    }


if __name__ == "__main__":
    print(json.dumps(time_steps(json.load(sys.stdin))))
