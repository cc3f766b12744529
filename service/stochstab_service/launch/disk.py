"""Keeps the embedded Valkey from filling its disk, and gives back the space of deleted jobs.

Valkey appends every change to a file, and exits when it cannot. Even deleting a job takes space, and frees
none until the file is rewritten, which takes as much space as the data that remains. So workers write only
what leaves room for a rewrite, new jobs are refused well before that, and a reserve is kept for when another
program fills the disk.
"""

import logging
import os
import shutil
from contextlib import suppress
from math import inf
from pathlib import Path
from time import monotonic

from redis.exceptions import RedisError

from stochstab_service.launch.rewriting import Rewriter
from stochstab_worker import scripts
from stochstab_worker.connections.clients import connect

log = logging.getLogger(__name__)

# Enough for the deletion of ten thousand jobs, but no more than an eighth of a small disk.
_RESERVE_BYTES, _RESERVE_SHARE = 16 * 2**20, 1 / 8
# Workers cannot write this much between two looks, so with more to spare they need no allowance.
_AMPLE_BYTES = 2**30
_LOOK_SECONDS = 1.0
# A byte that is written takes one on the disk, and as many in a rewrite as it takes in memory, where the
# allocator rounds it up by as much as a quarter.
_SPACE_A_BYTE = 2.25
# The parts and the result of the largest job that the default limits allow.
_LARGEST_JOB_BYTES = 2**29
# How long to leave a complaint before repeating it.
_REPEAT_SECONDS = 60


class Disk:
    """The disk under one Valkey's folder."""

    def __init__(self, folder: Path, url: str) -> None:
        self._folder, self._file = folder, folder / "reserve"
        self._reserve = min(_RESERVE_BYTES, int(_RESERVE_SHARE * shutil.disk_usage(folder).total))
        self._redis = connect(url, seconds=0.5)
        self._script = self._redis.register_script(scripts.STEPS)
        self._rewriter = Rewriter(folder, self._redis, self._reserve)
        self._next_look = 0.0
        self._complained: dict[str, float] = {}

    def close(self) -> None:
        """Close the connection to Valkey."""
        self._redis.close()

    def make_room_to_start(self) -> bool:
        """Return whether Valkey has room to start, drawing on the reserve if need be."""
        self._next_look = 0
        # A rewrite that was cut short leaves its file behind.
        for leftover in self._folder.glob("temp-*"):
            leftover.unlink(missing_ok=True)
        if not self._make_room():
            self._complain(
                "The disk is full, so the job store cannot start. Its jobs are safe. Free some space"
            )
            return False
        return True

    def tend(self) -> None:
        """Look after a running Valkey. Call it often."""
        if monotonic() >= self._next_look:
            with suppress(RedisError, OSError):
                self._look()
                self._next_look = monotonic() + _LOOK_SECONDS

    def _make_room(self) -> bool:
        """Draw only a little, since workers may take it before Valkey has been told that the disk is full."""
        wanted = self._reserve // 8
        if self._free() < wanted:
            self._resize_reserve(self._reserved() - wanted)
        return self._free() >= wanted // 2

    def _look(self) -> None:
        about = self._redis.info("memory", "persistence")
        if about["loading"]:
            return
        data = about["used_memory_dataset"]
        # A rewrite that is under way has taken some of its room already.
        usable = self._free() + self._reserved() + self._rewriter.bytes_written()
        # Workers leave the reserve alone, and half as much again, so that it need not be drawn on.
        room = int((usable - 3 * self._reserve // 2 - data) / _SPACE_A_BYTE)
        # From here on the oldest job goes on alone, so it has at least as much room as all others have taken.
        needed = min(data, _LARGEST_JOB_BYTES) + self._reserve // 4
        if tight := room < needed:
            self._complain(
                "The disk is nearly full, so new jobs are refused. Delete jobs, or free some space"
            )
            self._make_room()
        self._script(args=("note_disk", room, needed) if room < needed + _AMPLE_BYTES else ("note_disk",))
        self._resize_reserve(self._reserve if usable > data + self._reserve else 0)
        self._rewriter.tend(about, self._free(), is_tight=tight)

    def _free(self) -> int:
        return shutil.disk_usage(self._folder).free

    def _reserved(self) -> int:
        return self._file.stat().st_size if self._file.exists() else 0

    def _resize_reserve(self, size: int) -> None:
        with suppress(OSError), self._file.open("ab") as file:
            if size < file.tell():
                file.truncate(max(size, 0))
            elif size > file.tell():
                # Random bytes take their space on a file system that compresses, too.
                file.write(os.urandom(size - file.tell()))

    def _complain(self, message: str) -> None:
        if monotonic() >= self._complained.get(message, -inf) + _REPEAT_SECONDS:
            log.error(message, extra={"folder": str(self._folder), "free_bytes": self._free()})
            self._complained[message] = monotonic()
