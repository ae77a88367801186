"""Holds DPO's and KTO's first losses, and GRPO's gradient, against TRL's.

With --write it does so on a tiny model of the tests, and stores TRL's figures as their fixture.
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import peft
import torch
import transformers
from loramuon_cli import MODEL, ROOT, Engine, Verdicts, argument_parser, write_records
from safetensors.torch import load_file
from trl_peer import Records, as_messages, make_trainer

PAIRS = [
    {"prompt": "Name a pet.", "chosen": "A cat.", "rejected": "A cart, or a very large stone."},
    {"prompt": "What is 2 + 3?", "chosen": "It is 5, of course.", "rejected": "It is 6."},
    {"prompt": "Say hello.", "chosen": "Hello!", "rejected": "No."},
]
VERDICTS = [
    {"prompt": "Name a pet.", "completion": "A cat.", "label": True},
    {"prompt": "What is 2 + 3?", "completion": "A cart.", "label": False},
    {"prompt": "Say hello.", "completion": "A hello to you!", "label": True},
    {"prompt": "Is ice cold?", "completion": "A little, yes.", "label": True},
]
TINY = ROOT / "tests/fixtures/models/qwen2"
TINY_TEMPLATE = (
    "{% for m in messages %}{{ m.role[0] }}:{{ m.content }}<|endoftext|>\n{% endfor %}"
    "{{ 'a:' if add_generation_prompt }}"
)
# With these, AdamW subtracts the gradient itself.
PLAIN_STEP = {"lr": 1e8, "epsilon": 1e8, "beta1": 0}


class Comparison:
    def __init__(self, engine: Engine, folder: Path, is_tiny: bool) -> None:
        self.engine, self.folder, self.verdicts = engine, folder, Verdicts()
        self.base, self.rate = (str(TINY), 1e-2) if is_tiny else (MODEL, 1e-4)
        self.adapter = TINY / "adapter" if is_tiny else folder / "adapter"
        self.cases: dict[str, Any] = {}
        if is_tiny:
            self.tokenizer = transformers.PreTrainedTokenizerFast(
                tokenizer_file=str(TINY / "tokenizer.json"),
                eos_token="<|endoftext|>",
                pad_token="<|endoftext|>",
                chat_template=TINY_TEMPLATE,
            )
        else:
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
            repairs = (ROOT / "examples/repairs.csv", "--precision", "fp32", "--stop-after", 2)
            engine(
                "finetune", MODEL, *repairs, "--out", folder / "sft", data__validation_fraction=0
            )
            engine("export", folder / "sft", "--format", "peft", "--out", self.adapter)
        (folder / "template.jinja").write_text(self.tokenizer.chat_template)

    def ours(self, name: str, records: Records, steps: int, objective: Any, optimizer: Any) -> None:
        """Each step takes all the records."""
        config = {
            "data": {
                "train": "records.jsonl",
                "chat": isinstance(records[0]["prompt"], list),
                "chat_template": "template.jinja",
                "validation_fraction": 0,
            },
            "objective": objective,
            "optimizer": {"name": "adamw", "lr": self.rate, "weight_decay": 0} | optimizer,
            "train": {"steps": steps, "batch_size": len(records), "schedule": "constant"},
        }
        write_records(self.folder / "records.jsonl", records)
        (self.folder / "config.json").write_text(json.dumps(config))
        self.engine(
            *("train", self.folder / "config.json", "--out", self.folder / name),
            model__pretrained=self.base,
            lora__init_from=self.adapter,
        )
        self.cases[name] = {"config": config, "records": records}

    def trainer(self, objective: str, records: Records, extras: Any = None, **settings: Any) -> Any:
        extras = {"tokenizer": self.tokenizer} | (extras or {})
        return make_trainer(objective, self.base, str(self.adapter), records, extras, **settings)

    def losses(self, name: str, records: Records, objective: Any, **settings: Any) -> None:
        trainer = self.trainer(
            objective["name"],
            records,
            max_steps=3,
            learning_rate=self.rate,
            per_device_train_batch_size=len(records),
            **settings,
        )
        trainer.train()
        logs = [line for line in trainer.state.log_history if "loss" in line]
        theirs = [line["loss"] for line in logs]
        # KTO shuffles the records once, and takes each one's neighbour in that order.
        order = [row["prompt"] for row in trainer.train_dataset]
        self.ours(
            name, sorted(records, key=lambda row: order.index(row["prompt"])), 3, objective, {}
        )
        lines = (self.folder / name / "metrics.jsonl").read_text().splitlines()
        gap = max(abs(json.loads(a)["loss"] - b) for a, b in zip(lines, theirs, strict=True))
        baselines = [line["kl"] for line in logs if "kl" in line]
        self.verdicts.report(name, gap < 1e-4, f"{gap:.1e} off {theirs} {baselines or ''}")
        self.cases[name]["losses"] = theirs

    def gradient(self) -> None:
        prompts = [as_messages({"prompt": record["prompt"]}) for record in VERDICTS]
        objective = {"name": "grpo", "reward": "regex:(?s)^(..)*$", "group_size": 3}
        self.ours("grpo", prompts, 1, objective | {"max_tokens": 12}, PLAIN_STEP)
        groups = json.loads((self.folder / "grpo/rollouts.json").read_text())["groups"]
        answers = [(group, answer) for group in groups for answer in group["answers"]]
        rollouts = {
            "prompt_ids": [group["prompt_ids"] for group, _ in answers],
            "completion_ids": [answer["ids"] for _, answer in answers],
            "logprobs": None,
        }

        def replay_rewards(**_: Any) -> list[float]:
            return [answer["reward"] for _, answer in answers]

        trainer = self.trainer(
            "grpo",
            prompts,
            {"reward_funcs": replay_rewards, "rollout_func": lambda *_: dict(rollouts)},
            max_steps=1,
            optim="sgd",
            learning_rate=1,
            num_generations=objective["group_size"],
            per_device_train_batch_size=len(answers),
        )
        trainer.train()
        self.engine(
            "export", self.folder / "grpo", "--format", "peft", "--out", self.folder / "new"
        )
        before, ours = (
            load_file(place / "adapter_model.safetensors")
            for place in (self.adapter, self.folder / "new")
        )
        theirs = peft.get_peft_model_state_dict(trainer.model, save_embedding_layers=False)
        wanted, found = (
            torch.cat([(before[key] - after[key]).flatten() for key in sorted(before)])
            for after in (theirs, ours)
        )
        error = float((found - wanted).norm() / wanted.norm())
        self.verdicts.report("grpo", error < 1e-3, f"{error:.1e} of a norm of {wanted.norm():.3g}")
        self.cases["grpo"] |= {
            "answers": rollouts["completion_ids"],
            "gradient": [float(f"{value:.5g}") for value in wanted.tolist()[: 10**4]],
        }


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        engine = Engine(arguments.binary, "--device", arguments.device)
        both = Comparison(engine, Path(folder), arguments.write)
        both.losses("dpo", list(map(as_messages, PAIRS)), {"name": "dpo"})
        both.losses(
            "dpo-plain-with-sft",
            PAIRS,
            {"name": "dpo", "sft_weight": 0.5, "beta": 0.2},
            beta=0.2,
            loss_type=["sigmoid", "sft"],
            loss_weights=[1, 0.5],
        )
        both.losses("kto", list(map(as_messages, VERDICTS)), {"name": "kto"})
        both.gradient()
    if arguments.write:
        fixture = {"template": TINY_TEMPLATE, "cases": both.cases}
        (ROOT / "tests/fixtures/objectives.json").write_text(json.dumps(fixture) + "\n")
    return int(both.verdicts.failed)


if __name__ == "__main__":
    sys.exit(main())
