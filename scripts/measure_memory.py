"""The peak memory of a step over random weights of real shapes, beside what `plan` predicts."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from loramuon_cli import ROOT, Engine, argument_parser

SHAPES = ROOT / "scripts/shapes"


def write_random_model(settings: Path, folder: Path) -> None:
    config = json.loads(settings.read_text())
    width, hidden, words = (config[f"{key}_size"] for key in ("hidden", "intermediate", "vocab"))
    keys = width // config["num_attention_heads"] * config["num_key_value_heads"]
    shapes = {"model.embed_tokens": [words, width], "model.norm": [width]}
    if not config["tie_word_embeddings"]:
        shapes["lm_head"] = [words, width]
    block = {"input_layernorm": [width], "post_attention_layernorm": [width]}
    for name, outputs in (("q", width), ("k", keys), ("v", keys), ("o", width)):
        block[f"self_attn.{name}_proj"] = [outputs, width]
    block |= {f"mlp.{name}_proj": [hidden, width] for name in ("gate", "up")}
    block["mlp.down_proj"] = [width, hidden]
    for layer in range(config["num_hidden_layers"]):
        shapes |= {f"model.layers.{layer}.{name}": shape for name, shape in block.items()}
    header, end = {}, 0
    for name, shape in shapes.items():
        begin, end = end, end + 2 * int(np.prod(shape))
        header[f"{name}.weight"] = {"dtype": "BF16", "shape": shape, "data_offsets": [begin, end]}
    normals = np.random.default_rng(0).normal(0, 0.02, 10_000_019).astype(np.float32)
    piece = (normals.view(np.uint32) >> 16).astype(np.uint16).tobytes()
    text = json.dumps(header).encode()
    (folder / "config.json").write_text(json.dumps(config))
    with (folder / "model.safetensors").open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        for done in range(0, end, len(piece)):
            file.write(piece[: end - done])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("shape", choices=[path.stem for path in SHAPES.glob("*.json")])
    parser.add_argument("--precision", default="fp32", help="train.precision")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_random_model(SHAPES / f"{arguments.shape}.json", folder)
        train = {"steps": 1, "batch_size": 1, "sequence_length": 512, "recompute": True}
        config = {
            "data": {
                "train": str(ROOT / "README.md"),
                "tokenizer": "byte",
                "validation_fraction": 0,
            },
            "model": {"pretrained": scratch, "frozen_precision": "int4"},
            "lora": {"rank": 16},
            "optimizer": {"nesterov": True, "curvature": True},
            "train": train | {"precision": arguments.precision},
        }
        job = folder / "job.json"
        job.write_text(json.dumps(config))
        planned = Engine(arguments.binary, "--device", "cpu")("plan", job)["peak_memory_bytes"]
        command = [arguments.binary, "train", job, "--out", folder / "run", "--device", "cpu"]
        _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
        assert status == 0
        print(f"peak {usage.ru_maxrss * 1024 / 1e9:.2f} GB, planned {planned / 1e9:.2f} GB")


if __name__ == "__main__":
    main()
