"""Whole individuals: exact paths, leaps, passages and outbreaks, each against another of them."""

from math import sqrt

import numpy as np

from stochstab import assess_outbreak, find_passage, run_simulation
from tests.differential.models import between, one_of
from tests.differential.trials import Trial

_PATHS, _CHANCE = 4000, 5.0
# What `accuracy` allows a share of the paths, with the leeway of the other trials.
_BIAS = 1.5 * 0.005
_COUNTS = {"demographic": {"kind": "counts"}}
# From so many infected, an outbreak is taken to be major.
_MANY = 150


def _epidemic(rng, people, r0, forms, contact="beta"):
    """Return the name of a form, and a model of it with one case."""
    form, gamma = one_of(rng, *forms), between(rng, 0.05, 5)
    first = "E" if form == "SEIR" else "I"
    reactions = {
        "infection": (f"{contact}*S*I/N", {"S": -1, first: 1}),
        "recovery": ("gamma*I", {"I": -1, "S" if form == "SIS" else "R": 1}),
    }
    reactions |= {
        "SEIR": {"onset": ("other*E", {"E": -1, "I": 1})},
        "SIRS": {"waning": ("other*R", {"R": -1, "S": 1})},
        "open": {"birth": ("0.1*other*N", {"S": 1}), "death": ("0.1*other*S", {"S": -1})},
    }.get(form, {})
    states = {x: 0 for _, change in reactions.values() for x in change}
    return form, {
        "reactions": {name: {"rate": rate, "change": change} for name, (rate, change) in reactions.items()},
        "parameters": {
            "beta": r0 * gamma,
            "gamma": gamma,
            "other": gamma * between(rng, 0.3, 3),
            "N": people,
        },
        "infected": [x for x in ("E", "I") if x in states],
        "initial": states | {"S": people - 1, "I": 1},
    }


def _complaint(what, found, exact, bias):
    allowed = bias + _CHANCE * sqrt(max(exact * (1 - exact), 2 / _PATHS) / _PATHS)
    return f"{what} is {found}, not {exact}." * bool(abs(found - exact) > allowed)


def paths_against_the_chain(rng):
    """The share of paths without infection at each time is the chain's, exactly or with leaps."""
    people = int(between(rng, 10, 120))
    form, model = _epidemic(rng, people, between(rng, 0.5, 3), ("SIS", "SIR", "SIRS", "SEIR", "open"))
    cases, scheme = int(rng.integers(1, 6)), one_of(rng, "gillespie", None)
    model["initial"] |= {"S": people - cases, "I": cases}
    times = np.linspace(0, between(rng, 2, 20) / model["parameters"]["gamma"], 5).tolist()
    exact = find_passage({"model": model, "times": times})
    request = {"model": model, "noise": _COUNTS, "scheme": scheme, "t_end": times[-1], "output_points": 5}
    request |= {
        "paths": _PATHS,
        "seed": int(rng.integers(2**31)),
        "passages": {"over": f"{' + '.join(model['infected'])} <= 0"},
    }
    run = run_simulation(request)
    values = np.array([*run.sample_paths.values()])
    error = "A count is not whole, or is negative." * bool(run.negative_paths or (values % 1).any())
    for time, found, chance in zip(times, run.passages["over"].over_time, exact.by_time, strict=True):
        error = error or _complaint(f"At t = {time} the share", found, chance, _BIAS * (scheme is None))
    return Trial(f"{form}, {scheme or 'leaps'}", request, error, run.warnings)


def outbreaks_against_paths(rng):
    """In a large population, a major outbreak is one that reaches many cases."""
    change = one_of(rng, "constant", "seasons", "campaigns")
    contact = "beta*(1 + 0.6*cos(2*pi*t/year))" if change == "seasons" else "beta"
    forms = ("open",) if change == "campaigns" else ("SIS", "SIR", "SEIR", "open")
    form, model = _epidemic(rng, 10**6, between(rng, 1.6, 4), forms, contact)
    year, start = between(rng, 1, 4) / model["parameters"]["gamma"], 0.0
    if change != "constant":
        model, start = model | {"period": "year"}, year * rng.uniform()
        model["parameters"]["year"] = year
    if change == "campaigns":
        model["events"] = {"campaign": {"every": "year", "set": {"S": "0.98*S"}}}
    exact = assess_outbreak({"model": model, "introduced_at": start})
    infected, susceptible = " + ".join(model["infected"]), exact.equilibrium.state["S"]
    if change == "campaigns":
        people, rate = model["parameters"]["N"], 0.1 * model["parameters"]["other"]
        susceptible = people - (people - susceptible) * np.exp(-rate * start)
    ends = {"major": f"{infected} >= {_MANY}", "over": f"{infected} <= 0"}
    events = model.get("events", {}) | {name: {"when": when, "stop": True} for name, when in ends.items()}
    request = {"model": model | {"events": events}, "noise": _COUNTS, "initial": {"S": round(susceptible)}}
    request |= {"t_start": start, "t_end": start + 100 / model["parameters"]["gamma"], "keep_paths": 0}
    # Births and deaths among so many need leaps.
    request |= {
        "paths": _PATHS,
        "seed": int(rng.integers(2**31)),
        "scheme": None if form == "open" else "gillespie",
    }
    run = run_simulation(request)
    error = _complaint("The share", run.events["major"].fraction, exact.probability["I"], _BIAS)
    return Trial(f"outbreak, {form}, {change}", request, error, run.warnings + exact.warnings[1:])


def outbreaks_against_the_chain(rng):
    """Where the infected deplete nothing, the chain reaches many of them with the chance of an outbreak."""
    bites, burst = between(rng, 2.5, 9), int(rng.integers(1, 4))
    rates = {
        "shed": (f"{between(rng, 1, 4)}*H", {"V": burst}),
        "enter": (f"{bites}*V", {"V": -1, "H": 1}),
        "heal": (f"{between(rng, 0.1, 0.4)}*H", {"H": -1}),
        "clear": (f"{bites * between(rng, 0.2, 1)}*V", {"V": -1}),
    }
    model = {
        "reactions": {name: {"rate": r, "change": c} for name, (r, c) in rates.items()},
        "infected": ["H", "V"],
    }
    start = {"H": int(rng.integers(2)), "V": int(rng.integers(1, 3))}
    request = {"model": model, "initial": start, "until": f"H + V >= {_MANY}", "unless": "H + V <= 0"}
    found, exact = find_passage(request).probability, assess_outbreak({"model": model, "introduced": start})
    return Trial(
        "hosts and vectors",
        request,
        f"{found}, not {exact.from_introduced}" * (abs(found - exact.from_introduced) > 1e-7),
    )


KINDS = (*[paths_against_the_chain] * 3, outbreaks_against_the_chain, outbreaks_against_paths)
