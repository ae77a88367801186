"""The ways to take a batch of examples through a `transformers` model, for torch_peer.py."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

Row = dict[str, list[int]]  # as `loramuon inspect` prints it
BATCHINGS = ("padded", "lean", "packed")


def trimmed(row: Row) -> tuple[Tensor, Tensor]:
    """Inputs up to the last that predicts a target, and their labels."""
    ids, target = torch.tensor(row["ids"]), torch.tensor(row["target"])
    end = int(target.nonzero().max())
    return ids[:end], torch.where(target == 1, ids, -100)[1 : end + 1]


def passes(batching: str, rows: list[Row]) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
    """Inputs, labels and positions, each [sequences, length]."""
    inputs, labels = map(list, zip(*map(trimmed, rows), strict=True))
    if batching == "padded":  # on the right, so causal attention needs no mask
        pad = torch.nn.utils.rnn.pad_sequence
        yield pad(inputs, True, 0), pad(labels, True, -100), None
    elif batching == "packed":  # `transformers` masks where the positions start again
        positions = torch.cat([torch.arange(len(ids)) for ids in inputs])
        yield torch.cat(inputs)[None], torch.cat(labels)[None], positions[None]
    else:
        for ids, wanted in zip(inputs, labels, strict=True):
            yield ids[None], wanted[None], None


class ExampleLoss:
    """Every way makes logits only at the targets."""

    def __init__(self, model: Any, batching: str, compiled: bool) -> None:
        self.body, self.head = model.get_decoder(), model.get_output_embeddings()
        self.batching = batching
        self.logits_scaling = getattr(model.config, "logits_scaling", 1)  # Granite's
        for block in self.body.layers if compiled else ():  # one graph serves all the blocks
            block.compile(dynamic=True)

    def backward(self, rows: list[Row], autocast: torch.autocast) -> float:
        targets = sum(sum(row["target"]) for row in rows)
        total = 0.0
        for parts in passes(self.batching, rows):
            device = self.head.weight.device
            inputs, labels = parts[0].to(device), parts[1].to(device)
            positions = None if parts[2] is None else parts[2].to(device)
            with autocast:
                features = self.body(
                    inputs, position_ids=positions, use_cache=False
                ).last_hidden_state
                logits = self.head(features[labels >= 0] / self.logits_scaling)
            loss = (
                functional.cross_entropy(logits.float(), labels[labels >= 0], reduction="sum")
                / targets
            )
            loss.backward()
            total += loss.item()
        return total
