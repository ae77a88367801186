"""Times a step of DPO and of GRPO against TRL's, for benchmark.py."""

import json
import random
import subprocess
import sys
from pathlib import Path
from typing import Any

from loramuon_cli import MODEL, ROOT, Engine, has_bf16_instructions, records, write_records

# name: file, records in a step, sequences for each as TRL counts them, TRL's micro-batches to try
JOBS = {
    "dpo": ("pandalm/train.jsonl", 8, 1, (1, 8)),
    "grpo": ("gsm8k/train.jsonl", 4, 8, (8, 32)),
}
GRPO_TOKENS = 32
EVEN_LENGTH = "regex:(?s)^(..)*$"  # a coin toss, so that nearly every group has a signal


def compare(arguments: Any, job: str, folder: Path) -> bool:
    """Every step takes the same records. Neither side's time has the reference in it."""
    file, count, each, micro_batches = JOBS[job]
    rows = random.Random(0).sample(records(arguments.data / file), count)
    engine = Engine(arguments.binary, "--device", "cpu", "--threads", str(arguments.threads))
    options: list[object] = ["--batch-size", count, "--set", "data.validation_fraction=0"]
    settings: dict[str, object] = {"precompute_ref_log_probs": True}
    if job == "grpo":
        rows = [{"prompt": row["question"]} for row in rows]
        options += ["--reward", EVEN_LENGTH, "--set", f"objective.max_tokens={GRPO_TOKENS}"]
        settings = {"num_generations": each, "max_completion_length": GRPO_TOKENS}
    run, adapter = folder / "run", folder / "adapter"
    data = write_records(folder / "train.jsonl", rows)
    engine("finetune", MODEL, data, "--out", run, "--stop-after", 0, *options)
    engine("export", run, "--format", "peft", "--out", adapter)

    print("| job | TRL's micro-batch | ours, ms | TRL's | ratio | ours, MB | TRL's |")
    print("|---" * 7 + "|")
    for size in micro_batches:
        settings |= {
            "bf16": has_bf16_instructions(),
            "per_device_train_batch_size": size,
            "gradient_accumulation_steps": count * each // size,
            "max_steps": 1 + arguments.steps,
        }
        request = {"objective": job, "base": MODEL, "adapter": str(adapter), "records": rows}
        done = subprocess.run(
            [sys.executable, ROOT / "scripts/trl_peer.py"],
            input=json.dumps(request | {"threads": arguments.threads, "settings": settings}),
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        )
        theirs = json.loads(done.stdout.splitlines()[-1])
        ours = engine("bench", run / "config.json", "--steps", arguments.steps, "--no-profile")
        times = [side["mean_ms_per_step"] for side in (ours, theirs)]
        cells = [job, str(size), *(f"{time:.0f}" for time in times), f"{times[1] / times[0]:.1f}"]
        cells += [f"{side['peak_memory_bytes'] / 1e6:.0f}" for side in (ours, theirs)]
        print("|", " | ".join(cells), "|", flush=True)
    return True
