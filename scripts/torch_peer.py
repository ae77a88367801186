"""The engine's jobs in idiomatic PyTorch: the peer that benchmark.py times.

Reads a run folder that was stopped at step 0, so that both sides start from the same weights and
draw the same batches. Prints the first losses, then times steps whenever asked on stdin.
"""

import argparse
import json
import resource
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional
from torch_examples import BATCHINGS, ExampleLoss

SIGN_COEFFICIENTS = (
    (7.2086, -15.5131, 9.0178),
    (3.9623, -2.5813, 0.4542),
    (3.9466, -2.5765, 0.4544),
    (3.8991, -2.5671, 0.4566),
    (3.7186, -2.5308, 0.4653),
    (3.1390, -2.3073, 0.4733),
    (2.1715, -1.5246, 0.3885),
    (1.8648, -1.2224, 0.3577),
)
ROOT_COEFFICIENTS = (
    (7.424865680309214, -18.39581635618996, 12.896720413604342),
    (3.4877256051546017, -2.3300436563986993, 0.4404692168431095),
    (2.7766085124882527, -2.070643152532662, 0.46302261050004967),
    (1.9913142104341506, -1.373936700681269, 0.3875934979568538),
    (1.8754637749479246, -1.2505152090010534, 0.37505152463617264),
    (1.874999066623701, -1.2499981332141676, 0.37499906659046633),
    (1.875, -1.25, 0.375),
)


def msign(x: Tensor) -> Tensor:
    if x.size(-2) > x.size(-1):
        return msign(x.mT).mT
    x = x / (x.norm(dim=(-2, -1), keepdim=True) + 1e-20)
    for a, b, c in SIGN_COEFFICIENTS:
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


def inverse_root(p: Tensor) -> Tensor:
    identity = torch.eye(p.size(-1), device=p.device)
    norm = p.norm(dim=(-2, -1), keepdim=True)
    p = p / norm + 1e-5 * identity
    x = identity.expand_as(p)
    for a, b, c in ROOT_COEFFICIENTS:
        w = torch.baddbmm(p, p, p, beta=b / 1.001**3, alpha=c / 1.001**5) + a / 1.001 * identity
        x = x @ w
        p = p @ w @ w
        p = (p + p.mT) / 2
    return x * norm.rsqrt()


class SpectralOptimizer:
    """Muon on matrices and LoRA-Muon on PEFT-shaped pairs, batched over equal shapes."""

    def __init__(self, members: list[tuple[Tensor, ...]], settings: dict[str, Any]) -> None:
        groups = defaultdict(list)
        for member in members:
            groups[tuple(part.shape for part in member)].append(member)
        self.groups = [list(zip(*group, strict=True)) for group in groups.values()]
        self.momenta = [
            [torch.stack(parts).detach().zero_() for parts in group] for group in self.groups
        ]
        self.settings = settings

    @torch.no_grad()
    def step(self, lr: float) -> None:
        shrink = 1 - self.settings["weight_decay"] * lr
        for group, momenta in zip(self.groups, self.momenta, strict=True):
            for parts, momentum in zip(group, momenta, strict=True):
                gradient = torch.stack([part.grad for part in parts])
                momentum.lerp_(gradient, 1 - self.settings["momentum"])
            shape = (momenta[0].size(-2) / momenta[-1].size(-1)) ** 0.5
            if len(group) == 1:
                decay, steps = shrink, [-lr * shape * msign(momenta[0])]
            else:
                a, b_t = (torch.stack(parts) for parts in group)
                grams = torch.cat([a.mT @ a, b_t @ b_t.mT])
                shift = self.settings["damping"] * self.settings["lr"] * shape
                grams.diagonal(dim1=-2, dim2=-1).add_(shift)
                root_a, root_b = inverse_root(grams).chunk(2)
                decay = shrink**0.5
                size = -lr * shape / 2 / decay
                steps = [
                    size * msign(momenta[0] @ root_b) @ root_b,
                    size * root_a @ msign(root_a @ momenta[1]),
                ]
            for parts, step in zip(group, steps, strict=True):
                torch._foreach_mul_(parts, decay)
                torch._foreach_add_(parts, step.unbind())


