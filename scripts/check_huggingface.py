"""Holds token ids, logits, adapter gradients and exports against the Hugging Face libraries."""

import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import peft
import tiny_models
import torch
import transformers
from huggingface_hub import hf_hub_download
from loramuon_cli import Engine, argument_parser
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer

REAL_MODELS = (
    "distilbert/distilgpt2",
    "openai-community/gpt2",
    "HuggingFaceTB/SmolLM2-135M-Instruct",
    "ibm-granite/granite-4.0-350m",
    "ibm-granite/granite-3.1-1b-a400m-instruct",
)
PROMPT = "It's 1597; the café is shut.\n"
TOLERANCE = 1e-3
# With so large an epsilon, AdamW subtracts STEP times the gradient.
STEP = 0.125
GRADIENT_DESCENT = {
    "name": "adamw",
    "lr": STEP * 1e8,
    "epsilon": 1e8,
    "beta1": 0,
    "weight_decay": 0,
}


def load_model(folder: Path) -> Any:
    config = folder / "config.json"
    model_type = json.loads(config.read_text())["model_type"] if config.exists() else ""
    # PyTorch's grouped product of experts takes only widths that are multiples of four.
    options = {"dtype": torch.float32, "experts_implementation": "eager"}
    return tiny_models.model_class(model_type).from_pretrained(folder, **options).eval()


def write_shard(path: Path, ids: list[int]) -> None:
    header = np.zeros(256, np.int32)
    header[:3] = 20240520, 1, len(ids)
    path.write_bytes(header.tobytes() + np.array(ids, np.uint16).tobytes())


def with_random_adapter(model: Any) -> Any:
    """On each matrix of the text model, those of experts too."""
    torch.manual_seed(1)
    kinds = (torch.nn.Linear, transformers.pytorch_utils.Conv1D)
    is_wrapped = hasattr(model.config, "text_config")
    modules = [
        name
        for name, module in model.named_modules()
        if isinstance(module, kinds)
        and ("language_model" in name or not is_wrapped)
        and name != "lm_head"
    ]
    has_experts = any(".experts." in name for name, _ in model.named_parameters())
    settings = peft.LoraConfig(
        r=3,
        lora_alpha=6,
        target_modules=modules,
        target_parameters=["experts.gate_up_proj", "experts.down_proj"] if has_experts else None,
        fan_in_fan_out=model.config.model_type == "gpt2",
    )
    adapted = peft.get_peft_model(model, settings).eval()
    for name, parameter in adapted.named_parameters():
        if "lora_B" in name:
            torch.nn.init.normal_(parameter, std=0.02)
    return adapted


def adapter_gradients(adapted: Any, ids: list[int]) -> dict[str, torch.Tensor]:
    """By PEFT's names, in the order of the forward pass."""
    tokens = torch.tensor([ids])
    adapted(tokens, labels=tokens).loss.backward()
    return {
        name.replace(".default", ""): parameter.grad
        for name, parameter in adapted.named_parameters()
        if parameter.requires_grad
    }


def gradient_error(expected: dict[str, torch.Tensor], before: Path, after: Path) -> float:
    """From an adapter before and after one step of gradient descent."""
    old, new = (load_file(folder / "adapter_model.safetensors") for folder in (before, after))
    if new.keys() != expected.keys():
        return float("inf")
    error = max(
        ((old[name] - new[name]) / STEP - wanted).abs().max() for name, wanted in expected.items()
    )
    return float(error / max(wanted.abs().max() for wanted in expected.values()))


class Checks:
    def __init__(self, engine: Engine, scratch: Path) -> None:
        self.engine = engine
        self.scratch = scratch
        self.failed = False

    def report(self, name: str, error: float, tolerance: float = TOLERANCE) -> None:
        self.failed |= not error <= tolerance
        print(f"{'ok    ' if error <= tolerance else 'FAILED'} {name}: {error:.2g}", flush=True)

    def token_ids(self, name: str, tokenizer_file: Path, texts: list[str]) -> None:
        tokenizer = Tokenizer.from_file(str(tokenizer_file))
        wrong = 0
        for text in texts:
            (self.scratch / "text.txt").write_text(text, encoding="utf-8")
            ours = self.engine("tokenize", "--tokenizer", tokenizer_file, self.scratch / "text.txt")
            wrong += ours["ids"] != tokenizer.encode(text).ids
        self.report(f"{name}, texts with different ids", wrong, 0)

    def logits(self, name: str, location: Path, model: Any, ids: list[int]) -> None:
        path = self.scratch / "logits.safetensors"
        self.engine(
            *("sample", location, "--prompt", PROMPT, "--tokens", 0, "--logits", path),
            train__sequence_length=len(ids),
        )
        with torch.no_grad():
            expected = model(torch.tensor([ids])).logits[0]
        self.report(name, float((load_file(path)["logits"] - expected).abs().max()))

    def model(self, name: str, folder: Path, keep_references: bool) -> None:
        work = self.scratch / f"work-{name.replace('/', '-')}"
        references = folder if keep_references else work
        ids = Tokenizer.from_file(str(folder / "tokenizer.json")).encode(PROMPT).ids
        model = load_model(folder)
        self.logits(f"{name}, logits", folder, model, ids)
        base_logits = model(torch.tensor([ids])).logits[0].detach()

        adapted = with_random_adapter(model)
        adapted.peft_config["default"].base_model_name_or_path = name
        adapted.save_pretrained(references / "adapter", save_embedding_layers=False)
        (references / "adapter" / "README.md").unlink()
        gradients = adapter_gradients(adapted, ids)
        write_shard(references / "prompt.bin", ids)
        save_file({"logits": base_logits[-4:], **gradients}, references / "expected.safetensors")

        config = self.scratch / "config.json"
        shard = str(references / "prompt.bin")
        config.write_text(json.dumps({"data": {"train": shard, "validation": shard}}))
        self.engine(
            *("train", config, "--out", work / "run"),
            model={"pretrained": folder},
            lora={"init_from": references / "adapter"},
            optimizer=GRADIENT_DESCENT,
            train={"steps": 1, "batch_size": 1, "sequence_length": len(ids) - 1},
        )
        for kind in ("peft", "merged"):
            self.engine("export", work / "run", "--format", kind, "--out", work / kind)
        error = gradient_error(gradients, references / "adapter", work / "peft")
        self.report(f"{name}, adapter gradients (relative)", error)
        del model, adapted
        exported = peft.PeftModel.from_pretrained(load_model(folder), work / "peft").eval()
        self.logits(f"{name}, exported adapter", work / "run", exported, ids)
        self.logits(f"{name}, merged model", work / "run", load_model(work / "merged"), ids)
        shutil.rmtree(work)


