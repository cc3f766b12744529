"""What a worker is told, and what each of its processes makes of that."""

import os
import sys
from dataclasses import dataclass, field
from pkgutil import resolve_name

from stochstab.runtime import Runtime
from stochstab_worker import logs
from stochstab_worker.connections.clients import passwords_in
from stochstab_worker.ledger import Ledger
from stochstab_worker.processes.runner import Runner

_NICENESS = 5


@dataclass(frozen=True)
class WorkerConfig:
    """What a worker needs to know. It is pickled to each process where processes are spawned."""

    redis_url: str = field(repr=False)
    processes: int
    runtime: Runtime
    lease_seconds: float
    max_job_seconds: float
    log_level: str
    holder: str = ""
    """The name on this worker's leases, by which they are handed back when it is stopped."""
    max_job_bytes: int = sys.maxsize
    kinds: str = "stochstab_worker.kinds:KINDS"
    """Where to import the job kinds from."""
    start_method: str = "spawn" if sys.platform == "darwin" else "fork"

    def ledger(self) -> Ledger:
        """Return a new link to the job store."""
        return Ledger(
            self.redis_url,
            lease_seconds=self.lease_seconds,
            max_job_seconds=self.max_job_seconds,
            holder=self.holder,
        )

    def start_logging(self) -> None:
        """Send this process's logs to standard error, without the passwords."""
        logs.configure(self.log_level, passwords_in(self.redis_url))

    def prepare_process(self) -> Runner:
        """Make this process one that runs steps."""
        self.start_logging()
        # Jobs yield the cores to requests that are answered at once.
        os.nice(_NICENESS)
        return Runner(self.ledger(), resolve_name(self.kinds), self.runtime, self.max_job_bytes)
