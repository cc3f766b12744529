"""Every kind of job, by name."""

from typing import Any

from stochstab.chunked import JobKind
from stochstab.exponent import EXPONENT
from stochstab.simulation import SIMULATION
from stochstab.sweep import SWEEP

KINDS: dict[str, JobKind[Any, Any]] = {kind.name: kind for kind in (SWEEP, SIMULATION, EXPONENT)}
