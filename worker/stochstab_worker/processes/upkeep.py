"""What a worker's main process does besides taking calls: a heartbeat, recovery, spares and reconnection."""

import logging
from contextlib import suppress
from time import monotonic
from typing import Any

from celery import bootsteps
from celery.worker import state
from celery.worker.consumer import Consumer
from redis.exceptions import RedisError

from stochstab_worker.connections.clients import cause
from stochstab_worker.health import new_worker_name
from stochstab_worker.processes.spares import Spares

log = logging.getLogger(__name__)

_BEAT_SECONDS = 1.0
_ALIVE_SECONDS = 6.0
_SETTLE_SECONDS = 1.5


class Upkeep(bootsteps.StartStopStep):  # type: ignore[misc]
    """Once a second: says this worker is alive, offers lapsed steps again, makes up for lost calls, and
    starts a spare process if a job is held up.

    It runs on the consumer's own loop, so a worker that has stopped taking calls also stops counting as
    alive.
    """

    requires = ("celery.worker.consumer.tasks:Tasks",)

    def __init__(self, consumer: Any, **options: Any) -> None:
        super().__init__(consumer, **options)
        config = consumer.app.conf.stochstab
        self._ledger = config.ledger()
        self._worker = (new_worker_name(), config.processes)
        self._spares = Spares(config, self._ledger)
        self._timer: Any = None
        self._last_beat = self._steady_since = float("-inf")

    def start(self, consumer: Any) -> None:
        self._beat(consumer)
        self._timer = consumer.timer.call_repeatedly(_BEAT_SECONDS, self._beat, (consumer,))

    def stop(self, consumer: Any) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def shutdown(self, consumer: Any) -> None:
        self.stop(consumer)
        self._spares.stop()
        with suppress(RedisError):
            self._ledger.leave(*self._worker)

    def _beat(self, consumer: Any) -> None:
        # Celery itself frees a dead process's place only every five seconds.
        consumer.pool.maintain_pool()
        # No lease could be renewed while Redis was away, so their holders get a moment before any is judged.
        steady = self._last_beat + 2 * _BEAT_SECONDS > monotonic() > self._steady_since + _SETTLE_SECONDS
        try:
            lapsed = self._ledger.tend(*self._worker, _ALIVE_SECONDS, reap=steady)
            self._spares.tend()
        except RedisError as error:
            log.warning("The heartbeat failed", extra={"cause": cause(error)})
            self._last_beat = float("-inf")
            return
        if monotonic() - self._last_beat > 2 * _BEAT_SECONDS:
            self._steady_since = monotonic()
        self._last_beat = monotonic()
        for lease in lapsed:
            job_id, step = lease.split(":")
            log.warning("A lease lapsed", extra={"job_id": job_id, "step": int(step)})


class PromptConsumer(Consumer):  # type: ignore[misc]
    """Tries Redis every second for as long as it takes. Celery's own pause grows to half a minute."""

    def ensure_connected(self, conn: Any) -> Any:
        failures = 0

        def report(error: Exception, _: float) -> None:
            nonlocal failures
            if failures % 30 == 0:
                log.warning("Waiting for Redis", extra={"cause": cause(error)})
            failures += 1

        conn = conn.ensure_connection(
            report, None, interval_start=1, interval_step=0, interval_max=1, callback=state.maybe_shutdown
        )
        self.first_connection_attempt = False
        return conn
