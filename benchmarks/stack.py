"""Starts a real `stochstab serve` on a free loopback port, for benchmarks and tests."""

import json
import os
import re
import select
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

COMMAND = (sys.executable, "-m", "stochstab_service")

_START_SECONDS = 180


@dataclass(frozen=True)
class Stack:
    """A running `stochstab serve`."""

    url: str
    process: subprocess.Popen[str]
    data_dir: Path
    log_file: Path

    def log(self) -> list[dict[str, Any]]:
        """Return what has been logged so far."""
        lines = self.log_file.read_text("utf-8").splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("\n")]

    def pid(self, role: str) -> int:
        """Return the id of the latest `api`, `worker` or `valkey` process."""
        children = [line for line in self.log() if line.get("role") == role and "child_pid" in line]
        return int(children[-1]["child_pid"])

    @property
    def redis_url(self) -> str:
        """The URL of the embedded Valkey."""
        return str(next(line["redis_url"] for line in self.log() if "redis_url" in line))


def environment(settings: Mapping[str, object] | None = None) -> dict[str, str]:
    """Return this process's environment with `settings`, by lower-case name, as its only stochstab ones."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("STOCHSTAB_")}
    return inherited | {f"STOCHSTAB_{name.upper()}": str(value) for name, value in (settings or {}).items()}


@contextmanager
def serving(
    workers: int = 2,
    settings: Mapping[str, object] | None = None,
    data_dir: Path | None = None,
    arguments: Sequence[str] = (),
) -> Iterator[Stack]:
    """Yield a server that is ready for work, and stop it afterwards. Its data is temporary by default."""
    with TemporaryDirectory(prefix="stochstab-") as scratch:
        data_dir, log_file = data_dir or Path(scratch), Path(scratch) / "log"
        chosen = {"port": 0, "workers": workers, "data_dir": data_dir, **(settings or {})}
        with (
            log_file.open("a") as log,
            subprocess.Popen(
                [*COMMAND, "serve", *arguments],
                env=environment(chosen),
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            ) as process,
        ):
            try:
                assert process.stdout is not None
                spoke = select.select([process.stdout], [], [], _START_SECONDS)[0]
                found = re.search(r"http://\S+", process.stdout.readline() if spoke else "")
                if found is None:
                    raise RuntimeError(f"stochstab serve did not start:\n{log_file.read_text('utf-8')}")
                yield Stack(found[0], process, data_dir, log_file)
            finally:
                process.terminate()
                try:
                    process.wait(30)
                except subprocess.TimeoutExpired:
                    process.kill()
