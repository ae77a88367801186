"""Times `predict` against `transformers` and llama-server, for benchmark.py."""

import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
import transformers
from llama_server import server
from loramuon_cli import MODEL, Engine, has_bf16_instructions, records, write_records

# name: training file, rows trained on, test file, prompt field, most tokens of an answer
JOBS = {
    "predict-banking77": ("banking77/train.csv", 1500, "banking77/test.csv", "text", 24),
    "predict-gsm8k": ("gsm8k/train.jsonl", 120, "gsm8k/test.jsonl", "question", 256),
}
TRIAL_ROWS = 64  # on which each peer's best settings are found
Answers = list[tuple[str, int]]  # each text, and its tokens
Peer = Callable[[list[str]], tuple[Answers, float]]


def with_transformers(
    folder: Path, dtype: torch.dtype, batch: int, tokens: int, prompts: list[str]
) -> tuple[Answers, float]:
    """On merged weights, in batches of prompts of like lengths."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder, padding_side="left")
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=dtype)
    answers: dict[int, tuple[str, int]] = {}
    start = time.perf_counter()
    order = sorted(range(len(prompts)), key=lambda i: len(prompts[i]))
    for first in range(0, len(order), batch):
        rows = order[first : first + batch]
        chats = [[{"role": "user", "content": prompts[i]}] for i in rows]
        inputs = tokenizer.apply_chat_template(
            chats, add_generation_prompt=True, padding=True, return_tensors="pt"
        )
        outputs = model.generate(**inputs, max_new_tokens=tokens, do_sample=False)
        for i, ids in zip(rows, outputs[:, inputs["input_ids"].shape[1] :].tolist(), strict=True):
            end = [*ids, tokenizer.eos_token_id].index(tokenizer.eos_token_id)
            answers[i] = (tokenizer.decode(ids[:end]).strip(), min(end + 1, tokens))
    return [answers[i] for i in range(len(prompts))], time.perf_counter() - start


def with_llama_server(
    arguments: Any, file: Path, slots: int, tokens: int, prompts: list[str]
) -> tuple[Answers, float]:
    options = ("-m", file, "-np", slots, "-c", 512 * slots, "-t", arguments.threads)
    with server(arguments.server, *options) as post, ThreadPoolExecutor(slots) as pool:

        def ask(prompt: str) -> tuple[str, int]:
            body = {"messages": [{"role": "user", "content": prompt}], "max_tokens": tokens}
            reply = post("/v1/chat/completions", body)
            return reply["choices"][0]["message"]["content"], reply["usage"]["completion_tokens"]

        start = time.perf_counter()
        return list(pool.map(ask, prompts)), time.perf_counter() - start


def peers_of(arguments: Any, engine: Engine, folder: Path, tokens: int) -> dict[str, Peer]:
    merged, gguf = folder / "merged", folder / "q8_0.gguf"
    if not gguf.exists():
        engine("export", folder / "run", "--format", "merged", "--out", merged)
        engine("export", folder / "run", "--format", "gguf", "--dtype", "q8_0", "--out", gguf)
    peers: dict[str, Peer] = {}
    narrowest = torch.bfloat16 if has_bf16_instructions() else torch.float32
    for dtype, batch in dict.fromkeys([(torch.float32, 32), (narrowest, 32), (narrowest, 64)]):
        peers[f"transformers, {dtype}, {batch}"] = partial(
            with_transformers, merged, dtype, batch, tokens
        )
    for slots in (8, 32):
        peers[f"llama-server, Q8_0, {slots}"] = partial(
            with_llama_server, arguments, gguf, slots, tokens
        )
    return peers


def report_decoding(
    predict: Callable[..., dict[str, Any]], rows: list[dict[str, Any]], rounds: int
) -> None:
    """Times decoding at batch 32, with prefill before and after each round."""

    def prefill_rate() -> float:
        totals = predict(rows, "--tokens", 1)
        return float(totals["prompt_tokens"] / totals["seconds"])

    prefill, decoding = [prefill_rate()], []
    for _ in range(rounds):
        decoding.append(predict(rows, "--batch-size", 32)["decoding_tokens_per_second"])
        prefill.append(prefill_rate())
    shares = [rate / fmean(prefill[i : i + 2]) for i, rate in enumerate(decoding)]
    print(
        f"Tokens a second: {fmean(decoding):.0f} in decoding at batch 32, {fmean(prefill):.0f} in "
        f"prefill. That is {fmean(decoding) / fmean(prefill):.1%}; single rounds give",
        *(f"{share:.0%}" for share in sorted(shares)),
    )


def compare(arguments: Any, job: str, folder: Path) -> bool:
    """Returns whether the engine's answers in fp32 are those of `transformers`, but for ties."""
    train_file, count, test_file, field, tokens = JOBS[job]
    torch.set_num_threads(arguments.threads)
    engine = Engine(arguments.binary, "--device", "cpu", "--threads", str(arguments.threads))
    examples = random.Random(0).sample(records(arguments.data / train_file), count)
    train = write_records(folder / "train.jsonl", examples)
    engine("finetune", MODEL, train, "--out", folder / "run", "--resume")
    rows = records(arguments.data / test_file)
    trial = random.Random(0).sample(rows, TRIAL_ROWS)

    def predict(some: list[dict[str, Any]], *options: object) -> dict[str, Any]:
        out = folder / "out.jsonl"
        out.unlink(missing_ok=True)
        file = write_records(folder / "in.jsonl", some)
        return engine("predict", folder / "run", file, "--out", out, *options)

    def rate(name: str, peer: Peer, some: list[dict[str, Any]]) -> tuple[float, Answers]:
        answers, seconds = peer([row[field] for row in some])
        generated = sum(length for _, length in answers)
        print(f"| {job} | {name} | {len(some)} | {len(some) / seconds:.2f} |", end=" ")
        print(f"{generated / seconds:.0f} |", flush=True)
        return len(some) / seconds, answers

    def ours(*options: object) -> Peer:
        def run(prompts: list[str]) -> tuple[Answers, float]:
            totals = predict([{field: prompt} for prompt in prompts], *options)
            each = totals["generated_tokens"] / len(prompts)
            answers = [(row["prediction"], each) for row in records(folder / "out.jsonl")]
            return answers, totals["seconds"]

        return run

    print(
        "| job | engine | rows | rows a second | generated tokens a second |\n" + "|---" * 5 + "|"
    )
    peers = peers_of(arguments, engine, folder, tokens)
    trials = {name: rate(name, peer, trial) for name, peer in peers.items()}
    exact = rate(
        "ours, fp32, free", ours("--precision", "fp32", "--free", "--tokens", tokens), trial
    )
    theirs = next(iter(trials.values()))[1]
    equal = sum(a[0] == b[0] for a, b in zip(exact[1], theirs, strict=True))

    best = max(trials, key=lambda name: trials[name][0])
    as_it_comes = ours("--tokens", tokens)
    before = rate("ours", as_it_comes, rows)[0]
    sample = random.Random(1).sample(rows, min(arguments.peer_rows or len(rows), len(rows)))
    peer_rate = rate(best, peers[best], sample)[0]
    after = rate("ours", as_it_comes, rows)[0]
    print(f"\n{job}: {(before + after) / 2 / peer_rate:.1f} times as fast as the best peer.")
    print(f"In fp32, {equal} of {TRIAL_ROWS} answers are those of `transformers`.")
    if job == "predict-gsm8k":
        report_decoding(predict, rows[: 2 * TRIAL_ROWS], arguments.rounds)
    return equal >= TRIAL_ROWS - 1
