"""Keeps a step's lease while it runs, and stops the step when it is unwanted or takes too much memory."""

import logging
import os
import signal
from contextlib import suppress
from threading import Event, Thread
from time import monotonic
from typing import Self

import psutil
from redis.exceptions import RedisError

from stochstab.errors import LimitExceededError
from stochstab_worker.ledger import Ledger, NotWanted, Step

log = logging.getLogger(__name__)

_BEAT_SECONDS = 0.4
_GRACE_SECONDS = 1.2
_FROZEN_LEASES = 12


class Lease:
    """A context in which a step runs. It belongs in a process of its own, which it may end.

    An unwanted step is stopped at its next checkpoint. If none comes, the process exits and Celery starts
    another. Native code that holds the interpreter's lock silences even that, so an alarm, which each beat
    puts off, has the kernel end the process.
    """

    def __init__(self, ledger: Ledger, step: Step, max_bytes: int) -> None:
        self._ledger = ledger
        self._step = step
        self._max_bytes = max_bytes
        self._left = Event()
        self._unwanted = False
        self._counted = 0.0
        self._last_beat = monotonic()
        self._keeper = Thread(target=self._keep, name="lease", daemon=True)

    def __enter__(self) -> Self:
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        self._put_off_alarm()
        self._keeper.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._left.set()
        self._keeper.join()
        signal.setitimer(signal.ITIMER_REAL, 0)

    @property
    def seconds(self) -> float:
        """How long the step has run. Of an outage, no more than one lease's length counts."""
        return self._counted + min(monotonic() - self._last_beat, self._ledger.lease_seconds)

    def interrupt(self) -> None:
        """Raise `NotWanted` if the step should stop."""
        if self._unwanted:
            raise NotWanted

    def _keep(self) -> None:
        beat = min(_BEAT_SECONDS, self._ledger.lease_seconds / 4)
        while not (self._unwanted or self._left.wait(beat)):
            self._put_off_alarm()
            self._check_memory()
            try:
                self._unwanted = not self._ledger.renew(self._step, self.seconds)
            except RedisError:
                continue
            self._counted, self._last_beat = self.seconds, monotonic()
        if not self._left.wait(_GRACE_SECONDS):
            log.warning("Ending a process that did not stop", extra={"job_id": self._step.job_id})
            os._exit(1)

    def _check_memory(self) -> None:
        if psutil.Process().memory_info().rss <= self._max_bytes:
            return
        log.warning("Ending a process that took too much memory", extra={"job_id": self._step.job_id})
        error = LimitExceededError(
            f"The job needs more memory than the limit max_job_bytes, which is {self._max_bytes:,}. Make it "
            "smaller, and look for a number of extreme size, such as a lag or a period."
        )
        # If Redis is away, the lease lapses instead.
        with suppress(RedisError):
            self._ledger.refuse(self._step, error, insist=False)
        os._exit(1)

    def _put_off_alarm(self) -> None:
        signal.setitimer(signal.ITIMER_REAL, _FROZEN_LEASES * self._ledger.lease_seconds)
