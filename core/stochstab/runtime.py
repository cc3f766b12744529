"""What the caller decides for a computation: its limits, its LMI solver and when it must stop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from math import inf
from time import monotonic
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from stochstab.errors import LimitExceededError

type Solver = Literal["clarabel", "scs"]


class Limits(BaseModel):
    """Bounds on the size of a problem. The service reads each from `STOCHSTAB_<NAME>`."""

    model_config = ConfigDict(frozen=True)

    max_states: int = Field(1024, gt=0, description="states in a model")
    max_names: int = Field(20_000, gt=0, description="parameters, definitions and reactions in a model")
    max_expression_length: int = Field(20_000, gt=0, description="characters in one expression")
    max_expression_depth: int = Field(100, gt=0, description="nested brackets in one expression")
    max_model_length: int = Field(1_000_000, gt=0, description="characters in all expressions of a problem")
    max_lags: int = Field(64, gt=0, description="delay kernels and mixture lags in a problem")
    max_channels: int = Field(2048, gt=0, description="noise channels")
    max_lmi_states: int = Field(12, gt=0, description="states in an LMI that needs a solver")
    max_cells: int = Field(4_000_000, gt=0, description="cells in a sweep")
    max_chain_states: int = Field(1_200_000, gt=0, description="states of the chain behind a passage")
    max_path_steps: int = Field(10**12, gt=0, description="paths times steps in a job")
    max_steps: int = Field(10**8, gt=0, description="steps along one path")
    max_history_bytes: int = Field(256 * 2**20, gt=0, description="bytes of delay history in a worker")
    max_result_values: int = Field(20_000_000, gt=0, description="numbers in a result")


@dataclass(frozen=True)
class Runtime:
    """The conditions that a computation runs under.

    `deadline` is a `time.monotonic` reading. `interrupt` is called at every checkpoint and stops the
    computation by raising.
    """

    limits: Limits = field(default_factory=Limits)
    solver: Solver = "clarabel"
    deadline: float = inf
    interrupt: Callable[[], None] | None = None


_DEFAULT = Runtime()
_current: ContextVar[Runtime] = ContextVar("stochstab_runtime")


def current() -> Runtime:
    """Return the runtime in force."""
    return _current.get(_DEFAULT)


@contextmanager
def using(runtime: Runtime) -> Iterator[None]:
    """Put `runtime` in force for a block."""
    token = _current.set(runtime)
    try:
        yield
    finally:
        _current.reset(token)


def seconds_left() -> float:
    """Return the time until the deadline, which may be infinite."""
    return current().deadline - monotonic()


def checkpoint() -> None:
    """Stop here if the caller has asked to, or time is up. Long loops call this several times a second."""
    runtime = current()
    if runtime.interrupt is not None:
        runtime.interrupt()
    if monotonic() > runtime.deadline:
        raise LimitExceededError(
            "The computation ran past its time budget. Use a smaller model, fewer criteria, "
            "or an equilibrium given by `near`."
        )


def enforce(limit: str, amount: float, pointer: str, mend: str) -> None:
    """Refuse the request when `amount` is past the field of `Limits` named `limit`."""
    allowed = getattr(current().limits, limit)
    if not amount <= allowed:
        asked = f"{int(amount):,}" if amount < 1e15 else f"{min(amount, 1e308):.3g}"
        raise LimitExceededError(
            f"This needs {asked} {Limits.model_fields[limit].description}, and the limit {limit} is "
            f"{allowed:,}. {mend}",
            pointer,
        )
