"""Results made from formulas, in shapes that real runs give too rarely or too slowly to test with."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.exponent import ExponentResult
from stochstab.schema.routes.simulation import SimulationResult

TARGETS = ("noise.sigma.S", "parameters.beta", "noise.jumps.I.rate")


def encode(result: dict[str, Any]) -> bytes:
    return json.dumps(result | {"request": {}, "version": "1.2.3"}, allow_nan=False).encode()


def sweep(
    *axes: Sequence[float],
    gain: Callable[..., Any] = lambda *values: sum(v**2 for v in values),
    exists: Callable[..., Any] = lambda *_: True,
    criteria: dict[str, float] | None = None,
    scale: str = "linear",
    targets: Sequence[str] = TARGETS,
) -> dict[str, Any]:
    """Return a sweep in which each criterion holds where the gain is below its number."""
    mesh = np.meshgrid(*(np.array(values, dtype=float) for values in axes), indexing="ij")
    present = np.broadcast_to(exists(*mesh), mesh[0].shape)
    gains = np.where(present, gain(*mesh), np.nan)
    limits = {"exact": 1} | ({"neutral": 0.5} if criteria is None else criteria)
    return {
        "axes": [
            {"target": target, "values": [float(value) for value in values], "scale": scale}
            for target, values in zip(targets, axes, strict=False)
        ],
        "exists": present.tolist(),
        "noise_gain": finite_or_none(gains),
        "holds": {name: np.where(present, gains < limit, None).tolist() for name, limit in limits.items()},
        "boundaries": None,
    }


def simulation(
    states: Sequence[str] = ("S", "I"),
    points: int = 21,
    paths: int = 20,
    keep: int = 5,
    levels: Sequence[float] = (0.05, 0.5, 0.95),
    rate: float = -1,
    start: float = 1,
    rest: float | None = 2,
    diverge_at: float = np.inf,
) -> dict[str, Any]:
    """Return geometric Brownian motions around `rest`."""
    times = np.linspace(0, 5, points)
    steps = np.random.default_rng(0).normal(0, times[1] ** 0.5, (len(states), paths, points))
    steps[..., 0] = 0
    offsets = start * np.exp(rate * times + 0.5 * steps.cumsum(axis=2))
    offsets[..., times >= diverge_at] = np.nan
    values, squares = (rest or 0) + offsets, (offsets**2).sum(axis=0)

    def by_state(series: Any) -> dict[str, Any]:
        return dict(zip(states, finite_or_none(series), strict=True))

    return SimulationResult(
        states=list(states),
        equilibrium=None if rest is None else {"label": None, "state": dict.fromkeys(states, rest)},
        times=times.tolist(),
        mean=by_state(values.mean(axis=1)),
        std=by_state(values.std(axis=1)),
        quantiles={str(level): by_state(np.quantile(values, level, axis=1)) for level in levels},
        sample_paths=by_state(values[:, :keep]),
        mean_square_deviation=None if rest is None else finite_or_none(squares.mean(axis=0)),
        mean_square_deviation_error=None
        if rest is None
        else finite_or_none(squares.std(axis=0) / paths**0.5),
        tolerance=None,
        converged=None,
        stayed_within=None,
        paths=paths,
        negative_paths=0,
        diverged_paths=paths * (diverge_at <= 5),
        seed=0,
        warnings=[],
    ).model_dump()


def exponent(value: float = -0.3, spread: float = 0.1, points: int = 20, **changes: Any) -> dict[str, Any]:
    """Return an estimate that settles on `value`."""
    times = np.linspace(10, 100, points)
    width = spread * (10 / times) ** 0.5
    running = value + width * np.cos(times) / 2
    series = {"times": times, "exponent": running, "low": running - width, "high": running + width}
    fields = {
        "states": ["x"],
        "equilibrium": {"label": None, "state": {"x": 0}},
        "exponent": finite_or_none(value),
        "low": finite_or_none(value - spread / 2),
        "high": finite_or_none(value + spread / 2),
        "almost_sure": "stable",
        "running": {name: finite_or_none(values) for name, values in series.items()},
        "t_end": 100,
        "dt": 0.1,
        "paths": 2,
        "seed": 0,
        "warnings": [],
    }
    return ExponentResult(**fields | changes).model_dump()


_UNIT = np.linspace(0, 1.2, 13)
_DECADES = np.geomspace(1e-4, 10, 11)

AWKWARD: dict[str, tuple[str, Callable[[], dict[str, Any]]]] = {
    "one cell": ("sweep", lambda: sweep([0], [0.5], [0.1])),
    "one row": ("sweep", lambda: sweep([0.5], _UNIT)),
    "repeated value": ("sweep", lambda: sweep([0.5, 0.5], scale="log")),
    "line with gaps": (
        "sweep",
        lambda: sweep(_UNIT, gain=lambda x: np.where(x > 1.05, np.nan, 2 * x), exists=lambda x: x > 0.15),
    ),
    "line of nothing": ("sweep", lambda: sweep(_UNIT, exists=lambda _: False)),
    "line of no noise": ("sweep", lambda: sweep(_DECADES, gain=lambda x: 0 * x, scale="log")),
    "log line": ("sweep", lambda: sweep(_DECADES, scale="log")),
    "extreme line": ("sweep", lambda: sweep([-1e308, 0, 1e-320, 1e308], gain=np.abs)),
    "log plane": ("sweep", lambda: sweep(_DECADES, np.geomspace(0.3, 1.5, 9), scale="log")),
    "extreme plane": ("sweep", lambda: sweep([1e-320, 1e308], [1, 1 + 1e-15], gain=np.minimum, scale="log")),
    "nothing stable": ("sweep", lambda: sweep(_UNIT + 2, _UNIT)),
    "all stable": ("sweep", lambda: sweep(_UNIT / 9, _UNIT / 9)),
    "nothing exists": ("sweep", lambda: sweep(_UNIT, _UNIT, exists=lambda *_: False)),
    "no answer": (
        "sweep",
        lambda: sweep([0, 1], [0, 1]) | {"holds": {"exact": [[True, None], [None, False]]}},
    ),
    "five slices": ("sweep", lambda: sweep(_UNIT, _UNIT, _UNIT[::3], exists=lambda x, y, z: y > z / 2)),
    "all diverged": ("simulation", lambda: simulation(diverge_at=0.1)),
    "nothing finite": ("simulation", lambda: simulation(["x"], diverge_at=0)),
    "explosion": ("simulation", lambda: simulation(rate=30, diverge_at=4.5)),
    "negative explosion": ("simulation", lambda: simulation(["x"], rate=5, start=-1, rest=None)),
    "at rest": ("simulation", lambda: simulation(["x"], start=0, rest=0)),
    "underflow": ("simulation", lambda: simulation(["x"], rate=-150, rest=0)),
    "bare": ("simulation", lambda: simulation(["x"], points=2, keep=0, levels=(), rest=None)),
    "one path": ("simulation", lambda: simulation(["x"], paths=1, levels=[0.9])),
    "every percentile": ("simulation", lambda: simulation(["x"], levels=np.arange(101) / 100)),
    "minus infinity": ("exponent", lambda: exponent(-np.inf)),
    "unbounded below": ("exponent", lambda: exponent(low=None)),
    "exactly zero": ("exponent", lambda: exponent(0, 0, points=1, almost_sure="undecided")),
}
