"""Times steps on the default threads and on one, beside processes that are always busy."""

import statistics
import subprocess
import sys
from pathlib import Path

from loramuon_cli import ROOT, Engine, argument_parser


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("examples", type=Path, help="such as gsm8k/train.jsonl")
    parser.add_argument("--busy", type=int, nargs="+", default=[0, 1, 4])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    engine = Engine(arguments.binary, "--device", "cpu")

    def milliseconds(*options: object) -> float:
        result = engine(
            *("bench", ROOT / "configs/finetune/chat.json", "--steps", 2, "--no-profile", *options),
            data__train=arguments.examples.resolve(),
            train__precision="int8",
            train__batch_size=2,
        )
        return float(result["mean_ms_per_step"])

    print("| busy processes | speed over one thread's |\n|---|---|")
    for count in arguments.busy:
        busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
        try:
            ratios = [
                milliseconds("--threads", 1) / milliseconds() for _ in range(arguments.rounds)
            ]
        finally:
            for process in busy:
                process.kill()
        middle, low, high = statistics.median(ratios), min(ratios), max(ratios)
        print(f"| {count} | {middle:.2f} ({low:.2f}-{high:.2f}) |", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
