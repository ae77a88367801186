"""Tiny random Hugging Face models and tokenizers, for check_huggingface.py."""

from pathlib import Path
from typing import Any

import torch
import transformers
from tokenizers import Regex, Tokenizer, decoders, models, normalizers, processors, trainers
from tokenizers import pre_tokenizers as splitting

END = "<|endoftext|>"
BEGIN = "<|begin_of_text|>"
TRICKY_TEXT = (
    "She said: \"I'm sure they'll say it's fine, WE'VE DON'T o'clock\".\n"
    "Café, cafe\u0301, naïve, Ångström; Straße — İstanbul. Привет, мир! مرحبا हिन्दी\n"
    "数字は 12345678 と 3.14159、漢字とかな。한국어 ½ ² ٣٤\n"
    "Emoji 🙂🙂 👩‍👩‍👧 🇫🇷!!\n\n\n   three   spaces\tand\t\ttabs \n \n"
    f"no\u00a0break\u2003em\u3000wide\u0085next\u000bvertical {END}x {END} {BEGIN}a1b22c333  "
)
SPLITTING_RULES = ("gpt2", "llama3", "qwen", "smollm")
FAMILIES = ("gpt2", "llama", "qwen2", "qwen3")


def word_rule(digits: str) -> str:
    return (
        r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|"
        + digits
        + r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
    )


def train_tokenizer(rule: str, texts: list[str], size: int) -> Tokenizer:
    tokenizer = Tokenizer(models.BPE(ignore_merges=rule == "llama3"))
    steps: list[Any] = []
    if rule in ("llama3", "qwen"):
        digits = r"\p{N}{1,3}" if rule == "llama3" else r"\p{N}"
        steps.append(splitting.Split(Regex(word_rule(digits)), "isolated"))
    if rule == "smollm":
        steps.append(splitting.Digits(individual_digits=True))
    steps.append(splitting.ByteLevel(add_prefix_space=False, use_regex=rule in ("gpt2", "smollm")))
    tokenizer.pre_tokenizer = splitting.Sequence(steps)
    tokenizer.decoder = decoders.ByteLevel()
    if rule == "qwen":
        tokenizer.normalizer = normalizers.NFC()
    trainer = trainers.BpeTrainer(
        vocab_size=size,
        special_tokens=[END, BEGIN],
        initial_alphabet=splitting.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(texts, trainer)
    if rule == "llama3":
        tokenizer.post_processor = processors.TemplateProcessing(
            single=f"{BEGIN} $A", special_tokens=[(BEGIN, tokenizer.token_to_id(BEGIN))]
        )
    return tokenizer


def tiny_config(family: str, vocabulary: int) -> Any:
    common = {"vocab_size": vocabulary, "bos_token_id": 1, "eos_token_id": 0}
    if family == "gpt2":
        return transformers.AutoConfig.for_model(
            family, n_embd=12, n_layer=2, n_head=2, n_positions=256, **common
        )
    shape: dict[str, Any] = {
        "hidden_size": 12,
        "intermediate_size": 20,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "num_key_value_heads": 2,
        "head_dim": 8,
        "max_position_embeddings": 256,
        "tie_word_embeddings": family == "qwen3",
    }
    if family == "llama":
        shape["rope_parameters"] = {
            "rope_type": "llama3",
            "rope_theta": 500.0,
            "factor": 8.0,
            "low_freq_factor": 1.0,
            "high_freq_factor": 4.0,
            "original_max_position_embeddings": 64,
        }
    return transformers.AutoConfig.for_model(family, **shape, **common)


def save_tiny_model(family: str, folder: Path) -> None:
    """Llama is stored as bf16 shards and Qwen2 as fp16, to cover those readers."""
    torch.manual_seed(0)
    rule = {"gpt2": "gpt2", "llama": "llama3"}.get(family, "qwen")
    tokenizer = train_tokenizer(rule, [TRICKY_TEXT], 280)
    model: Any = transformers.AutoModelForCausalLM.from_config(tiny_config(family, 283))
    with torch.no_grad():
        for parameter in model.parameters():  # gains and biases too
            parameter.add_(0.3 * torch.randn_like(parameter))
    dtype = {"llama": torch.bfloat16, "qwen2": torch.float16}.get(family, torch.float32)
    model.to(dtype).save_pretrained(folder, max_shard_size="12KB" if family == "llama" else "1GB")
    tokenizer.save(str(folder / "tokenizer.json"), pretty=False)
    (folder / "generation_config.json").unlink(missing_ok=True)
