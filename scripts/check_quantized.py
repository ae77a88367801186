"""Holds quantized bases against the `gguf` package, `transformers` and llama.cpp."""

import json
import math
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
import transformers
import xxhash
from loramuon_cli import ROOT, Engine, Verdicts, argument_parser

BLOCK_TYPES = ["q8_0", "q4_0", "q4_1", "q5_0", "q5_1", "q4_k", "q5_k", "q6_k"]
BLOCK_TYPES += ["iq4_nl", "iq4_xs", "q2_k", "q3_k"]
FILE_TYPES = ["Q8_0", "Q4_0", "Q4_1", "Q5_K_M", "Q4_K_M", "IQ4_XS", "Q3_K_M", "Q2_K"]
WINDOW, WINDOWS = 256, 8


def scrambled(count: int) -> Any:
    i = np.arange(count, dtype=np.int64)
    return (i * i * 2654435761 + i * 40503) % 2**32 >> 13


def block_checksums() -> dict[str, dict[str, str]]:
    """What the package makes of the inputs of tests/kernels/quantized_test.cpp."""
    count = 2048
    expanded, rounded = {}, {}
    values = ((scrambled(count) % 509 - 254) / 64).astype(np.float32)
    values[:32] = 0
    for name in BLOCK_TYPES:
        kind = gguf.GGMLQuantizationType[name.upper()]
        length, size = gguf.GGML_QUANT_SIZES[kind]
        blocks = scrambled(count // length * size).astype(np.uint8).reshape(-1, size)
        blocks[:, [1, 3, -1, -3 if name == "q2_k" else -1]] &= 0xBF
        expanded[name] = xxhash.xxh3_64_hexdigest((gguf.dequantize(blocks, kind) + 0).tobytes())
        if name in ("q8_0", "q4_0"):
            rounded[name] = xxhash.xxh3_64_hexdigest(gguf.quantize(values, kind).tobytes())
    return {"expanded": expanded, "rounded": rounded}


class Checks(Verdicts):
    def __init__(self, arguments: Any, scratch: Path) -> None:
        self.engine = Engine(arguments.binary, "--device", arguments.device)
        self.model, self.programs, self.scratch = arguments.model, arguments.llama, scratch
        self.engine("export", self.model, "--format", "gguf", "--out", scratch / "f32.gguf")
        (scratch / "all.txt").write_text(arguments.corpus.read_text()[: 8 * WINDOW * WINDOWS])
        self.ids = self.tokens(scratch / "f32.gguf")[: WINDOW * WINDOWS + 1]
        tokenizer = transformers.AutoTokenizer.from_pretrained(self.model)
        self.text = scratch / "text.txt"
        self.text.write_text(tokenizer.decode(self.ids))
        self.report("the file's tokenizer", tokenizer(self.text.read_text()).input_ids == self.ids)

    def tokens(self, tokenizer: Path) -> Any:
        return self.engine("tokenize", "--tokenizer", tokenizer, self.scratch / "all.txt")["ids"]

    def quantized(self, kind: str) -> Path:
        file = self.scratch / f"{kind}.gguf"
        if not file.exists():
            command = [self.programs / "llama-quantize", self.scratch / "f32.gguf", file, kind]
            subprocess.run(command, check=True, capture_output=True)
        return file

    def loss(self, model: object, **settings: object) -> float:
        result = self.engine(
            "eval", model, "--data", self.text, train__sequence_length=WINDOW, **settings
        )
        return float(result["val_loss"])

    def loss_of_transformers(self, file: Path) -> float:
        model = transformers.AutoModelForCausalLM.from_pretrained(
            file.parent, gguf_file=file.name, dtype=torch.float32
        )
        ids = torch.tensor(self.ids)
        with torch.no_grad():
            logits = model(ids[:-1].view(-1, WINDOW)).logits
        return float(torch.nn.functional.cross_entropy(logits.flatten(0, 1), ids[1:]))

    def losses(self) -> None:
        of_file = {}
        for kind in FILE_TYPES:
            file = self.quantized(kind)
            ours = of_file[kind] = self.loss(file)
            gap = abs(ours - self.loss_of_transformers(file))
            held = sorted({tensor.tensor_type.name for tensor in gguf.GGUFReader(file).tensors})
            self.report(f"{kind} {held}", gap <= 1e-3, f"{ours:.4f}, {gap:.0e} from transformers")
        exact, int8, int4 = (
            self.loss(self.model, model__frozen_precision=held) for held in ("fp32", "int8", "int4")
        )
        self.report("int8", abs(int8 - exact) <= 0.01, f"{int8:.4f}, fp32 {exact:.4f}")
        self.report("int4", int4 <= of_file["Q4_0"] + 1e-6, f"{int4:.4f}")

    def our_tokens_a_second(self, file: Path, tokens: int) -> float:
        """From the first piece of the answer to the last."""
        prompt = "Write a long story about a lighthouse keeper, in ten chapters."
        options = ["--prompt", prompt, "--temperature", "0", "--tokens", str(tokens)]
        count = len(self.engine("chat", file, *options)["ids"])
        command = [str(self.engine.binary), "chat", str(file), "--threads", "2", *options]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as chat:
            assert chat.stdout
            times = [time.perf_counter() for _ in iter(lambda: chat.stdout.read(1), b"")]  # type: ignore[union-attr]
        return (count - 1) / (times[-1] - times[0])

    def speed(self) -> None:
        file, tokens = self.quantized("Q8_0"), 128
        command = [self.programs / "llama-bench", "-m", file, "-t", 2, "-p", 0, "-n", tokens]
        rounds = []
        for _ in range(5):
            theirs = subprocess.check_output(
                [*map(str, command), "-r", "2", "-o", "json"], stderr=subprocess.DEVNULL
            )
            rounds.append((self.our_tokens_a_second(file, tokens), json.loads(theirs)[0]["avg_ts"]))
        ratio = statistics.median(ours / theirs for ours, theirs in rounds)
        rates = [math.floor(statistics.median(side)) for side in zip(*rounds, strict=True)]
        self.report("chat", ratio >= 0.8, f"{ratio:.2f} of llama.cpp; tokens a second: {rates}")


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--corpus", type=Path, help="a text; without it only blocks are checked")
    parser.add_argument("--llama", type=Path, default=Path(), help="llama.cpp's programs' folder")
    parser.add_argument(
        "--checks", nargs="+", choices=["losses", "speed"], default=["losses", "speed"]
    )
    parser.add_argument("--write-fixture", action="store_true")
    arguments = parser.parse_args()
    fixture = ROOT / "tests/fixtures/blocks.json"
    if arguments.write_fixture:
        fixture.write_text(json.dumps(block_checksums(), indent=1) + "\n")
    if json.loads(fixture.read_text()) != block_checksums():
        sys.exit(f"{fixture} is not what the package gives")
    if not arguments.corpus:
        return 0
    transformers.logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as scratch:
        checks = Checks(arguments, Path(scratch))
        for name in arguments.checks:
            getattr(checks, name)()
    return int(checks.failed)


if __name__ == "__main__":
    sys.exit(main())
