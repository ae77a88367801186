"""Scores fine-tunes in int8 and in fp32 on the same rows and seeds, and prints them as CSV."""

import random
import sys
import tempfile
from pathlib import Path

from loramuon_cli import MODEL, Engine, argument_parser, records, write_records


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--rows", type=int, default=640)
    parser.add_argument("--test-rows", type=int, default=500)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    engine = Engine(arguments.binary, "--device", "cpu")
    print("model,data,rows,seed,precision,accuracy")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        tested = random.Random(0).sample(records(arguments.test), arguments.test_rows)
        test = write_records(folder / "test.jsonl", tested)
        for seed in range(arguments.seeds):
            trained = random.Random(seed).sample(records(arguments.train), arguments.rows)
            train = write_records(folder / "train.jsonl", trained)
            runs = {precision: folder / f"{precision}-{seed}" for precision in ("fp32", "int8")}
            for precision, run in runs.items():
                options = ("--out", run, "--epochs", 1, "--precision", precision)
                engine(
                    "finetune",
                    arguments.model,
                    train,
                    *options,
                    seed=seed,
                    data__validation_fraction=0,
                )
            scores = engine("compare", *runs.values(), "--data", test)["runs"]
            for precision, result in zip(runs, scores, strict=True):
                setting = (arguments.model, arguments.train.parent.name, arguments.rows, seed)
                print(*setting, precision, result["score"]["accuracy"], sep=",", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
