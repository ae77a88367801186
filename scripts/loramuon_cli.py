"""Runs the engine from the comparison scripts."""

import argparse
import csv
import json
import os
import subprocess
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


class Engine:
    def __init__(self, binary: Path, *options: str) -> None:
        self.binary = binary
        self.options = options

    def __call__(self, *arguments: object, **settings: object) -> dict[str, Any]:
        """Keyword `train__steps=3` stands for `--set train.steps=3`."""
        command = [str(self.binary), *map(str, arguments), *self.options, "--json"]
        for key, value in settings.items():
            command += ["--set", f"{key.replace('__', '.')}={json.dumps(value, default=str)}"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise RuntimeError(f"{' '.join(command)}\n{done.stderr}")
        result: dict[str, Any] = json.loads(done.stdout)
        return result


class Verdicts:
    failed = False

    def report(self, name: str, holds: bool, detail: object = "") -> None:
        self.failed |= not holds
        print(f"{'ok    ' if holds else 'FAILED'} {name} {detail}", flush=True)


def has_bf16_instructions() -> bool:
    """PyTorch also offers bf16 on any AVX-512, where it emulates it, slower than fp32."""
    is_capped = os.environ.get("LORAMUON_CPU_ISA") == "avx2"
    return not is_capped and "bf16" in Path("/proc/cpuinfo").read_text()


def records(file: Path) -> list[dict[str, Any]]:
    with file.open(newline="") as lines:
        if file.suffix == ".json":
            return list(json.load(lines))
        return list(csv.DictReader(lines) if file.suffix == ".csv" else map(json.loads, lines))


def write_records(file: Path, rows: list[dict[str, Any]]) -> Path:
    file.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return file


def argument_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--binary", type=Path, default=ROOT / "build" / "loramuon")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    return parser
