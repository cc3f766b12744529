"""R₀ in any environment."""

from stochstab.environments.kinds import kind_of
from stochstab.equilibria import reproduction_number
from stochstab.model.setup import Setup
from stochstab.moments.periodic.reproduction import periodic_reproduction_number


def reproduction_number_in(setup: Setup) -> tuple[float | None, list[str]]:
    """Return R₀ of a problem that has been `classified`, and what was assumed or why it is undefined."""
    kind = kind_of(setup.model)
    if kind == "regimes" and setup.model.infected:
        return None, [
            "R₀ is undefined under regimes. /v1/exponents with `invaders` says whether infection dies out."
        ]
    return periodic_reproduction_number(setup) if kind == "periodic" else reproduction_number(setup)
