"""When the embedded Valkey rewrites its file, which is how deleted jobs give their space back."""

import logging
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

from redis import Redis
from redis.exceptions import ResponseError

log = logging.getLogger(__name__)

# The pause after a rewrite that failed doubles from the first of these to the second.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 5.0, 300.0


class Rewriter:
    """Starts the rewrites of one Valkey. `reserve` is the scale of what counts as little, in bytes."""

    def __init__(self, folder: Path, redis: Redis, reserve: int) -> None:
        self._folder, self._redis, self._reserve = folder, redis, reserve
        self._peak_data = self._peak_before = 0
        self._is_under_way = False
        self._pause = self._next_try = 0.0

    def bytes_written(self) -> int:
        """Return the size of the file that a rewrite is writing."""
        total = 0
        for file in self._folder.glob("temp-*"):
            with suppress(FileNotFoundError):
                total += file.stat().st_size
        return total

    def tend(self, about: dict[str, Any], free_bytes: int, *, is_tight: bool) -> None:
        """Start a rewrite if it is worthwhile and fits. `about` is what Valkey's INFO gives."""
        if (
            about["aof_rewrite_in_progress"]
            or about["aof_rewrite_scheduled"]
            or about["rdb_bgsave_in_progress"]
        ):
            return
        if self._is_under_way:
            self._note_outcome(about["aof_last_bgrewrite_status"] == "ok")
        data = about["used_memory_dataset"]
        # A rewritten file is compressed, so its size alone would not show that jobs have been deleted since.
        self._peak_data = max(self._peak_data, data)
        dead = max(about["aof_current_size"], self._peak_data) - data
        # Rewriting when half is dead at most doubles what is written. A tight disk is worth more effort.
        worthwhile = max(data, self._reserve) // 10 if is_tight else max(data, self._reserve // 4)
        if dead > worthwhile and free_bytes > data and monotonic() >= self._next_try:
            self._is_under_way, self._peak_before, self._peak_data = True, self._peak_data, data
            try:
                if self._pause:
                    self._try_to_fork()
                self._redis.bgrewriteaof()
            except ResponseError:
                self._note_outcome(False)

    def _try_to_fork(self) -> None:
        """Raise `ResponseError` if Valkey cannot fork.

        For a rewrite, Valkey opens a new file to append to before it forks, and keeps that if the fork fails.
        A snapshot's fork leaves nothing, and the snapshot is called off.
        """
        self._redis.execute_command("BGSAVE")
        with suppress(ResponseError):
            self._redis.execute_command("BGSAVE", "CANCEL")

    def _note_outcome(self, has_succeeded: bool) -> None:
        self._is_under_way = False
        # A snapshot of little data can be written before it is called off.
        (self._folder / "dump.rdb").unlink(missing_ok=True)
        if has_succeeded:
            self._pause = 0.0
            return
        self._pause = min(max(2 * self._pause, _FIRST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
        self._next_try, self._peak_data = monotonic() + self._pause, self._peak_before
        log.error(
            "The job store's file could not be rewritten, so deleted jobs keep their space. Valkey needs "
            "memory to fork, and vm.overcommit_memory = 1",
            extra={"see": str(self._folder / "valkey.log"), "retry_seconds": self._pause},
        )
