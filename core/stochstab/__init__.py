"""Does an equilibrium survive noise, jumps and delays?

The names in `__all__` are the public API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from stochstab.errors import InvalidProblemError, StochstabError

__all__ = [
    "InvalidProblemError",
    "StochstabError",
    "assess_outbreak",
    "assess_stability",
    "check_certificate",
    "estimate_exponent",
    "estimate_fluctuations",
    "find_equilibria",
    "find_margins",
    "find_passage",
    "import_sbml",
    "linearize",
    "run_simulation",
    "run_sweep",
]

if TYPE_CHECKING:
    from stochstab.library import (
        assess_outbreak,
        assess_stability,
        check_certificate,
        estimate_exponent,
        estimate_fluctuations,
        find_equilibria,
        find_margins,
        find_passage,
        import_sbml,
        linearize,
        run_simulation,
        run_sweep,
    )

    __version__: str
else:
    # These load on first use, so that the command line can start without NumPy.
    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("stochstab")
        if name in __all__:
            return getattr(import_module("stochstab.library"), name)
        raise AttributeError(f"module 'stochstab' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
