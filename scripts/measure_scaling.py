"""How a step's time and memory follow a long example, the batch and the count of examples."""

import json
import statistics
import tempfile
from pathlib import Path
from typing import Any

from loramuon_cli import ROOT, Engine, argument_parser

LONG_TOKENS = 4000


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("data", type=Path, help="GSM8K's train.jsonl")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    engine = Engine(arguments.binary, "--device", arguments.device)
    examples = [json.loads(line) for line in arguments.data.read_text().splitlines()[:40]]
    essay = "\n".join(example["answer"] for example in examples * 2)
    long = [{"question": "Show your work.", "answer": essay}]  # cut to LONG_TOKENS
    # name: examples, batch size, steps
    cases = {
        "7 short examples": (examples[:7], 7, 1),
        "the long one": (long, 1, 1),
        "all 8": (examples[:7] + long, 8, 1),
        "40 examples, batch 4": (examples, 4, 10),
        "40 examples, batch 40": (examples, 40, 1),
        "400 examples, batch 4": (examples * 10, 4, 10),
    }

    def bench(records: list[Any], batch: int, steps: int) -> dict[str, Any]:
        with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
            json.dump(records, file)
            file.flush()
            config = ROOT / "configs/finetune/chat.json"
            return engine(
                *("bench", config, "--steps", steps, "--no-profile"),
                data__train=file.name,
                data__validation_fraction=0,
                train__batch_size=batch,
                train__sequence_length=LONG_TOKENS,
            )

    rounds = [[bench(*case) for case in cases.values()] for _ in range(arguments.rounds)]
    print("| case | ms a step | tokens a second | peak memory, MB |\n|---|---|---|---|")
    for name, *results in zip(cases, *rounds, strict=True):
        time, rate, memory = (
            statistics.median(result[key] for result in results)
            for key in ("mean_ms_per_step", "tokens_per_second", "peak_memory_bytes")
        )
        print(f"| {name} | {time:.0f} | {rate:.0f} | {memory / 1e6:.0f} |")


if __name__ == "__main__":
    main()
