"""Tiny random Hugging Face models and tokenizers, for check_huggingface.py."""

import json
from pathlib import Path
from typing import Any

import torch
import transformers
from published_configs import WRAPPERS, published_config
from tokenizers import (
    AddedToken,
    Regex,
    Tokenizer,
    decoders,
    models,
    normalizers,
    processors,
    trainers,
)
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
SPLITTING_RULES = ("gpt2", "llama3", "qwen", "smollm", "llama2", "mistral", "gemma", "phi3")
SENTENCEPIECE_RULES = SPLITTING_RULES[4:]
# Each family, and the rule of its tokenizer.
FAMILIES = {
    "gpt2": "gpt2",
    "llama": "llama3",
    "qwen2": "qwen",
    "qwen3": "qwen",
    "mistral": "llama2",
    "gemma3_text": "gemma",
    "phi3": "phi3",
    "smollm3": "llama3",
    "granite": "smollm",
    "granitemoehybrid": "granite",
    "granitemoe": "gpt2",
    "qwen3_moe": "qwen",
    "gemma3": "gemma",
    "mistral3": "tekken",
    "lfm2": "llama3",
    "qwen3_5": "qwen35",
    "gemma4": "gemma",
}
UPPER, LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
NEWER_RULES = {
    "tekken": rf"[^\r\n\p{{L}}\p{{N}}]?{UPPER}*{LOWER}+|[^\r\n\p{{L}}\p{{N}}]?{UPPER}+{LOWER}*|"
    r"\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+|\s+(?!\S)|\s+",
    "qwen35": r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?[\p{L}\p{M}]+|\p{N}|"
    r" ?[^\s\p{L}\p{M}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+",
}
MARK = "\u2581"


def word_rule(digits: str) -> str:
    return (
        r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|"
        + digits
        + r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
    )


def sentencepiece_tokenizer(rule: str, texts: list[str], size: int) -> Tokenizer:
    """As SentencePiece models are converted: every way to split a token is a merge."""
    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = splitting.Metaspace()
    letters = list(MARK + "etaisI")
    trainer = trainers.BpeTrainer(
        vocab_size=size - 259,
        limit_alphabet=(size - 259) // 2,
        initial_alphabet=letters,
        show_progress=False,
    )
    learner.train_from_iterator(texts, trainer)
    pieces = sorted(learner.get_vocab(), key=learner.token_to_id)
    tokens = [END, BEGIN, "<unk>", *(f"<0x{byte:02X}>" for byte in range(256)), *pieces]
    splits = [(piece[:cut], piece[cut:]) for piece in pieces for cut in range(1, len(piece))]
    merges = [halves for halves in splits if set(halves) <= set(pieces)]
    vocabulary = {token: id for id, token in enumerate(tokens)}
    tokenizer = Tokenizer(
        models.BPE(vocabulary, merges, unk_token="<unk>", fuse_unk=True, byte_fallback=True)
    )
    steps: list[Any] = [decoders.Replace(MARK, " "), decoders.ByteFallback(), decoders.Fuse()]
    tokenizer.decoder = decoders.Sequence(
        steps if rule == "gemma" else [*steps, decoders.Strip(" ", 1)]
    )
    if rule == "mistral":
        tokenizer.pre_tokenizer = splitting.Metaspace(prepend_scheme="first", split=False)
    elif rule == "gemma":
        tokenizer.normalizer = normalizers.Replace(" ", MARK)
        tokenizer.pre_tokenizer = splitting.Split(" ", "merged_with_previous")
    else:
        tokenizer.normalizer = normalizers.Sequence(
            [normalizers.Prepend(MARK), normalizers.Replace(" ", MARK)]
        )
    tokenizer.add_special_tokens(
        [END, AddedToken(BEGIN, rstrip=rule == "phi3", normalized=False), "<unk>"]
    )
    tokenizer.post_processor = processors.TemplateProcessing(
        single=f"{BEGIN} $A", special_tokens=[(BEGIN, 1)]
    )
    return tokenizer


