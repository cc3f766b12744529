"""Drawing the seed of a request that gives none."""

from secrets import randbits

from stochstab.schema.routes.exponent import ExponentRequest
from stochstab.schema.routes.simulation import SimulationRequest


def with_seed[Seeded: (SimulationRequest, ExponentRequest)](request: Seeded) -> Seeded:
    """Return the request with a seed. A drawn one has 53 bits, so that any JSON reader keeps it exact."""
    return request if request.seed is not None else request.model_copy(update={"seed": randbits(53)})
