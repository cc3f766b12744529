"""A model's text as a Python function, and its path by SciPy's LSODA. Nothing here imports the product."""

import math
import re
from bisect import bisect_right
from itertools import pairwise

import numpy as np
from scipy.integrate import odeint

# A switch in a state is smoothed over this share of its level, or of the largest state if the level is 0.
# The limit is Filippov's solution.
_RAMP, _RAMP_AT_ZERO = 1e-5, 1e-10
_KNOTS_A_LAG = 64


def drift_of(model):
    """Return f(x, t, past, when). `past(i, t)` is state i earlier on, and set switches read `when`."""
    states = model.states

    def python(text):
        text = re.sub(r"(\w+)\(t - tau\)", lambda m: f"past({states.index(m[1])}, t - tau)", text)
        text = re.sub(r"\(t ([<>])", r"(when \1", text).replace(
            "sin(2*pi*t/period) >", "sin(2*pi*when/period) >"
        )
        text = re.sub(r"\((\w+) > level\)", rf"(1 + tanh((\1/level - 1)/{_RAMP}))/2", text)
        width = _RAMP_AT_ZERO * max(model.initial.values())
        return re.sub(r"\((\w+) > 0\)", rf"\1/(abs(\1) + {width})", text).replace("^", "**")

    source = (
        f"def f(_x, t, past=None, when=0.0):\n {', '.join(states)}, = _x.tolist()\n"
        f" return [{', '.join(map(python, model.equations.values()))}]"
    )
    names = {name: getattr(math, name) for name in ("sin", "cos", "tanh", "pi")} | model.parameters
    exec(source, names)
    return names["f"]


class _Past:
    """A constant history, and then cubic pieces through the values and slopes that are added."""

    def __init__(self, start):
        self.start, self.times, self.values, self.slopes = start, [], [], []

    def __call__(self, i, time):
        if time <= 0 or not self.times:
            return self.start[i]
        k = min(bisect_right(self.times, time), len(self.times) - 1)
        length = self.times[k] - self.times[k - 1]
        s, a, b = (time - self.times[k - 1]) / length, self.values[k - 1][i], self.values[k][i]
        bend = (1 - s) * (length * self.slopes[k - 1][i] - b + a) - s * (length * self.slopes[k][i] - b + a)
        return a + s * (b - a) + s * (1 - s) * bend


def path(model, times, rtol=1e-10):
    """Return the states (times, states). Errors are relative, however small a positive state gets."""
    f, x, t_end = drift_of(model), np.array([*model.initial.values()], float), times[-1]
    lag, past = model.parameters.get("tau"), _Past(x.tolist())
    cuts = [np.arange(first, t_end, min(spacing, t_end)) for first, spacing in model.switches]
    edges = np.unique(np.concatenate([[0, t_end], *cuts, np.arange(0, t_end, lag or t_end)]))
    scale = abs(x).max()
    is_bounded = model.written or model.family == "enzyme"
    atol = np.full(len(x), 1e-5 * rtol * scale if is_bounded else 1e-280)
    if "runs out" in model.features:
        atol[0] = 1e-4 * _RAMP_AT_ZERO * scale
    found = np.tile(x, (len(times), 1))
    for start, end in pairwise(edges):
        if end - start < 1e-12 * t_end:
            continue
        wanted = (times > start + 1e-13 * t_end) & (times <= end + 1e-12 * t_end)
        knots = np.linspace(start, end, _KNOTS_A_LAG + 1 if lag else 2)
        at = np.union1d(knots, np.minimum(times[wanted], end))
        args, first = (past, (start + end) / 2), 1e-12 * (end - start)
        values = odeint(f, x, at, args, rtol=rtol, atol=atol, tcrit=[end], h0=first, mxstep=10**6)
        found[wanted], x = values[np.searchsorted(at, np.minimum(times[wanted], end))], values[-1]
        if lag:
            own = values[np.searchsorted(at, knots)][bool(past.times) :]
            knots = knots[bool(past.times) :].tolist()
            past.slopes += [f(value, time, *args) for value, time in zip(own, knots, strict=True)]
            past.values += own.tolist()
            past.times += knots
    return found
