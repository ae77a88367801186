"""Times the engine and its peers in turn, on the same threads: training steps, or predictions."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import benchmark_objectives
import benchmark_predict
import torch
import transformers
from huggingface_hub import hf_hub_download
from loramuon_cli import MODEL, ROOT, Engine, argument_parser, has_bf16_instructions

# name: config, steps timed in each round
TEXT_JOBS = {
    "dense": ("paper/dense.json", 5),
    "rank32": ("paper/rank32.json", 7),
    "rank2": ("paper/rank2.json", 11),
    "gpt2": ("finetune/gpt2.json", 1),
}
# About 200 tokens of SmolLM2.
LONG_INSTRUCTION = (
    "You write the listings of a city guide to restaurants, pubs and coffee shops. Each request"
    " is a list of facts, in which a name is followed by its value in square brackets. Turn the"
    " facts into one or two fluent sentences of British English that a visitor could read on a "
    "phone. Mention every fact exactly once, and add nothing that the list does not say: no "
    "opening hours, no dishes, and no opinion of your own. Begin with the name of the place "
    "wherever that reads well. Give prices and customer ratings in the words of the list, and "
    "do not convert them. If a place is not suitable for families, say so politely. A landmark "
    "is only near the place, so never suggest that the two are the same business. Keep names "
    "spelled as they are given, with their capital letters. Use no lists, headings or quotation"
    " marks, and do not repeat these instructions. Reply with the finished listing alone, on "
    "one line, and end it with a full stop."
)
# name: file, settings
EXAMPLE_JOBS: dict[str, tuple[str, dict[str, object]]] = {
    "gsm8k": ("gsm8k/train.jsonl", {}),
    "self-instruct": ("self-instruct/instructions.json", {}),
    "banking77": ("banking77/test.csv", {}),
    "e2e": (
        "e2e/devset.csv",
        {"data__fields": {"prompt": "mr", "completion": "ref"}, "data__system": LONG_INSTRUCTION},
    ),
}
OTHER_JOBS = {
    job: module.compare
    for module in (benchmark_predict, benchmark_objectives)
    for job in module.JOBS
}
PEERS = [
    f"{batching}-{mode}"
    for batching in ("padded", "lean", "packed")
    for mode in ("eager", "compiled")
]
OUR_FP32 = "our-fp32"  # a peer of int8
# `finetune`'s optimizer does a little more work than the plain LoRA-Muon that the peers run.
AS_FINETUNE: dict[str, object] = {"optimizer__curvature": True, "optimizer__nesterov": True}
# With LORAMUON_CPU_ISA=avx2, these hold PyTorch to the same instructions.
ONLY_AVX2 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    # Code that was compiled for one width of vector can crash when it is reused at another.
    "TORCHINDUCTOR_CACHE_DIR": str(Path.home() / ".cache/loramuon/torchinductor-avx2"),
}
# Of each side from the engine's fp32 losses. Training amplifies rounding.
LOSS_TOLERANCE = {"fp32": 2e-3, "bf16": 5e-2, "int8": 5e-2}


def with_random_weights(shape: Path, folder: Path) -> Path:
    """A model of that config.json, in bf16 as published ones are, with SmolLM2's tokenizer."""
    torch.manual_seed(0)
    config = transformers.AutoConfig.from_pretrained(shape)
    model = transformers.AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    model.save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(MODEL).save_pretrained(folder)
    return folder


def prepare(engine: Engine, job: str, arguments: Any, folder: Path, precision: str) -> Path:
    """Leaves the initial weights and the data for the peer. Returns the completed config."""
    settings: dict[str, object] = {"train__precision": precision, "data__validation_fraction": 0}
    if arguments.batch:
        settings["train__batch_size"], settings["train__sequence_length"] = arguments.batch
    if job in TEXT_JOBS:
        config, data = TEXT_JOBS[job][0], arguments.corpus or arguments.data / "tinyshakespeare.txt"
    else:
        config, data = "finetune/chat.json", arguments.data / EXAMPLE_JOBS[job][0]
        model = arguments.model
        if model.endswith(".json"):
            model = with_random_weights(Path(model), folder / "base")
        settings |= EXAMPLE_JOBS[job][1] | {"model__pretrained": model}
    engine(
        "train",
        ROOT / "configs" / config,
        "--out",
        folder / "run",
        "--stop-after",
        0,
        data__train=data.resolve(),
        **settings,
    )
    completed = folder / "run" / "config.json"
    base = json.loads(completed.read_text())["model"]["pretrained"]
    if job in TEXT_JOBS:
        tokenizer = hf_hub_download(base, "tokenizer.json") if base else "char"
        engine("tokenize", "--tokenizer", tokenizer, data, "--out", folder / "tokens.bin")
    else:
        (folder / "rows.json").write_text(
            json.dumps(engine("inspect", completed, "--examples", 10**6)["rows"])
        )
    if base:
        engine("export", folder / "run", "--format", "peft", "--out", folder / "adapter")
    return completed


def first_losses(
    engine: Engine, config: Path, folder: Path, steps: int, precision: str
) -> list[float]:
    engine("train", config, "--out", folder, "--stop-after", steps, train__precision=precision)
    lines = (folder / "metrics.jsonl").read_text().splitlines()
    return [json.loads(line)["loss"] for line in lines]


def check_finetune_picks_int8(engine: Engine, config: Path) -> None:
    """A figure in int8 is what a user gets only if `finetune` would choose that."""
    given = json.loads(config.read_text())
    data = given["data"]["train"]
    files = data if isinstance(data, list) else [data]
    command = ("finetune", given["model"]["pretrained"], *files, "--dry-run")
    plan = engine(*command, data__fields=given["data"]["fields"])
    if (choice := plan["config"]["train"]["precision"]) != "int8":
        print(f"finetune would train this model in {choice}, not in int8", file=sys.stderr)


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


