"""Runs `finetune` on samples of public tasks, judges each run, and adds it to a table.

A run that the table already has is not repeated. docs/finetuning.md has the method.
"""

import csv
import json
import random
import sys
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from loramuon_cli import ROOT, Engine, argument_parser, records, write_records

MODELS = {
    "135M": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "360M": "HuggingFaceTB/SmolLM2-360M-Instruct",
    "granite": "ibm-granite/granite-4.0-350m",
}
ADAMW = {"optimizer.name": "adamw", "optimizer.clip_norm": 1}
Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Task:
    train: str
    test: str | None
    prompt: str
    judged_rows: int  # of the training file's rest, or of a test set that is slow to answer
    scored_answer: str | None = None  # a task with none is judged by loss


TASKS = {
    "banking77": Task("banking77/train.csv", "banking77/test.csv", "text", 1500, "category"),
    "restaurants8k": Task(
        "restaurants8k/train.jsonl", "restaurants8k/test.jsonl", "prompt", 1000, "completion"
    ),
    "e2e": Task("e2e/devset.csv", "e2e/testset_w_refs.csv", "mr", 200),
    "gsm8k": Task("gsm8k/train.jsonl", "gsm8k/test.jsonl", "question", 100),
    "self-instruct": Task("self-instruct/instructions.json", None, "instruction", 50),
}


@dataclass(frozen=True)
class Run:
    stage: str  # `choose` never sees a test set
    model: str
    task: str
    rows: str
    seed: str
    variant: str  # `default`, or `adamw` and settings: `adamw optimizer.lr=0.002`

    def settings(self) -> dict[str, object]:
        settings: dict[str, object] = {"seed": int(self.seed)}
        for word in self.variant.split():
            key, _, value = word.partition("=")
            settings |= {key: json.loads(value)} if value else {"adamw": ADAMW, "default": {}}[key]
        return settings


def split(data: Path, run: Run) -> tuple[Rows, Rows]:
    """The rows to give to `finetune`, and those to judge it on. No prompt is in both."""
    task = TASKS[run.task]
    by_prompt: dict[str, Rows] = {}
    for row in records(data / task.train):
        by_prompt.setdefault(row[task.prompt], []).append(row)
    groups = list(by_prompt.values())
    random.Random(f"{run.stage} {run.seed}").shuffle(groups)
    rows = [row for group in groups for row in group]
    given = rows[: int(run.rows)]
    if run.stage == "confirm" and task.test:
        rest = records(data / task.test)
        if run.task == "banking77":
            return given, rest
    else:
        seen = {row[task.prompt] for row in given}
        rest = [row for row in rows if row[task.prompt] not in seen]
    return given, random.Random(0).sample(rest, min(task.judged_rows, len(rest)))


def value_of(answer: str) -> object:
    try:
        return json.loads(answer)
    except ValueError:
        return answer


def measure(engine: Engine, data: Path, run: Run, folder: Path) -> dict[str, object]:
    given, judged = split(data, run)
    train = write_records(folder / "train.jsonl", given)
    test = write_records(folder / "judged.jsonl", judged)
    fields = ("--prompt-field", "mr", "--answer-field", "ref") if run.task == "e2e" else ()
    command = ("finetune", MODELS[run.model], train, *fields)
    settings = run.settings()
    if settings.get("optimizer.name") == "adamw":
        steps = engine(*command, "--dry-run", **settings)["config"]["train"]["steps"]
        settings["train.warmup_steps"] = min(20, steps // 10)
    if run.variant != "default":  # validations on the way do not change the last weights
        settings["train.eval_every"] = 0
    start = time.monotonic()
    summary = engine(*command, "--out", folder / "run", **settings)
    print(f"finetune took {(time.monotonic() - start) / 60:.1f} minutes", file=sys.stderr)
    config = json.loads((folder / "run" / "config.json").read_text())
    result = {"steps": summary["steps"], "lr": config["optimizer"]["lr"]}
    if (answer := TASKS[run.task].scored_answer) is None:
        loss = engine("eval", folder / "run", "--data", test)["val_loss"]
        return result | {"accuracy": "", "loss": f"{loss:.4f}"}
    engine("predict", folder / "run", test, "--out", folder / "answered.jsonl")
    answered = records(folder / "answered.jsonl")
    right = sum(value_of(row["prediction"]) == value_of(row[answer]) for row in answered)
    return result | {"accuracy": f"{right / len(answered):.4f}", "loss": ""}


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("data", type=Path, help="the folder of the data sets")
    parser.add_argument("stage", choices=["choose", "confirm"])
    parser.add_argument("model", choices=MODELS)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("rows")
    parser.add_argument("variants", nargs="+")
    parser.add_argument("--seeds", nargs="+", default=["0"])
    parser.add_argument("--threads", default="2")
    parser.add_argument("--table", type=Path, default=ROOT / "docs/results/defaults.csv")
    arguments = parser.parse_args()
    engine = Engine(arguments.binary, "--device", arguments.device, "--threads", arguments.threads)
    table = arguments.table
    for seed in arguments.seeds:
        for variant in arguments.variants:
            setting = (arguments.stage, arguments.model, arguments.task, arguments.rows)
            run = Run(*setting, seed, variant)
            done = records(table) if table.exists() else []
            if any(asdict(run).items() <= row.items() for row in done):
                continue
            with tempfile.TemporaryDirectory() as folder:
                row = asdict(run) | measure(engine, arguments.data, run, Path(folder))
            with table.open("a", newline="") as file:
                writer = csv.DictWriter(file, row, lineterminator="\n")
                if file.tell() == 0:
                    writer.writeheader()
                writer.writerow(row)
            print(*row.values(), sep=",", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
