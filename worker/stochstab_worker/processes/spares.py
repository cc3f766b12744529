"""Spare processes, by which small jobs pass steps that cannot pause.

A step may overrun its turn by hours: a verdict, one cell of a sweep or a merge is one computation. When all
of a worker's processes are held so and a job is waiting, the worker starts one more, and the kernel shares
the cores among them. A spare ends when no job is held up.

Spares are few, since each takes memory. The last is therefore kept for short steps: one that overruns there
is ended when another job is held up, and waits for some other process. That happens to a job at most once.
"""

import logging
import os
import signal
from functools import partial
from pkgutil import resolve_name
from time import monotonic
from typing import Any

import billiard

from stochstab_worker.ledger import Ledger
from stochstab_worker.processes.config import WorkerConfig
from stochstab_worker.processes.runner import revisions_of

log = logging.getLogger(__name__)

MOST_SPARES = 4
# Each long job takes seconds to show itself, and the jobs that came just after one are often its like. So a
# spare begins with the newest. After so many seconds it goes by turn, so that none is passed for ever.
_NEWEST_FIRST_SECONDS = 3.0


class Spares:
    """The spare processes of one worker, looked after by its main process."""

    def __init__(self, config: WorkerConfig, ledger: Ledger) -> None:
        self._config, self._ledger = config, ledger
        self._revisions = revisions_of(resolve_name(config.kinds))
        self._running: list[Any] = []

    def tend(self) -> None:
        """Start a spare if a job is held up. Call it every second. It raises `RedisError` in an outage."""
        self._running = [process for process in self._running if process.is_alive()]
        takes_long = len(self._running) < MOST_SPARES - 1
        processes = self._config.processes + len(self._running)
        if not self._ledger.is_held_up(self._revisions, processes, takes_long=takes_long):
            return
        if len(self._running) == MOST_SPARES:
            log.info("A long step makes way for another job")
            self._ledger.make_way(_end(self._running.pop()))
        context = billiard.get_context(self._config.start_method)
        process = context.Process(target=_serve, args=(self._config, takes_long), daemon=True)
        try:
            process.start()
        except OSError as error:
            log.warning("A spare process did not start", extra={"cause": str(error)})
        else:
            log.info("A spare process started", extra={"child_pid": process.pid})
            self._running.append(process)

    def stop(self) -> None:
        """End them all. Their steps are handed back with the worker's others."""
        while self._running:
            _end(self._running.pop())


def _end(process: Any) -> int:
    """End a process, whatever it is doing, and return its id."""
    if process.is_alive():
        os.kill(process.pid, signal.SIGKILL)
    process.join()
    return int(process.pid)


def _serve(config: WorkerConfig, takes_long: bool) -> None:
    # A forked process has the handlers of Celery's main one.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    runner, began = config.prepare_process(), monotonic()
    claim = partial(Ledger.claim_held_up, processes=config.processes, takes_long=takes_long)
    while runner.run_next_step(partial(claim, newest_first=monotonic() - began < _NEWEST_FIRST_SECONDS)):
        pass
