"""Holds the rendering of chat templates against `apply_chat_template`.

The folders hold *.jinja files, such as llama.cpp's models/templates or trl's chat_templates.
"""

import json
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import transformers
from loramuon_cli import Engine, argument_parser

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


def turn(role: str, content: str, **more: object) -> dict[str, object]:
    return {"role": role, "content": content, **more}


SYSTEM = [turn("system", "Be brief, in <b>caf\u00e9</b> style.")]
FIRST = [turn("user", "Question one: 2 + 2?"), turn("assistant", 'Reply one: "four".')]
SECOND = [turn("user", "Question two,\nin lines "), turn("assistant", "Reply two \U0001f642")]
CITY = {"type": "string", "description": "A city, such as Z\u00fcrich"}
WEATHER = {
    "name": "weather",
    "description": "Tells <today's> weather",
    "parameters": {"type": "object", "properties": {"city": CITY}, "required": ["city"]},
}
TOOLS = [{"type": "function", "function": WEATHER}]
CALL = {
    "id": "abc123xyz",
    "type": "function",
    "function": {"name": "weather", "arguments": {"city": "Bern"}},
}
CALLING = [
    FIRST[0],
    turn("assistant", "", tool_calls=[CALL]),
    turn("tool", "Result: rain", tool_call_id="abc123xyz", name="weather"),
    FIRST[1],
]
CASES: dict[str, dict[str, Any]] = {
    "plain": {"messages": FIRST},
    "system": {"messages": SYSTEM + FIRST},
    "turns": {"messages": FIRST + SECOND},
    "system, turns": {"messages": SYSTEM + FIRST + SECOND},
    "tools": {"messages": FIRST, "tools": TOOLS},
    "call": {"messages": CALLING, "tools": TOOLS},
    "system, call": {"messages": SYSTEM + CALLING + SECOND, "tools": TOOLS},
}


def targets_are_answers(tokenizer: Any, row: dict[str, list[int]]) -> bool:
    text = tokenizer.decode(row["ids"])
    targets = tokenizer.decode(
        [id for id, marked in zip(row["ids"], row["target"], strict=True) if marked]
    )
    replies = re.findall("Reply (?:one|two)", text)
    return all(reply in targets for reply in replies) and not re.search(
        "Question|brief|Result", targets
    )


def judge(
    engine: Engine, tokenizer: Any, config: Path, template: Path, record: Any
) -> tuple[str, str]:
    """The verdict, and the engine's message if it refused."""
    try:
        text = tokenizer.apply_chat_template(
            record["messages"],
            tools=record.get("tools"),
            chat_template=template.read_text(),
            tokenize=False,
        )
    except Exception:  # a template may raise anything
        text = None
    config.with_name("data.jsonl").write_text(json.dumps(record) + "\n")
    try:
        row = engine("inspect", config, data__chat_template=template.resolve())["rows"][0]
    except RuntimeError as error:
        return "both refuse" if text is None else "refused", str(error).split("line 1: ")[
            -1
        ].strip()
    if text is None:
        return "only transformers refuses", ""
    if row["ids"] != tokenizer.encode(text, add_special_tokens=False):
        return "DIFFERENT IDS", ""
    return "identical" if targets_are_answers(tokenizer, row) else "WRONG TARGETS", ""


def rewrite_fixture(path: Path, tokenizer: Any) -> None:
    fixture = json.loads(path.read_text())
    for source in fixture["renderings"]:
        fixture["renderings"][source] = tokenizer.apply_chat_template(
            fixture["messages"], chat_template=source, tokenize=False
        )
    path.write_text(json.dumps(fixture, indent=1, ensure_ascii=False) + "\n")


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("templates", type=Path, nargs="*", help="files or folders")
    parser.add_argument("--fixture", type=Path, help="render tests/fixtures/templates.json again")
    arguments = parser.parse_args()
    files = [
        file
        for path in arguments.templates
        for file in ([path] if path.is_file() else sorted(path.glob("*.jinja")))
    ]
    tokenizer = transformers.AutoTokenizer.from_pretrained(MODEL)
    if arguments.fixture:
        rewrite_fixture(arguments.fixture, tokenizer)
    verdicts: dict[str, Counter[str]] = {case: Counter() for case in CASES}
    with tempfile.TemporaryDirectory() as scratch:
        tokenizer.save_pretrained(scratch)
        config = Path(scratch) / "train.json"
        data = {"train": "data.jsonl", "tokenizer": "tokenizer.json"}
        config.write_text(json.dumps({"data": data, "train": {"sequence_length": 8192}}))
        for file in files:
            for case, record in CASES.items():
                verdict, message = judge(Engine(arguments.binary), tokenizer, config, file, record)
                verdicts[case][verdict] += 1
                if verdict not in ("identical", "both refuse"):
                    print(f"{file.stem}, {case}: {verdict} {message}", flush=True)
    for case, counts in verdicts.items():
        print(f"{case}: {dict(counts)}")
    return int(any(verdict.isupper() for counts in verdicts.values() for verdict in counts))


if __name__ == "__main__":
    sys.exit(main())