def check_chat_run(checks: Checks, run: Path) -> None:
    """Both exports of a fine-tune must give `chat`'s prompt and its greedy answer."""
    question = "name[The Mill], eatType[pub], food[Italian], area[riverside]"
    ours = checks.engine("chat", run, "--prompt", question, "--temperature", 0)
    for kind in ("peft", "merged"):
        folder = checks.scratch / f"chat-{kind}"
        checks.engine("export", run, "--format", kind, "--out", folder)
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
        turns = [{"role": "user", "content": question}]
        prompt: Any = tokenizer.apply_chat_template(
            turns, add_generation_prompt=True, return_tensors="pt"
        )
        theirs = (
            load_model(folder).generate(**prompt, do_sample=False, max_new_tokens=200)[0].tolist()
        )
        checks.report(
            f"{run.name}, {kind}, another answer", theirs != ours["prompt_ids"] + ours["ids"], 0
        )


def write_tokenizer_fixtures(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    expected: dict[str, object] = {"text": tiny_models.TRICKY_TEXT}
    for rule in tiny_models.SPLITTING_RULES:
        # Trained on the text itself, so that a wrong split changes the ids.
        tokenizer = tiny_models.train_tokenizer(rule, [tiny_models.TRICKY_TEXT], 480)
        tokenizer.save(str(folder / f"{rule}.json"), pretty=False)
        expected[rule] = tokenizer.encode(tiny_models.TRICKY_TEXT).ids
    # These differ from GPT-2's in one step.
    expected["splits"] = [
        {
            "step": json.loads(odd.to_str())["pre_tokenizer"],
            "ids": odd.encode(tiny_models.TRICKY_TEXT).ids,
        }
        for name, odd in tiny_models.odd_tokenizers().items()
        if name not in ("metaspace", "added")
    ]
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("--corpus", type=Path, help="a text to tokenize, such as TinyShakespeare")
    parser.add_argument("--families", nargs="*", default=list(tiny_models.FAMILIES))
    parser.add_argument(
        "--real", nargs="*", help="also check these real models, or five usual ones"
    )
    parser.add_argument("--chat-run", type=Path, help="also check the exports of this fine-tune")
    parser.add_argument(
        "--fixtures", type=Path, help="add the test fixtures that this folder lacks"
    )
    arguments = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    texts = [tiny_models.TRICKY_TEXT]
    if arguments.corpus:
        texts.append(arguments.corpus.read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        checks = Checks(Engine(arguments.binary, "--device", arguments.device), scratch)
        for rule in (*tiny_models.SPLITTING_RULES, *tiny_models.NEWER_RULES):
            tiny_models.train_tokenizer(rule, texts, 4000).save(str(scratch / "rule.json"))
            checks.token_ids(f"{rule} rule", scratch / "rule.json", texts)
        for name, odd in tiny_models.odd_tokenizers().items():
            odd.save(str(scratch / "rule.json"))
            checks.token_ids(name, scratch / "rule.json", texts)
        for family in arguments.families:
            folder = (arguments.fixtures or scratch).resolve() / "models" / family
            if folder.exists():  # stored runs know a fixture by its checksum
                folder = scratch / family
            tiny_models.save_tiny_model(family, folder)
            checks.model(f"tiny-{family}", folder, keep_references=True)
        if arguments.fixtures:
            write_tokenizer_fixtures(arguments.fixtures / "tokenizers")
        for name in () if arguments.real is None else arguments.real or REAL_MODELS:
            for file in ("config.json", "tokenizer.json", "model.safetensors"):
                folder = Path(hf_hub_download(name, file)).parent
            checks.token_ids(name, folder / "tokenizer.json", texts)
            checks.model(name, folder, keep_references=False)
        if arguments.chat_run:
            check_chat_run(checks, arguments.chat_run)
    return 1 if checks.failed else 0


if __name__ == "__main__":
    sys.exit(main())
