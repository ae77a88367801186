"""Holds both GGUF exports against llama.cpp's own server, on the loopback interface."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import gguf
import numpy as np
import tiny_models
import transformers
from check_huggingface import load_model, with_random_adapter
from llama_server import server
from loramuon_cli import ROOT, Engine, Verdicts, argument_parser
from safetensors.torch import load_file, save_file

PROMPT = "It's 1597; she said the café is shut, so they'll stay in.\n"
QUESTION = "name[The Mill], eatType[pub], food[Italian], area[riverside]"
TOLERANCE = 1e-2
EXACT = ("-ctk", "f32", "-ctv", "f32", "-fa", "off", "-c", "256", "-np", "1", "-t", "1")


def change_json(path: Path, **changes: object) -> None:
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def digest(path: Path) -> dict[str, object]:
    """Every key, of a list only its length, and a sum for each tensor that tells its order."""
    reader = gguf.GGUFReader(path)
    keys = {
        name: field.contents()
        for name, field in reader.fields.items()
        if not name.startswith("GGUF.") and name != "general.name"
    }
    sums = {}
    for tensor in reader.tensors:
        values = np.minimum(tensor.data.ravel(), 1e6)  # a RoPE divisor of 1e30 would drown the rest
        sums[tensor.name] = round(float(values @ np.sin(np.arange(values.size))), 4)
    return {
        "keys": {
            name: len(value) if isinstance(value, list) else value for name, value in keys.items()
        },
        "sums": sums,
    }


class Checks(Verdicts):
    def __init__(self, engine: Engine, program: Path, scratch: Path) -> None:
        self.engine, self.program, self.scratch = engine, program, scratch
        self.digests: dict[str, object] = {}

    def run(self, name: str, run: Path, prompt: str, chats: bool = False) -> Path:
        work = Path(tempfile.mkdtemp(dir=self.scratch))
        base = json.loads((run / "config.json").read_text())["model"]["pretrained"]
        for source, kind, file in (
            (run, "gguf", "merged"),
            (run, "gguf-lora", "adapter"),
            (base, "gguf", "base"),
        ):
            self.engine("export", source, "--format", kind, "--out", work / f"{file}.gguf")
        (work / "prompt.txt").write_text(prompt)
        ids = self.engine("tokenize", "--tokenizer", run, work / "prompt.txt")["ids"]
        self.engine("sample", run, "--prompt", prompt, "--tokens", 0, "--logits", work / "logits")
        ours = load_file(work / "logits")["logits"][-1].log_softmax(0)
        answer = self.engine(
            "chat", run, "--prompt", QUESTION, "--temperature", 0, "--tokens", 200 * chats
        )
        turns = [{"role": "user", "content": QUESTION}]
        has_template = bool(
            json.loads((run / "run.json").read_text())["tokenizer"]["chat_templates"]
        )
        for kind, options in (
            ("gguf", ["-m", work / "merged.gguf"]),
            ("gguf-lora", ["-m", work / "base.gguf", "--lora", work / "adapter.gguf"]),
        ):
            with server(self.program, *EXACT, *options) as post:
                self.report(
                    f"{name}, {kind}, ids",
                    post("/tokenize", {"content": prompt, "add_special": True})["tokens"] == ids,
                )
                # The token itself must be whole text for the server to report on it.
                request = {
                    "prompt": ids,
                    "n_predict": 1,
                    "n_probs": 5,
                    "temperature": 0,
                    "grammar": 'root ::= "a"',
                }
                top = post("/completion", request)["completion_probabilities"][0]["top_logprobs"]
                gap = max(abs(entry["logprob"] - float(ours[entry["id"]])) for entry in top)
                self.report(f"{name}, {kind}, log-probabilities", gap <= TOLERANCE, f"{gap:.1g}")
                if has_template and kind == "gguf":
                    text = post("/apply-template", {"messages": turns})["prompt"]
                    rendered = post("/tokenize", {"content": text, "add_special": True})["tokens"]
                    self.report(
                        f"{name}, {kind}, template", rendered == answer["prompt_ids"], repr(text)
                    )
                if chats:
                    request = {"messages": turns, "temperature": 0}
                    theirs = post("/v1/chat/completions", request)["choices"][0]
                    same = (
                        theirs["message"]["content"] == answer["text"]
                        and theirs["finish_reason"] == "stop"
                    )
                    self.report(
                        f"{name}, {kind}, answer", same and answer["stopped"], answer["text"]
                    )
        return work

    def tiny(self, family: str) -> None:
        folder = self.scratch / family
        if family == "qwen2":  # llama.cpp needs its heads to fill the width
            tiny_models.save_tiny_model(family, folder, hidden_size=32)
            with_random_adapter(load_model(folder)).save_pretrained(folder / "adapter")
        else:
            shutil.copytree(ROOT / "tests/fixtures/models" / family, folder)
        if family in ("mistral", "phi3"):  # llama.cpp gives these no window
            change_json(folder / "config.json", sliding_window=None)
        change_json(folder / "adapter/adapter_config.json", lora_alpha=60)
        # llama.cpp gives this matrix no adapter.
        weights = folder / "adapter/adapter_model.safetensors"
        factors = load_file(weights).items()
        save_file({name: x for name, x in factors if "per_layer_model" not in name}, weights)
        (folder / "text.txt").write_text(PROMPT * 9)
        settings = ("--stop-after", 0, "--set", f"lora.init_from={folder / 'adapter'}")
        self.engine("finetune", folder, folder / "text.txt", "--out", folder / "run", *settings)
        work = self.run(f"tiny-{family}", folder / "run", PROMPT)
        if family != "qwen2":
            self.digests[family] = {
                "gguf": digest(work / "merged.gguf"),
                "gguf-lora": digest(work / "adapter.gguf"),
            }


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("--server", type=Path, default="llama-server")
    parser.add_argument("--families", nargs="*", default=list(tiny_models.FAMILIES))
    parser.add_argument("--run", type=Path, action="append", default=[], help="a real fine-tune")
    parser.add_argument("--chat-run", type=Path, action="append", default=[], help="one that chats")
    parser.add_argument("--fixture", type=Path, help="write tests/fixtures/gguf.json, if all holds")
    arguments = parser.parse_args()
    transformers.logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as scratch:
        checks = Checks(
            Engine(arguments.binary, "--device", arguments.device), arguments.server, Path(scratch)
        )
        for family in arguments.families:
            checks.tiny(family)
        for run in arguments.run + arguments.chat_run:
            checks.run(run.name, run, PROMPT, run in arguments.chat_run)
    if arguments.fixture and not checks.failed:
        arguments.fixture.write_text(json.dumps(checks.digests) + "\n")
    return int(checks.failed)


if __name__ == "__main__":
    sys.exit(main())
