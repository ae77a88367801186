"""Times whole training steps of the engine and of PyTorch, in turn, on the same threads."""

import json
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from huggingface_hub import hf_hub_download
from loramuon_cli import ROOT, Engine, argument_parser

# name: config, steps timed in each round
JOBS = {
    "dense": ("paper/dense.json", 5),
    "rank32": ("paper/rank32.json", 7),
    "rank2": ("paper/rank2.json", 11),
    "gpt2": ("finetune/gpt2.json", 1),
}
# Training amplifies rounding, and the two sides round to bf16 in different places.
LOSS_TOLERANCE = {"fp32": 2e-3, "bf16": 5e-2}


def prepare(engine: Engine, config: Path, arguments: Any, folder: Path, precision: str) -> Path:
    """Leaves the initial weights and the tokens for the peer. Returns the completed config."""
    corpus = arguments.corpus
    settings = {"data__train": corpus.resolve(), "train__precision": precision}
    if arguments.batch:
        settings["train__batch_size"], settings["train__sequence_length"] = arguments.batch
    small_split = {"data__validation": folder / "validation.txt", "data__validation_fraction": 0}
    (folder / "validation.txt").write_text(corpus.read_text()[:300])
    engine("train", config, "--out", folder / "run", "--stop-after", 0, **settings, **small_split)
    completed = folder / "run" / "config.json"
    base = json.loads(completed.read_text())["model"]["pretrained"]
    tokenizer = hf_hub_download(base, "tokenizer.json") if base else "char"
    engine("tokenize", "--tokenizer", tokenizer, corpus, "--out", folder / "tokens.bin")
    if base:
        engine("export", folder / "run", "--format", "peft", "--out", folder / "adapter")
    return completed


def first_losses(engine: Engine, config: Path, folder: Path, steps: int) -> list[float]:
    engine("train", config, "--out", folder, "--stop-after", steps)
    lines = (folder / "metrics.jsonl").read_text().splitlines()
    return [json.loads(line)["loss"] for line in lines]


def exchange(peer: "subprocess.Popen[str]", request: int | None = None) -> Any:
    assert peer.stdin and peer.stdout
    if request is not None:
        print(request, file=peer.stdin, flush=True)
    reply = peer.stdout.readline()
    if not reply:
        raise RuntimeError("the PyTorch peer failed")
    return json.loads(reply)


def spread(values: list[float], digits: int = 0) -> str:
    middle, low, high = statistics.median(values), min(values), max(values)
    return f"{middle:.{digits}f} ({low:.{digits}f}-{high:.{digits}f})"


def compare(arguments: Any, job: str, precision: str, folder: Path) -> bool:
    options = ("--device", arguments.device, "--threads", str(arguments.threads))
    engine = Engine(arguments.binary, *options)
    name, steps = JOBS[job]
    config = prepare(engine, ROOT / "configs" / name, arguments, folder, precision)
    compared = arguments.compared_steps
    losses = first_losses(engine, config, folder / "ours", compared)
    rounds: dict[str, list[dict[str, Any]]] = {"ours": [], "eager": [], "compiled": []}
    gap = 0.0
    with ExitStack() as stack:
        peers = {}
        # The compiled peer only needs to warm up: it is the same program.
        for mode, flags in (
            ("eager", ["--first-steps", str(compared)]),
            ("compiled", ["--compile", "--first-steps", str(min(compared, 2))]),
        ):
            command = [sys.executable, str(ROOT / "scripts/torch_peer.py"), str(folder)]
            peers[mode] = stack.enter_context(
                subprocess.Popen(
                    [*command, *options, *flags],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
        for peer in peers.values():  # their first steps are not timed, so they run side by side
            theirs = exchange(peer)
            gap = max(gap, *(abs(a - b) for a, b in zip(losses, theirs, strict=False)))
        # A shared machine's speed drifts, so each peer is timed right beside the engine.
        for _ in range(arguments.rounds):
            rounds["eager"].append(exchange(peers["eager"], steps))
            rounds["ours"].append(engine("bench", config, "--steps", steps, "--no-profile"))
            rounds["compiled"].append(exchange(peers["compiled"], steps))

    times = {side: [entry["ms_per_step"] for entry in entries] for side, entries in rounds.items()}
    faster = min(peers, key=lambda mode: statistics.median(times[mode]))
    ratios = [peer / ours for peer, ours in zip(times[faster], times["ours"], strict=True)]
    memory = [f"{rounds[side][-1]['peak_memory_bytes'] / 1e6:.0f}" for side in ("ours", faster)]
    cells = [job, precision, *map(spread, times.values()), spread(ratios, 2), *memory, f"{gap:.0e}"]
    print("|", " | ".join(cells), "|", flush=True)
    return gap <= LOSS_TOLERANCE[precision]


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("--corpus", type=Path, required=True, help="tinyshakespeare.txt")
    parser.add_argument("--jobs", nargs="+", choices=list(JOBS), default=list(JOBS))
    parser.add_argument(
        "--precisions", nargs="+", choices=["fp32", "bf16"], default=["fp32", "bf16"]
    )
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--compared-steps", type=int, default=10, help="first steps whose losses must agree"
    )
    parser.add_argument(
        "--batch", type=int, nargs=2, metavar=("ROWS", "LENGTH"), help="in place of each job's own"
    )
    arguments = parser.parse_args()
    print(
        "| job | precision | ours, ms | eager | compiled | ratio | ours, MB | PyTorch | loss gap |"
    )
    print("|---" * 9 + "|")
    agree = True
    for precision in arguments.precisions:
        for job in arguments.jobs:
            with tempfile.TemporaryDirectory() as folder:
                agree &= compare(arguments, job, precision, Path(folder))
    if not agree:
        print("the two sides' losses differ", file=sys.stderr)
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
