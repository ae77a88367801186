"""Trains on preferences or rewards with several optimizers and rates, and prints a CSV row each."""

import argparse
import json
import random
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from loramuon_cli import MODEL, ROOT, Engine, argument_parser, records, write_records

# Programs for jq: about ten words, and an apology in the first sentence.
REWARDS = {
    "brief": '(.answer | split(" ") | length) - 10 | -fabs',
    "sorry": 'if .answer | test("^[^.]*sorry"; "i") then 1 else 0 end',
}
OPTIMIZERS: dict[str, dict[str, object]] = {
    "default": {},
    "adamw": {"name": "adamw", "clip_norm": 1},
    "lora_muon": {"name": "lora_muon", "nesterov": True, "curvature": True},
}
TASKS = ("dpo", "kto", "json", *REWARDS)
COLUMNS = ("task", "setting", "seed", "rate", "steps", "seconds", "before", "after", "test")


def unpaired(pairs: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """One answer of each pair, good and bad by turns."""
    for i, pair in enumerate(pairs):
        answer = pair["rejected" if i % 2 else "chosen"]
        yield {"prompt": pair["prompt"], "completion": answer, "label": i % 2 == 0}


class Study:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.engine = Engine(arguments.binary, "--device", "cpu")
        self.data: Path = arguments.data
        self.task: str = arguments.task
        self.seed: int = arguments.seed
        self.folder: Path = arguments.out / f"{self.task}-{self.seed}"
        self.folder.mkdir(parents=True, exist_ok=True)

    def inputs(self) -> tuple[list[object], Path | None]:
        """The arguments of `finetune`, and a test file that plays no part in the run."""
        train, test = self.folder / "train.jsonl", self.folder / "test.jsonl"
        pairs = self.data / "pandalm"
        if self.task == "dpo":
            return [MODEL, pairs / "train.jsonl"], pairs / "test.jsonl"
        if self.task == "kto":
            write_records(train, list(unpaired(records(pairs / "train.jsonl"))))
            write_records(test, list(unpaired(records(pairs / "test.jsonl"))))
            return [MODEL, train], test
        if self.task in REWARDS:
            reward = f"command:jq --unbuffered '{REWARDS[self.task]}'"
            return [MODEL, ROOT / "examples/repairs.csv", "--reward", reward], None
        rows = random.Random(self.seed).sample(
            records(self.data / "restaurants8k/train.jsonl"), 1200
        )
        start = self.folder / "supervised"
        if not (start / "summary.json").exists():
            first = write_records(self.folder / "first.jsonl", rows[:200])
            self.engine("finetune", MODEL, first, "--out", start, "--resume", seed=self.seed)
        return [start, write_records(train, rows[200:]), "--reward", "json"], (
            self.data / "restaurants8k/test.jsonl"
        )

    def row(self, setting: str, tests: bool, more: list[str]) -> list[object]:
        inputs, test = self.inputs()
        run = self.folder / setting.replace(":", "-")
        name, _, rate = setting.partition(":")
        options = [*more, "--set", f"seed={self.seed}"] + (["--lr", rate] if rate else [])
        for key, value in OPTIMIZERS[name].items():
            options += ["--set", f"optimizer.{key}={json.dumps(value)}"]
        summary = self.engine("finetune", *inputs, "--out", run, "--resume", *options)
        rate = json.loads((run / "config.json").read_text())["optimizer"]["lr"]
        figure = "reward" if "reward" in summary else "val_loss"
        cells = [self.task, name, self.seed, rate, summary["steps"], round(summary["seconds"])]
        cells += [f"{summary[key]:.4f}" for key in (f"initial_{figure}", figure)]
        if test is None or not tests:
            return [*cells, ""]
        if self.task == "json":
            result = self.engine("compare", inputs[0], run, "--data", test)["runs"]
            print(json.dumps(result), file=sys.stderr)
            return [*cells, f"{result[1]['score']['accuracy']:.4f}"]
        return [*cells, f"{self.engine('eval', run, '--data', test)['preference_accuracy']:.4f}"]


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("settings", nargs="+", help="default, adamw:RATE or lora_muon:RATE")
    parser.add_argument("--data", type=Path, required=True, help="has pandalm and restaurants8k")
    parser.add_argument("--out", type=Path, required=True, help="for the runs, which resume")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--test", action="store_true", help="also judge each run on the test file")
    arguments, for_finetune = parser.parse_known_args()
    study = Study(arguments)
    print(*COLUMNS, sep=",")
    for setting in arguments.settings:
        print(*study.row(setting, arguments.test, for_finetune), sep=",", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
