"""Exports a run for Ollama, and holds Ollama's answers against those of `chat`."""

import itertools
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from loramuon_cli import Engine, Verdicts, argument_parser, records

Ask = Callable[[list[dict[str, str]]], Any]


@contextmanager
def ollama(program: Path, export: Path) -> Iterator[Ask]:
    """A server on the loopback interface, which keeps its files beside the export."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{probe.getsockname()[1]}"
    settings = {"HOME": str(export.parent), "OLLAMA_HOST": host, "OLLAMA_NO_CLOUD": "1"}
    quietly: dict[str, Any] = {
        "env": os.environ | settings,
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL,
    }
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def ask(messages: list[dict[str, str]]) -> Any:
        body = json.dumps({"model": "mine", "messages": messages, "stream": False})
        return json.load(opener.open(f"http://{host}/api/chat", body.encode()))

    with subprocess.Popen([program, "serve"], **quietly) as server:
        try:
            while server.poll() is None and subprocess.call([program, "list"], **quietly) != 0:
                time.sleep(0.2)
            subprocess.check_call(
                [program, "create", "mine", "-f", export / "Modelfile"], **quietly
            )
            yield ask
        finally:
            server.terminate()


def chat(binary: Path, run: Path, lines: list[str], *options: str) -> list[dict[str, Any]]:
    command = [str(binary), "chat", str(run), "--json", *options]
    done = subprocess.run(
        command, input="\n".join(lines), capture_output=True, text=True, check=True
    )
    decoder, rest, answers = json.JSONDecoder(), done.stdout, []
    while rest := rest.lstrip():
        answer, end = decoder.raw_decode(rest)
        answers.append(answer)
        rest = rest[end:]
    return answers


def main() -> int:
    parser = argument_parser(__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("prompts", type=Path, help="records, whose first field is asked")
    parser.add_argument("--ollama", type=Path, default="ollama")
    arguments = parser.parse_args()
    rows = records(arguments.prompts)
    prompts = [" ".join(next(iter(row.values())).split()) for row in rows[:: len(rows) // 20][:20]]
    verdicts = Verdicts()

    def compare(name: str, ours: dict[str, Any], theirs: Any) -> None:
        same = theirs["message"]["content"].strip() == ours["text"].strip()
        same_prompt = theirs["prompt_eval_count"] == len(ours["prompt_ids"])
        verdicts.report(name, same and same_prompt, repr(theirs["message"]["content"]))

    with tempfile.TemporaryDirectory() as scratch:
        export = Path(scratch) / "export"
        Engine(arguments.binary)("export", arguments.run, "--format", "ollama", "--out", export)
        apart = list(itertools.chain.from_iterable((prompt, "/clear") for prompt in prompts))
        answers = chat(arguments.binary, arguments.run, apart)
        together = chat(arguments.binary, arguments.run, prompts[:3], "--system", "Be brief.")
        with ollama(arguments.ollama, export) as ask:
            for prompt, answer in zip(prompts, answers, strict=True):
                compare(prompt[:50], answer, ask([{"role": "user", "content": prompt}]))
            turns = [{"role": "system", "content": "Be brief."}]
            for prompt, answer in zip(prompts, together, strict=False):
                turns.append({"role": "user", "content": prompt})
                compare(f"a conversation of {len(turns)} messages", answer, ask(turns))
                turns.append({"role": "assistant", "content": answer["text"]})
    return int(verdicts.failed)


if __name__ == "__main__":
    sys.exit(main())
