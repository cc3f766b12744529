"""Events drawn at random for an ordinary model, and its path by SciPy with SciPy's own event location.

Nothing here imports the product.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from tests.differential import reference
from tests.differential.models import between, one_of

_MOST_EVENTS = 300


@dataclass(frozen=True)
class Event:
    """`target` becomes keep·target + add, `delay` after each of `times` or each crossing.

    A `crossing` is a state, a level, and 1 for upwards or −1 for downwards. `timing` is how the request
    says so.
    """

    timing: dict
    target: str
    keep: float
    add: float = 0.0
    times: tuple = ()
    crossing: tuple | None = None
    delay: float = 0.0
    once: bool = False
    stop: bool = False

    def spec(self, name):
        """Return the request's event, and the parameters that it reads."""
        numbers = {f"{name}_keep": self.keep, f"{name}_add": self.add}
        fields = self.timing | {"set": {self.target: f"{name}_keep*{self.target} + {name}_add"}}
        if self.crossing:
            state, numbers[f"{name}_level"], side = self.crossing
            fields |= {"when": f"{state} {'><'[side < 0]} {name}_level", "at_start": False}
        return fields | {"delay": self.delay, "once": self.once, "stop": self.stop}, numbers


def draw(rng, model, t_end):
    """Return the name of a kind of events, and some. Levels lie where the path without them goes."""
    free = reference.path(model, np.linspace(0, t_end, 200), 1e-6)
    i = rng.integers(len(model.states))
    state, low, high = model.states[i], float(free[:, i].min()), float(free[:, i].max())
    level, width = low + rng.uniform(0.3, 0.9) * (high - low), rng.uniform(0.05, 0.25) * (high - low)
    rate = one_of(rng, *(p for p in ("beta", "k", "r", "c", "v", "a", "d") if p in model.parameters), state)
    delay = one_of(rng, 0.0, 0.0, model.time_scale * between(rng, 0.1, 3))
    first, every = t_end * rng.uniform(0.01, 0.3), t_end * rng.uniform(0.03, 0.3)
    kinds = ["campaigns", "doses", "steps"]
    # A state that hardly moves has no level that it surely crosses.
    kinds += ["culls", "hysteresis", "once", "stop"] * bool(high - low > 0.05 * max(abs(low), abs(high)))
    upwards, keep = (state, level, 1), between(rng, 0.3, 0.95)
    match kind := one_of(rng, *kinds):
        case "campaigns" | "doses":
            until = one_of(rng, None, t_end * rng.uniform(0.5, 0.9))
            times = tuple(np.arange(first, until or t_end, every))
            change = (keep, 0.0) if kind == "campaigns" else (1.0, abs(high) * between(rng, 0.05, 0.5))
            return kind, [
                Event({"at": first, "every": every, "until": until}, state, *change, times, delay=delay)
            ]
        case "steps":
            times = (first, first + every)
            return kind, [Event({"at": list(times)}, rate, keep, times=times, delay=delay)]
        case "culls":
            return kind, [Event({}, state, keep, (1 - keep) * low, crossing=upwards, delay=delay)]
        case "hysteresis" if rate != state:
            value, downwards = model.parameters[rate], (state, level - width, -1)
            return kind, [
                Event({}, rate, 0.0, keep * value, crossing=upwards, delay=delay),
                Event({}, rate, 0.0, value, crossing=downwards, delay=delay),
            ]
    crossing = (state, level, 1 if free[0, i] < level else -1)
    return kind, [Event({}, rate, keep, crossing=crossing, delay=delay, once=True, stop=kind == "stop")]


def path(model, events, times, rtol=1e-10):
    """Return the states (times, states), and the times at which each event took effect.

    The states are None if there are too many events.
    """
    f, x, now = reference.drift_of(model), np.array([*model.initial.values()], float), times[0]
    atol = (abs(x).max() or 1) * (1e-5 * rtol if model.written or model.family == "enzyme" else 1e-40)
    due = [(t + e.delay, k) for k, e in enumerate(events) for t in e.times if t >= now]
    happened, spent, found = [[] for _ in events], set(), np.empty((len(times), len(x)))

    def gap(event, x):
        state, level, side = event.crossing
        return side * (x[model.states.index(state)] - level)

    def trigger(k):
        due.append((now + events[k].delay, k))
        spent.update([k] * events[k].once)

    holds = {k: gap(e, x) > 0 for k, e in enumerate(events) if e.crossing}
    while now < times[-1]:
        watched = [k for k in holds if k not in spent]
        # A path that is on a level must leave it by a hair before it counts as having gone back.
        hairs = [(2 * holds[k] - 1) * 1e-9 * abs(events[k].crossing[1]) for k in watched]
        functions = [
            lambda s, x, k=k, hair=hair: gap(events[k], x) + hair
            for k, hair in zip(watched, hairs, strict=True)
        ]
        for k, function in zip(watched, functions, strict=True):
            function.terminal, function.direction = True, -1 if holds[k] else 1
        end = min([times[-1], *(t for t, _ in due)])
        if end > now:
            options = {
                "first_step": 1e-12 * (end - now),
                "max_step": 10 * model.time_scale,
                "dense_output": True,
            }
            run = solve_ivp(
                lambda s, x, now=now: f(x, now + s),
                (0, end - now),
                x,
                "LSODA",
                rtol=rtol,
                atol=atol,
                events=functions,
                **options,
            )
            assert run.success, run.message
            end = now + run.t[-1] if run.status else end
            if (wanted := (times >= now) & (times <= end)).any():
                found[wanted] = run.sol(times[wanted] - now).T
            now, x = end, run.y[:, -1].copy()
            for k in (k for k, own in zip(watched, run.t_events, strict=True) if len(own)):
                holds[k] = not holds[k]
                if holds[k]:
                    trigger(k)
        while due and min(due)[0] <= now:
            due.remove(entry := min(due))
            event, before = events[entry[1]], x.copy()
            happened[entry[1]].append(now)
            if event.target in model.states:
                i = model.states.index(event.target)
                x[i] = event.keep * x[i] + event.add
            else:
                f.__globals__[event.target] = event.keep * f.__globals__[event.target] + event.add
            if event.stop:
                found[times >= now] = x
                return found, happened
            for k in (k for k in watched if gap(events[k], x) != gap(events[k], before)):
                holds[k], held = gap(events[k], x) > 0, holds[k]
                if holds[k] and not held and k not in spent:
                    trigger(k)
        if sum(map(len, happened)) > _MOST_EVENTS:
            return None, happened
    return found, happened
