"""Each form of axis as columns of values."""

from functools import lru_cache
from secrets import randbits

import numpy as np

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError, pointer_to
from stochstab.model.draws import sobol_sample
from stochstab.model.targets import Target
from stochstab.schema.routes.sweep import Axis, ListAxis, RangeAxis, SampleAxis, SweepRequest, TableAxis

# A seed of so many bits stays exact in any JSON reader.
_SEED_BITS = 52


def with_seeds(request: SweepRequest) -> SweepRequest:
    """Return the request with every seed that it needs."""
    unseeded = [isinstance(axis, SampleAxis) and axis.seed is None for axis in request.axes]
    if not any(unseeded) and "exponent" not in request.quantities:
        if request.seed is not None and not any(isinstance(axis, SampleAxis) for axis in request.axes):
            detail = 'Nothing in this sweep is random. Remove `seed`, or add "exponent" to `quantities`.'
            raise InvalidProblemError(detail, "/seed")
        return request
    seed = randbits(_SEED_BITS) if request.seed is None else request.seed
    axes = [
        axis.model_copy(update={"seed": seed ^ k}) if unseeded[k] else axis
        for k, axis in enumerate(request.axes)
    ]
    return request.model_copy(update={"seed": seed, "axes": axes})


def has_rows(request: SweepRequest) -> bool:
    """Return whether an axis is a table or a sample."""
    return any(isinstance(axis, TableAxis | SampleAxis) for axis in request.axes)


def length_of(axis: Axis) -> int:
    """Return the number of an axis' values or rows, without making them."""
    if isinstance(axis, TableAxis):
        return len(next(iter(axis.table.values())))
    return len(axis.values) if isinstance(axis, ListAxis) else axis.points


def width_of(axis: Axis) -> int:
    """Return the number of an axis' targets."""
    if isinstance(axis, TableAxis):
        return len(axis.table)
    return len(axis.sample) if isinstance(axis, SampleAxis) else 1


def targets_of(axis: Axis, pointer: str) -> list[Target]:
    """Return an axis' targets with their values."""
    if isinstance(axis, TableAxis):
        return [
            Target(name, pointer + pointer_to("table", name), np.array(values, dtype=np.float64))
            for name, values in axis.table.items()
        ]
    if isinstance(axis, SampleAxis):
        drawn = _drawn(axis.model_dump_json())
        return [Target(name, pointer + pointer_to("sample", name), drawn[name]) for name in axis.sample]
    values = np.array(axis.values, dtype=np.float64) if isinstance(axis, ListAxis) else _spaced(axis, pointer)
    return [Target(axis.target, f"{pointer}/target", values)]


@lru_cache(maxsize=2)
def _drawn(text: str) -> dict[str, Floats]:
    """Return a sample, which does not depend on the order in which its targets were written."""
    axis = SampleAxis.model_validate_json(text)
    assert axis.seed is not None
    names = sorted(axis.sample)
    return dict(
        zip(names, sobol_sample([axis.sample[name] for name in names], axis.points, axis.seed), strict=True)
    )


def _spaced(axis: RangeAxis, pointer: str) -> Floats:
    if axis.points == 1 and axis.start != axis.stop:
        raise InvalidProblemError("One point cannot include both ends. Use 2 or more.", f"{pointer}/points")
    for end in ("start", "stop"):
        if abs(getattr(axis, end)) > 1e300 or (axis.scale == "log" and getattr(axis, end) <= 0):
            detail = "An end must be below 1e300 in size, and above 0 on a log axis."
            raise InvalidProblemError(detail, f"{pointer}/{end}")
    return (np.geomspace if axis.scale == "log" else np.linspace)(axis.start, axis.stop, axis.points)