def linear(weights: dict[str, Tensor], name: str) -> nn.Sequential:
    if f"{name}.weight" in weights:
        matrices = [weights[f"{name}.weight"]]
    else:
        matrices = [weights[f"{name}.factor_b"].T.contiguous(), weights[f"{name}.factor_a"]]
    layers = [nn.Linear(matrix.size(1), matrix.size(0), bias=False) for matrix in matrices]
    for layer, matrix in zip(layers, matrices, strict=True):
        layer.weight = nn.Parameter(matrix)
    return nn.Sequential(*layers)


def rms(x: Tensor) -> Tensor:
    return functional.rms_norm(x, (x.size(-1),), eps=1e-6)


class Block(nn.Module):
    def __init__(self, weights: dict[str, Tensor], name: str, heads: int, mix: float) -> None:
        super().__init__()
        self.query, self.key, self.value, self.output = (
            linear(weights, f"{name}.attention.{part}")
            for part in ("query", "key", "value", "output")
        )
        self.up, self.down = linear(weights, f"{name}.mlp.up"), linear(weights, f"{name}.mlp.down")
        self.heads, self.mix = heads, mix

    def forward(self, x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        def split(y: Tensor) -> Tensor:
            return y.view(*y.shape[:2], self.heads, -1).transpose(1, 2)

        def rotate(y: Tensor) -> Tensor:
            first, second = rms(split(y)).chunk(2, -1)
            return torch.cat([first * cos - second * sin, second * cos + first * sin], -1).to(y)

        normed = rms(x)
        query, key = rotate(self.query(normed)), rotate(self.key(normed))
        attended = functional.scaled_dot_product_attention(
            query, key, split(self.value(normed)), is_causal=True
        )
        x = x.lerp(self.output(attended.transpose(1, 2).flatten(2)).float(), self.mix)
        return x.lerp(self.down(functional.gelu(self.up(rms(x)))).float(), self.mix)


class PaperModel(nn.Module):
    def __init__(self, weights: dict[str, Tensor], config: dict[str, Any]) -> None:
        super().__init__()
        layers, heads = config["model"]["layers"], config["model"]["heads"]
        self.embedding = nn.Parameter(weights["embedding.weight"])
        self.blocks = nn.ModuleList(
            Block(weights, f"blocks.{i}", heads, 1 / (2 * layers)) for i in range(layers)
        )
        self.head = linear(weights, "head")
        size = config["model"]["width"] // heads
        positions = torch.arange(config["train"]["sequence_length"])
        angles = positions[:, None] * 10000 ** (-torch.arange(0, size, 2) / size)
        self.cos, self.sin = nn.Buffer(angles.cos()), nn.Buffer(angles.sin())

    def forward(self, tokens: Tensor) -> Any:
        x = functional.embedding(tokens, self.embedding)
        for block in self.blocks:
            x = block(x, self.cos, self.sin)
        return self.head(x)


def splitmix(state: int) -> int:
    mask = 2**64 - 1
    mixed = (state + 0x9E3779B97F4A7C15) & mask
    mixed = ((mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9) & mask
    mixed = ((mixed ^ (mixed >> 27)) * 0x94D049BB133111EB) & mask
    return mixed ^ (mixed >> 31)


def draw(seed: int, purpose: bytes, index: int, number: int = 0) -> int:
    """The engine's random stream; see kernels/random.h."""
    for part in (*purpose, index):
        seed = splitmix(seed) ^ part
    return splitmix(splitmix(seed) + number * 0x9E3779B97F4A7C15)


def first_epoch(seed: int, examples: int) -> list[int]:
    order = list(range(examples))
    for number, i in enumerate(range(examples - 1, 0, -1)):
        j = draw(seed, b"epoch", 0, number) % (i + 1)
        order[i], order[j] = order[j], order[i]
    return order


class Peer:
    def __init__(
        self, folder: Path, device: str, compiled: bool, batching: str | None, is_bf16: bool
    ) -> None:
        self.config = json.loads((folder / "run" / "config.json").read_text())
        # A chat model's weights are stored in bf16, so holding them so loses nothing.
        self.frozen_dtype = torch.bfloat16 if is_bf16 and batching else torch.float32
        self.planned_steps = json.loads((folder / "run/summary.json").read_text())["planned_steps"]
        self.device, self.steps = device, 0
        self.adam: torch.optim.AdamW | None = None
        build = self.build_pretrained if self.config["model"]["pretrained"] else self.build_paper
        self.model, logits, members = build(folder)
        self.optimizer = SpectralOptimizer(members, self.config["optimizer"])

        self.autocast = torch.autocast(device, torch.bfloat16, is_bf16)
        self.examples = ExampleLoss(self.model, batching, compiled) if batching else None
        if self.examples:
            rows = json.loads((folder / "rows.json").read_text())
            self.rows = [rows[i] for i in first_epoch(self.config["seed"], len(rows))]
            return
        ids = np.fromfile(folder / "tokens.bin", np.uint16, offset=1024).astype(np.int64)
        self.tokens = torch.from_numpy(ids).to(device)

        def loss(batch: Tensor) -> Tensor:
            with self.autocast:
                scores = logits(batch[:, :-1])
            return functional.cross_entropy(scores.float().flatten(0, 1), batch[:, 1:].flatten())

        self.loss = torch.compile(loss) if compiled else loss

    Built = tuple[nn.Module, Callable[[Tensor], Tensor], list[tuple[Tensor, ...]]]

    def build_paper(self, folder: Path) -> Built:
        model = PaperModel(load_file(folder / "run/model.safetensors"), self.config).to(self.device)
        self.adam = torch.optim.AdamW(
            [model.embedding], betas=(0.9, 0.95), weight_decay=0, fused=True
        )
        linears = [module for module in model.modules() if isinstance(module, nn.Sequential)]
        return model, model, [tuple(module.parameters())[::-1] for module in linears]

    def build_pretrained(self, folder: Path) -> Built:
        import peft
        import transformers

        base = transformers.AutoModelForCausalLM.from_pretrained(
            self.config["model"]["pretrained"], dtype=self.frozen_dtype, attn_implementation="sdpa"
        )
        model: Any = peft.PeftModel.from_pretrained(base, folder / "adapter", is_trainable=True)
        model.to(self.device).eval()  # no dropout, as in the engine
        members: list[tuple[Tensor, ...]] = [
            (layer.lora_B["default"].weight, layer.lora_A["default"].weight)
            for layer in model.modules()
            if hasattr(layer, "lora_A")
        ]
        return model, lambda tokens: model(tokens, use_cache=False).logits, members

    def backward(self) -> float:
        size, length = self.config["train"]["batch_size"], self.config["train"]["sequence_length"]
        rows = range(self.steps * size, (self.steps + 1) * size)
        if self.examples:
            return self.examples.backward([self.rows[row] for row in rows], self.autocast)
        starts = [
            draw(self.config["seed"], b"window", row) % (len(self.tokens) - length) for row in rows
        ]
        loss = self.loss(torch.stack([self.tokens[start : start + length + 1] for start in starts]))
        loss.backward()
        return float(loss.item())

    def step(self) -> float:
        loss = self.backward()
        fraction = 1 - self.steps % self.planned_steps / self.planned_steps
        self.optimizer.step(self.config["optimizer"]["lr"] * fraction)
        if self.adam:
            self.adam.param_groups[0]["lr"] = self.config["optimizer"]["embedding_lr"] * fraction
            self.adam.step()
        self.model.zero_grad()
        self.steps += 1
        return loss

    def timed_step(self) -> float:
        start = time.perf_counter()
        self.step()
        return 1e3 * (time.perf_counter() - start)

    def peak_memory_bytes(self) -> int:
        if self.device == "cuda":
            return int(torch.cuda.max_memory_allocated())
        return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--compile", action="store_true")
    parser.add_argument("--bf16", action="store_true")
    parser.add_argument("--batching", choices=BATCHINGS, help="for a job with examples")
    parser.add_argument("--first-steps", type=int, default=10)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    peer = Peer(
        arguments.folder, arguments.device, arguments.compile, arguments.batching, arguments.bf16
    )
    print(json.dumps([peer.step() for _ in range(arguments.first_steps)]), flush=True)
    for line in sys.stdin:
        peer.steps = 1  # the batches that `loramuon bench` times
        times = [peer.timed_step() for _ in range(int(line))]
        reply = {
            "ms_per_step": statistics.median(times),
            "mean_ms_per_step": statistics.mean(times),
            "peak_memory_bytes": peer.peak_memory_bytes(),
        }
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
