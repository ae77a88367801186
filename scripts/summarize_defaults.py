"""Prints the manual's table of the default against tuned AdamW, and draws the README's plot.

Both come from the rows that study_defaults.py has confirmed. It trains nothing.
"""

import statistics
import sys
from collections import defaultdict
from dataclasses import dataclass

from loramuon_cli import ROOT, records
from matplotlib import pyplot, ticker

RESULTS = ROOT / "docs" / "results"
PLOTTED = ("135M", "banking77", "300")
NOT_ADVERSARIAL = "train.adversarial_epsilon=0"
Setting = tuple[str, ...]  # model, task and rows


@dataclass(frozen=True)
class Result:
    optimizer: str  # `adamw`, or else `lora_muon`
    is_default: bool
    rate: float
    seed: int
    figure: float  # the accuracy in percent, or else the loss
    has_score: bool


def confirmed() -> dict[Setting, list[Result]]:
    """The runs that differ from the default in no more than their optimizer and rate.

    On labels, both optimizers ran without adversarial training.
    """
    results: dict[Setting, list[Result]] = defaultdict(list)
    for row in records(RESULTS / "defaults.csv"):
        variant = row["variant"].removesuffix(NOT_ADVERSARIAL).strip() or "default"
        is_adversarial = row["task"] == "banking77" and variant == row["variant"]
        if row["stage"] == "confirm" and "train." not in variant and not is_adversarial:
            figure = 100 * float(row["accuracy"]) if row["accuracy"] else float(row["loss"])
            results[row["model"], row["task"], row["rows"]].append(
                Result(
                    "adamw" if variant.startswith("adamw") else "lora_muon",
                    variant == "default",
                    float(row["lr"]),
                    int(row["seed"]),
                    figure,
                    bool(row["accuracy"]),
                )
            )
    return results


def curve(results: list[Result], optimizer: str) -> dict[float, float]:
    """By rate, on the first seed, which is the one that has every rate."""
    runs = [run for run in results if run.optimizer == optimizer and run.seed == 0]
    return dict(sorted((run.rate, run.figure) for run in runs))


def table_row(setting: Setting, results: list[Result]) -> str:
    rates = curve(results, "adamw")
    sign, digits = (1, 1) if results[0].has_score else (-1, 3)
    best = max(rates, key=lambda rate: sign * rates[rate])
    edge = "" if min(rates) < best < max(rates) else ", the grid's edge"
    tuned = {r.seed: r.figure for r in results if r.optimizer == "adamw" and r.rate == best}
    defaults = [run for run in results if run.is_default and run.seed in tuned]
    differences = [run.figure - tuned[run.seed] for run in defaults]
    cells = [
        *setting,
        f"{statistics.mean(tuned[run.seed] for run in defaults):.{digits}f} ({best:g}{edge})",
        f"{statistics.mean(run.figure for run in defaults):.{digits}f} ({defaults[0].rate:g})",
        ", ".join(f"{difference:+.{digits}f}" for difference in differences),
    ]
    return f"| {' | '.join(cells)} |"


def draw(results: list[Result]) -> None:
    pyplot.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "loramuon"}
    figure, axes = pyplot.subplots(figsize=(7, 3.6), layout="constrained")
    for optimizer, name in (("adamw", "AdamW"), ("lora_muon", "the default optimizer")):
        points = curve(results, optimizer)
        axes.semilogx(list(points), list(points.values()), "o-", label=name)
    own = next(run for run in results if run.is_default and run.seed == 0)
    axes.plot(own.rate, own.figure, "ko", markersize=15, fillstyle="none", label="its own choice")
    axes.set(xlabel="learning rate", ylabel="test rows that are right, %")
    axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axes.margins(y=0.1)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(RESULTS / "defaults.svg", metadata={"Date": None, "Creator": None})


def main() -> int:
    results = confirmed()
    for setting, runs in results.items():
        if curve(runs, "adamw"):
            print(table_row(setting, runs))
    draw(results[PLOTTED])
    return 0


if __name__ == "__main__":
    sys.exit(main())
