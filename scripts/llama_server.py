"""Runs llama.cpp's server on the loopback interface."""

import json
import os
import socket
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

Post = Callable[[str, dict[str, Any]], Any]


@contextmanager
def server(program: Path, *options: object) -> Iterator[Post]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def post(path: str, body: dict[str, Any]) -> Any:
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}{path}",
            json.dumps(body).encode(),
            {"Content-Type": "application/json"},
        )
        return json.load(opener.open(request))

    command = [program, "--host", "127.0.0.1", "--port", port, "--jinja", *options]
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(list(map(str, command)), stdout=log, stderr=log) as process,
    ):
        try:
            while True:
                try:
                    post("/tokenize", {"content": ""})
                    break
                except OSError:
                    if process.poll() is not None:
                        raise RuntimeError(
                            os.pread(log.fileno(), 10**6, 0).decode(errors="replace")[-2000:]
                        ) from None
                    time.sleep(0.1)
            yield post
        finally:
            process.kill()