def largest_gap(losses: list[float], others: list[float]) -> float:
    return max(abs(a - b) for a, b in zip(losses, others, strict=True))


def compare(arguments: Any, job: str, precision: str, folder: Path) -> bool:
    options = ("--device", arguments.device, "--threads", str(arguments.threads))
    engine = Engine(arguments.binary, *options)
    config = prepare(engine, job, arguments, folder, precision)
    is_text = job in TEXT_JOBS
    if precision == "int8" and not is_text:
        check_finetune_picks_int8(engine, config)
    steps, time = (
        (TEXT_JOBS[job][1], "ms_per_step") if is_text else (arguments.steps, "mean_ms_per_step")
    )
    compared = arguments.compared_steps
    exact = first_losses(engine, config, folder / "fp32", compared, "fp32")
    ours_gap = 0.0
    if precision != "fp32":
        ours_gap = largest_gap(
            exact, first_losses(engine, config, folder / precision, compared, precision)
        )
    worst_gap = ours_gap

    def bench(**settings: object) -> Any:
        settings |= {} if is_text else AS_FINETUNE
        return engine("bench", config, "--steps", steps, "--no-profile", **settings)

    def report(name: str, rounds: list[tuple[Any, Any]], gap: float) -> None:
        cells = [job, precision, name]
        cells += [spread([pair[side][time] for pair in rounds]) for side in (1, 0)]
        cells += [spread([theirs[time] / ours[time] for theirs, ours in rounds], 2)]
        cells += [f"{rounds[-1][side]['peak_memory_bytes'] / 1e6:.0f}" for side in (1, 0)]
        print("|", " | ".join([*cells, f"{ours_gap:.0e}", f"{gap:.0e}"]), "|", flush=True)

    # The peer has no int8. It meets ours in bf16 if the CPU has that, and otherwise in fp32.
    is_bf16 = precision == "bf16" or (precision == "int8" and has_bf16_instructions())
    if precision == "int8" and OUR_FP32 in arguments.peers:
        rounds = [(bench(train__precision="fp32"), bench()) for _ in range(arguments.rounds)]
        report("our fp32", rounds, 0)
    peers = [name for name in arguments.peers if name != OUR_FP32]
    for name in ("eager", "compiled") if is_text else peers:
        command = [sys.executable, str(ROOT / "scripts/torch_peer.py"), str(folder), *options]
        command += ["--first-steps", str(compared), *(["--compile"] if "compiled" in name else [])]
        command += [] if is_text else ["--batching", name.split("-")[0]]
        command += ["--bf16"] if is_bf16 else []
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as peer:
            gap = largest_gap(exact, exchange(peer))
            # A shared machine's speed drifts, so each peer is timed right beside the engine.
            rounds = [(exchange(peer, steps), bench()) for _ in range(arguments.rounds)]
        worst_gap = max(worst_gap, gap)
        report(f"{name}, {'bf16' if is_bf16 else 'fp32'}", rounds, gap)
    return worst_gap <= LOSS_TOLERANCE[precision]


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("--data", type=Path, help="the folder of the data sets")
    parser.add_argument("--corpus", type=Path, help="tinyshakespeare.txt, if it is not there")
    parser.add_argument("--jobs", nargs="+", choices=[*TEXT_JOBS, *EXAMPLE_JOBS, *OTHER_JOBS])
    parser.add_argument("--model", default=MODEL, help="for examples; or a file in scripts/shapes")
    parser.add_argument("--server", type=Path, default="llama-server", help="for predictions")
    parser.add_argument("--peer-rows", type=int, help="time the best peer on a sample of the rows")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the runs that predict")
    peers = [OUR_FP32, *PEERS]
    parser.add_argument("--peers", nargs="+", choices=peers, default=peers, help="for examples")
    parser.add_argument(
        "--precisions", nargs="+", choices=list(LOSS_TOLERANCE), default=["fp32", "bf16"]
    )
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=4, help="batches of examples in a round")
    parser.add_argument(
        "--compared-steps", type=int, default=10, help="first steps whose losses must agree"
    )
    parser.add_argument(
        "--batch", type=int, nargs=2, metavar=("ROWS", "LENGTH"), help="in place of each job's own"
    )
    arguments = parser.parse_args()
    if os.environ.get("LORAMUON_CPU_ISA") == "avx2":
        os.environ.update(ONLY_AVX2)
    jobs = arguments.jobs or [*TEXT_JOBS, *(EXAMPLE_JOBS if arguments.data else ())]
    if not arguments.data and not (arguments.corpus and set(jobs) <= set(TEXT_JOBS)):
        parser.error("these jobs need --data")
    agree = True
    for job in filter(OTHER_JOBS.get, jobs):
        with tempfile.TemporaryDirectory() as folder:
            kept = (arguments.keep or Path(folder)) / job
            kept.mkdir(parents=True, exist_ok=True)
            agree &= OTHER_JOBS[job](arguments, job, kept)
    if steps := [job for job in jobs if job not in OTHER_JOBS]:
        print(
            "| job | precision | peer | ours, ms | its | ratio | ours, MB | its | our gap | its |"
        )
        print("|---" * 10 + "|")
    for precision in arguments.precisions:
        for job in steps:
            with tempfile.TemporaryDirectory() as folder:
                agree &= compare(arguments, job, precision, Path(folder))
    if not agree:
        print("the results differ from those in fp32", file=sys.stderr)
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main())