def odd_tokenizers() -> dict[str, Tokenizer]:
    """Settings that few models use, each alone."""
    odd = {}
    for behavior in (
        "removed",
        "isolated",
        "merged_with_previous",
        "merged_with_next",
        "contiguous",
    ):
        for invert in (False, True):
            tokenizer = odd[f"{behavior}{'-inverted' * invert}"] = train_tokenizer(
                "gpt2", [TRICKY_TEXT], 480
            )
            split = splitting.Split(Regex(r"[\s.a]"), behavior, invert)
            tokenizer.pre_tokenizer = splitting.Sequence(
                [split, splitting.ByteLevel(False, use_regex=False)]
            )
    odd["prefix-space"] = train_tokenizer("gpt2", [TRICKY_TEXT], 480)
    odd["prefix-space"].pre_tokenizer = splitting.ByteLevel(add_prefix_space=True)
    odd["metaspace"] = train_tokenizer("mistral", [TRICKY_TEXT], 480)
    odd["metaspace"].pre_tokenizer = splitting.Metaspace()
    odd["added"] = train_tokenizer("llama2", [TRICKY_TEXT], 480)
    odd["added"].add_tokens(
        [AddedToken("spaces", lstrip=True, normalized=False), AddedToken("say"), AddedToken("abs")]
    )
    return odd


def train_tokenizer(rule: str, texts: list[str], size: int) -> Tokenizer:
    if rule in SENTENCEPIECE_RULES:
        return sentencepiece_tokenizer(rule, texts, size)
    tokenizer = Tokenizer(models.BPE(ignore_merges=rule in ("llama3", "tekken")))
    steps: list[Any] = []
    if rule in ("llama3", "qwen"):
        digits = r"\p{N}{1,3}" if rule == "llama3" else r"\p{N}"
        steps.append(splitting.Split(Regex(word_rule(digits)), "isolated"))
    if rule in NEWER_RULES:
        steps.append(splitting.Split(Regex(NEWER_RULES[rule]), "isolated"))
    if rule == "granite":
        steps.append(splitting.Split(Regex(word_rule(r"\p{N}{1,3}")), "removed", invert=True))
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
    if rule in ("llama3", "tekken"):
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
        "tie_word_embeddings": family in ("qwen3", "gemma3_text"),
    }
    if family in ("mistral", "gemma3_text", "phi3"):
        shape["sliding_window"] = 7
    if family == "gemma3_text":
        shape |= {"num_hidden_layers": 3, "sliding_window_pattern": 2, "query_pre_attn_scalar": 5}
        shape |= {
            "rope_scaling": {"rope_type": "linear", "factor": 2.0},
            "rope_local_base_freq": 50.0,
        }
    if family == "phi3":
        del shape["head_dim"]
        shape |= {
            "hidden_size": 32,
            "num_attention_heads": 4,
            "original_max_position_embeddings": 128,
            "pad_token_id": None,
        }
        factors = {"short_factor": [1.0, 1.5, 3.0], "long_factor": [2.0, 4.0, 9.0]}
        shape["rope_parameters"] = {
            "rope_type": "longrope",
            "partial_rotary_factor": 0.75,
            **factors,
        }
    if family == "smollm3":
        yarn = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}
        shape |= {
            "num_hidden_layers": 4,
            "pad_token_id": None,
            "rope_parameters": {**yarn, "rope_theta": 50.0},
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


def model_class(model_type: str) -> Any:
    wrapped = model_type in WRAPPERS
    return (
        transformers.AutoModelForImageTextToText if wrapped else transformers.AutoModelForCausalLM
    )


def save_tiny_model(family: str, folder: Path, **changes: int) -> None:
    """Llama is stored in shards, and the families in all three types, to cover those readers."""
    torch.manual_seed(0)
    tokenizer = train_tokenizer(FAMILIES[family], [TRICKY_TEXT], 280)
    published = published_config(family)
    if published:
        folder.mkdir(parents=True)
        (folder / "config.json").write_text(json.dumps(published))
    config = (
        transformers.AutoConfig.from_pretrained(folder) if published else tiny_config(family, 283)
    )
    config.update(changes)
    model: Any = model_class(family).from_config(config)
    with torch.no_grad():
        for name, tensor in (*model.named_parameters(), *model.named_buffers()):
            if tensor.requires_grad or name.endswith("layer_scalar"):  # gains and biases too
                tensor.add_(0.3 * torch.randn_like(tensor))
            # Gemma 4 scales neither scores nor branches. With gains of 1 it amplifies all rounding.
            if family == "gemma4" and any(part in name for part in ("q_norm", "k_norm", ".post_")):
                tensor.mul_(0.3)
            if name.endswith("A_log"):  # some heads must remember
                tensor.sub_(torch.arange(len(tensor)))
    dtype = {"gpt2": torch.float32, "qwen3": torch.float32, "qwen2": torch.float16}.get(
        family, torch.bfloat16
    )
    model.to(dtype).save_pretrained(folder, max_shard_size="12KB" if family == "llama" else "1GB")
    if published:
        (folder / "config.json").write_text(json.dumps(published, indent=1) + "\n")
    tokenizer.save(str(folder / "tokenizer.json"), pretty=False)
    (folder / "generation_config.json").unlink(missing_ok=True)
