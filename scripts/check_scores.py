"""Writes the fixture that holds the metrics against scikit-learn, SciPy and rouge_score."""

import json
import random
import sys
from typing import Any

from loramuon_cli import ROOT
from rouge_score.rouge_scorer import RougeScorer
from scipy.stats import binomtest
from sklearn.metrics import accuracy_score, f1_score
from sklearn.preprocessing import MultiLabelBinarizer

WORDS = ["The", "the", "café", "is", "near", "river,", "5", "of", "5.", "family-friendly", "£20"]
Case = dict[str, Any]


def case(task: str, answers: list[str], references: list[str], right: int, **more: float) -> Case:
    interval = binomtest(right, len(answers)).proportion_ci(method="wilson")
    score = {"accuracy": right / len(answers), "low": interval.low, "high": interval.high}
    return {"task": task, "answers": answers, "references": references, "score": score | more}


def labels(rng: random.Random, count: int, noise: float) -> Case:
    references = rng.choices("abcd", [8, 4, 2, 1], k=count)
    answers = [rng.choice("abce") if rng.random() < noise else label for label in references]
    right = int(accuracy_score(references, answers, normalize=False))
    macro_f1 = f1_score(references, answers, average="macro")
    return case("label", answers, references, right, macro_f1=macro_f1)


def objects(rng: random.Random, count: int) -> Case:
    def draw() -> dict[str, Any]:
        return {key: rng.choice([1, "1", [1, 2]]) for key in rng.sample("xyz", rng.randrange(3))}

    wanted = [draw() for _ in range(count)]
    given = [rng.choice([dict(reversed(one.items())), draw(), None]) for one in wanted]
    fields = [{repr(item) for item in (one or {}).items()} for one in [*wanted, *given]]
    table = MultiLabelBinarizer().fit_transform(fields)
    return case(
        "json",
        ['{"x": ' if one is None else json.dumps(one, separators=(",", ":")) for one in given],
        [json.dumps(one) for one in wanted],
        sum(a == b for a, b in zip(given, wanted, strict=True)),
        valid_json=1 - given.count(None) / count,
        field_f1=f1_score(table[:count], table[count:], average="micro"),
    )


def texts(rng: random.Random, count: int) -> Case:
    references = [" ".join(rng.choices(WORDS, k=rng.randint(3, 9))) for _ in range(count)]
    answers = [" ".join(rng.choices(WORDS, k=rng.randint(0, 9))) for _ in range(count - 1)]
    answers.append(references[-1])
    pairs = list(zip(references, answers, strict=True))
    rouge_l = sum(RougeScorer(["rougeL"]).score(*pair)["rougeL"].fmeasure for pair in pairs) / count
    return case("text", answers, references, sum(a == b for a, b in pairs), rouge_l=rouge_l)


def main() -> int:
    rng = random.Random(0)
    cases = [labels(rng, 60, 0.4), labels(rng, 5, 0), objects(rng, 40), texts(rng, 25)]
    counts = [(0, 1), (3, 3), (9, 2), (0, 12), (140, 95), (1500, 1620)]
    tests = [[fixed, broken, binomtest(fixed, fixed + broken).pvalue] for fixed, broken in counts]
    fixture = json.dumps({"scores": cases, "paired_tests": tests})
    (ROOT / "tests/fixtures/scores.json").write_text(fixture + "\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
