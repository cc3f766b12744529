"""Ordinary models, drawn at random as text: epidemic, ecological, chemical and mechanical.

Nothing here imports the product. Numbers are parameters, so that models of one shape share compiled code.
"""

from dataclasses import dataclass, field, replace
from math import pi, sqrt

import numpy as np

FEATURES = ("season", "term times", "lockdown", "threshold", "runs out", "lag")
"""What a model may have beside constant rates: a cosine and a square wave with a `period`; a switch at a set
time, at a level of a state, and at 0; and a discrete lag."""


@dataclass(frozen=True)
class Model:
    """A model, and what is known of it in closed form.

    It has `reactions`, as (rate, change), or else `written` equations on the whole line. `rests` are
    equilibria of the model without its `features`. `switches` has (first, spacing) for the set times at
    which it jumps. `individuals` is the number in one unit of a state.
    """

    family: str
    parameters: dict
    initial: dict
    time_scale: float
    reactions: tuple = ()
    written: dict = field(default_factory=dict)
    rests: dict = field(default_factory=dict)
    infected: tuple = ()
    features: frozenset = frozenset()
    switches: tuple = ()
    individuals: float = 1.0
    is_near_rest: bool = False

    @property
    def states(self):
        return list(self.initial)

    @property
    def equations(self):
        def terms(x):
            flows = [(change[x], rate) for rate, change in self.reactions if x in change]
            return [f"{'+-'[n < 0]} {'' if abs(n) == 1 else f'{abs(n)}*'}{rate}" for n, rate in flows]

        return self.written or {x: " ".join(terms(x)).removeprefix("+ ") or "0" for x in self.states}

    def spec(self, with_reactions=False):
        """Return the request's `model`."""
        spec = {"equations": self.equations, "parameters": dict(self.parameters)}
        if with_reactions and self.reactions:
            spec["reactions"] = {
                f"r{k}": {"rate": rate, "change": change, "reversible": False}
                for k, (rate, change) in enumerate(self.reactions)
            }
        return spec | ({"domain": "real"} if self.written else {})


def between(rng, low, high):
    """Return a number of three digits, uniform in its logarithm."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def _feature(rng, allowed, possible):
    """Return one of the features that are both allowed and possible, or half of the time none."""
    options = [name for name in possible if name in allowed]
    return one_of(rng, *options) if options and rng.random() < 0.5 else None


def _in_time(rng, feature, period):
    """Return a factor on a rate, its parameters, and its switches."""
    if feature == "season":
        return "*(1 + swing*cos(2*pi*t/period))", {"swing": between(rng, 0.02, 0.3), "period": period}, ()
    if feature == "term times":
        numbers = {"swing": between(rng, 0.05, 0.4), "period": period}
        return "*(1 - swing*(sin(2*pi*t/period) > 0))", numbers, ((period / 2, period / 2),)
    if feature == "lockdown":
        start, end = (float(f"{x * period:.4g}") for x in np.cumsum(rng.uniform(0.05, 0.5, 2)))
        numbers = {"cut": between(rng, 0.3, 0.9), "start": start, "end": end}
        return "*(1 - cut*(t > start)*(t < end))", numbers, ((start, np.inf), (end, np.inf))
    return "", {}, ()


def _with(model, feature, switches=()):
    return replace(model, features=frozenset({feature} - {None}), switches=switches)


def epidemic(rng, allowed):
    """SIR or SEIR, with or without waning and births, in days or years and in head counts or fractions."""
    day, people = one_of(rng, 1.0, 1.0, 1 / 365), float(round(between(rng, 1e3, 1e8)))
    N = one_of(rng, people, people, 1.0)
    feature = _feature(rng, allowed, FEATURES)
    has_latent = feature != "lag" and rng.random() < 0.5
    gamma, r0 = 1 / (between(rng, 2, 14) * day), between(rng, 1.2, 16)
    sigma = 1 / (between(rng, 1, 10) * day)
    mu = one_of(rng, 0, 1 / (between(rng, 20, 80) * 365 * day))
    omega = one_of(rng, 0, 1 / (between(rng, 60, 2000) * day))
    factor, p, switches = _in_time(rng, feature, 365 * day)
    p |= {"beta": r0 * gamma, "gamma": gamma, "N": N}
    states = ["S", *["E"] * has_latent, "I", "R", *["V"] * (feature == "runs out")]
    if feature == "threshold":
        factor = "*(1 - cut*(I > level))"
        p |= {"cut": between(rng, 0.5, 0.95), "level": between(rng, 0.002, 0.05) * N}
    source = "I(t - tau)" if feature == "lag" else "I"
    total = one_of(rng, "N", "N", f"({' + '.join(states)})")
    reactions = [
        (f"beta{factor}*S*{source}/{total}", {"S": -1, states[1]: 1}),
        ("gamma*I", {"I": -1, "R": 1}),
    ]
    if feature == "lag":
        p["tau"] = between(rng, 0.5, 8) * day
    if has_latent:
        p["sigma"] = sigma
        reactions.append(("sigma*E", {"E": -1, "I": 1}))
    if omega:
        p["omega"] = omega
        reactions.append(("omega*R", {"R": -1, "S": 1}))
    if mu:
        p["mu"] = mu
        reactions += [("mu*N", {"S": 1}), *((f"mu*{x}", {x: -1}) for x in states)]
    if feature == "runs out":
        p["doses"] = between(rng, 1e-3, 2e-2) * N / day
        reactions.append(("doses*(S > 0)", {"S": -1, "V": 1}))

    nobody = dict.fromkeys(states, 0.0)
    rests = {"disease_free": nobody | {"S": N}}
    if mu or omega:
        latent, immune = has_latent * (gamma + mu) / sigma, gamma / (omega + mu)
        S = N * (gamma + mu) / p["beta"] * (1 + has_latent * mu / sigma)
        ill = (N - S) / (1 + latent + immune)
        endemic = {"S": S, "E": latent * ill, "I": ill, "R": immune * ill, "V": 0.0}
        rests["endemic"] = {x: endemic[x] for x in states}
    cases = one_of(rng, 1, 1, 1, round(between(rng, 2, people / 20))) * N / people
    model = Model(
        "epidemic",
        p,
        nobody | {"S": N - cases, "I": cases},
        2 / gamma,
        tuple(reactions),
        rests=rests,
        infected=tuple(x for x in states if x in "EI"),
        individuals=people / N,
    )
    return _with(model, feature, switches)


def viral(rng, allowed):
    """Target cells, infected cells and virions, from a tiny dose."""
    cells, d, delta = between(rng, 1e3, 1e8), between(rng, 0.005, 0.1), between(rng, 0.3, 2)
    burst, c, r0 = between(rng, 50, 5000), between(rng, 3, 30), between(rng, 1.5, 12)
    p = {
        "supply": d * cells,
        "d": d,
        "k": r0 * delta * c / (burst * cells),
        "delta": delta,
        "p": burst,
        "c": c,
    }
    feature = _feature(rng, allowed, ("lockdown", "lag"))
    factor, numbers, switches = _in_time(rng, feature, 200.0)
    p |= numbers | ({"tau": between(rng, 0.2, 2)} if feature == "lag" else {})
    reactions = (
        ("supply", {"T": 1}),
        ("d*T", {"T": -1}),
        (f"k{factor}*T*V", {"T": -1, "I": 1}),
        ("delta*I", {"I": -1}),
        ("p*I(t - tau)" if feature == "lag" else "p*I", {"V": 1}),
        ("c*V", {"V": -1}),
    )
    infected = d * cells * (1 - 1 / r0) / delta
    rests = {
        "disease_free": {"T": cells, "I": 0.0, "V": 0.0},
        "endemic": {"T": cells / r0, "I": infected, "V": burst * infected / c},
    }
    initial = {"T": cells, "I": 0.0, "V": between(rng, 1e-3, 10)}
    return _with(Model("viral", p, initial, 1 / delta, reactions, {}, rests, ("I", "V")), feature, switches)


def logistic(rng, allowed):
    """One population, from a few founders."""
    r, K = between(rng, 0.02, 5), one_of(rng, 1.0, between(rng, 1e2, 1e9))
    feature = _feature(rng, allowed, ("season", "term times", "lockdown", "threshold", "lag"))
    factor, p, switches = _in_time(rng, feature, between(rng, 3, 100) / r)
    reactions = [
        (f"r{factor}*x", {"x": 1}),
        ("r*x*x(t - tau)/K" if feature == "lag" else "r*x^2/K", {"x": -1}),
    ]
    if feature == "lag":
        p["tau"] = between(rng, 0.3, 2.2) / r
    if feature == "threshold":
        p |= {"catch": between(rng, 0.05, 0.5) * r * K, "level": between(rng, 0.2, 0.7) * K}
        reactions.append(("catch*(x > level)", {"x": -1}))
    initial = {"x": K * between(rng, 1e-9, 1e-1)}
    model = Model(
        "logistic", p | {"r": r, "K": K}, initial, 1 / r, tuple(reactions), rests={"full": {"x": K}}
    )
    return _with(model, feature, switches)


def predation(rng, allowed):
    """Rosenzweig and MacArthur's predator and prey, on either side of the onset of cycles."""
    r, unit, m = between(rng, 0.1, 3), one_of(rng, 1.0, between(rng, 10, 1e6)), between(rng, 0.2, 0.7)
    prey = m / (1 - m)
    K = (1 + 2 * prey) * between(rng, 0.6, 1.8)
    feature = _feature(rng, allowed, ("season", "lockdown"))
    factor, p, switches = _in_time(rng, feature, between(rng, 3, 100) / r)
    p |= {"r": r, "K": K * unit, "half": unit, "a": r, "m": m * r}
    reactions = (
        (f"r{factor}*x", {"x": 1}),
        ("r*x^2/K", {"x": -1}),
        ("a*x*y/(half + x)", {"x": -1, "y": 1}),
        ("m*y", {"y": -1}),
    )
    rests = {"together": {"x": prey * unit, "y": (1 - prey / K) * (1 + prey) * unit}}
    initial = {"x": K * unit, "y": unit * between(rng, 1e-8, 1)}
    return _with(Model("predation", p, initial, 1 / r, reactions, rests=rests), feature, switches)


def competition(rng, allowed):
    """Two species, one of which arrives rare."""
    r, K, a, b = between(rng, 0.05, 3), between(rng, 1, 1e6), between(rng, 0.3, 1.6), between(rng, 0.3, 0.9)
    feature = _feature(rng, allowed, ("season", "term times"))
    factor, p, switches = _in_time(rng, feature, between(rng, 3, 100) / r)
    p |= {"r": r, "q": r * between(rng, 0.2, 20), "K": K, "a": a, "b": b}
    reactions = (
        (f"r{factor}*x", {"x": 1}),
        ("r*x*(x + a*y)/K", {"x": -1}),
        ("q*y", {"y": 1}),
        ("q*y*(y + b*x)/K", {"y": -1}),
    )
    both = {"x": K * (1 - a) / (1 - a * b), "y": K * (1 - b) / (1 - a * b)}
    initial = {"x": K, "y": K * between(rng, 1e-10, 1e-2)}
    model = Model("competition", p, initial, 2 / r, reactions, rests={"together": both} if a < 1 else {})
    return _with(model, feature, switches)


def enzyme(rng, allowed):
    """Michaelis and Menten's mechanism in moles or in molecules. Binding may be a million times faster."""
    unit, cat = one_of(rng, 1e-6, 1.0, 1e5), between(rng, 0.01, 100)
    off, load = cat * between(rng, 1, 1e6), between(rng, 1e-3, 0.5)
    p = {"on": (off + cat) / (unit * between(rng, 0.01, 10)), "off": off, "cat": cat}
    reactions = (
        ("on*S*E", {"S": -1, "E": -1, "C": 1}),
        ("off*C", {"S": 1, "E": 1, "C": -1}),
        ("cat*C", {"C": -1, "E": 1, "P": 1}),
    )
    initial = {"S": unit, "E": load * unit, "C": 0.0, "P": 0.0}
    return Model("enzyme", p, initial, 0.02 / (cat * load), reactions)


def autocatalysis(rng, allowed):
    """A trace of a catalyst takes over a stirred tank, in which the feed also binds a buffer fast."""
    k, flow, fast = between(rng, 0.1, 10), between(rng, 0.02, 0.4), between(rng, 10, 1e6)
    feature = _feature(rng, allowed, ("lockdown",))
    factor, p, switches = _in_time(rng, feature, 300 / k)
    reactions = (
        ("flow", {"A": 1}),
        ("flow*A", {"A": -1}),
        (f"k{factor}*A*B", {"A": -1, "B": 1}),
        ("flow*B", {"B": -1}),
        ("fast*A", {"A": -1, "D": 1}),
        ("fast*D", {"A": 1, "D": -1}),
    )
    p |= {"k": k, "flow": flow * k, "fast": fast * k}
    initial = {"A": 1.0, "B": between(rng, 1e-15, 1e-4), "D": 0.0}
    rests = {"lit": {"A": flow, "B": 1 - flow, "D": flow}}
    return _with(Model("autocatalysis", p, initial, 1 / k, reactions, rests=rests), feature, switches)


def brusselator(rng, allowed):
    """A chemical clock, on either side of its onset, and perhaps with a fast reporter."""
    a, k = between(rng, 0.5, 2), between(rng, 0.01, 100)
    b = (1 + a * a) * between(rng, 0.7, 1.5)
    p, rest = {"a": a * k, "b": b * k, "k": k}, {"X": a, "Y": b / a}
    reactions = [
        ("a", {"X": 1}),
        ("k*X^2*Y", {"X": 1, "Y": -1}),
        ("b*X", {"X": -1, "Y": 1}),
        ("k*X", {"X": -1}),
    ]
    if rng.random() < 0.4:
        p["fast"], rest["Z"] = k * between(rng, 100, 1e6), a
        reactions += [("fast*X", {"Z": 1}), ("fast*Z", {"Z": -1})]
    initial = {x: between(rng, 0.2, 3) for x in rest}
    return Model("brusselator", p, initial, 0.3 / k, tuple(reactions), rests={"mixed": rest})


def feedback(rng, allowed):
    """A gene that represses itself, through a chain or after a lag."""
    d, n = between(rng, 0.01, 2), float(one_of(rng, 2, 4, 9, 12))
    p = {"v": 2 * d, "d": d, "n": n}
    if feature := _feature(rng, allowed, ("lag",)):
        p["tau"] = between(rng, 0.3, 3) / d
        reactions = (("v/(1 + x(t - tau)^n)", {"x": 1}), ("d*x", {"x": -1}))
    else:
        made = (("v/(1 + z^n)", {"x": 1}), ("d*x", {"y": 1}), ("d*y", {"z": 1}))
        reactions = (*made, *((f"d*{x}", {x: -1}) for x in "xyz"))
    rest = dict.fromkeys("x" if feature else "xyz", 1.0)
    return _with(
        Model("feedback", p, dict.fromkeys(rest, 0.0), 0.5 / d, reactions, rests={"on": rest}), feature
    )


def oscillator(rng, allowed):
    """A spring, a pendulum or van der Pol's circuit, about a position that need not be 0."""
    w, centre = between(rng, 0.1, 100), one_of(rng, 0.0, between(rng, 1, 100))
    p = {"w": w, "c": w * between(rng, 0.003, 1), "x0": centre}
    force = one_of(
        rng,
        "-w^2*(x - x0) - c*v",
        "-w^2*sin(x - x0) - c*v",
        "-w^2*(x - x0) + c*(1 - (x - x0)^2)*v",
        "-w^2*(x - x0) - w^2*(x - x0)^3 - c*v",
    )
    feature = _feature(rng, allowed, ("season", "lag"))
    if feature == "season":
        p |= {"swing": between(rng, 0.02, 0.3), "period": pi / w * one_of(rng, 1, between(rng, 0.5, 4))}
        force += " + swing*w^2*cos(2*pi*t/period)" + one_of(rng, "", "*(x - x0)")
    if feature == "lag":
        p |= {"gain": p["c"] * w * between(rng, 0.1, 0.9), "tau": between(rng, 0.3, 3) / w}
        force += " - gain*(x(t - tau) - x0)"
    initial, rests = {"x": centre + between(rng, 0.1, 2), "v": 0.0}, {"still": {"x": centre, "v": 0.0}}
    model = Model("oscillator", p, initial, 0.5 / w, written={"x": "v", "v": force}, rests=rests)
    return _with(model, feature)


def tower(rng, allowed):
    """Two masses on springs, one of which may be far stiffer and is heavily damped."""
    w, ratio = between(rng, 0.5, 20), between(rng, 2, 1e4)
    p = {"k": w * w, "c": w * between(rng, 0.01, 0.5), "stiff": w * w * ratio, "d": w * sqrt(ratio)}
    written = {"x": "u", "u": "-k*x - c*u + k*(y - x)", "y": "v", "v": "-stiff*y - d*v - k*(y - x)"}
    rest = dict.fromkeys(written, 0.0)
    return Model("tower", p, rest | {"x": between(rng, 1e-3, 1)}, 0.2 / w, (), written, {"still": rest})


FAMILIES = (
    *[epidemic] * 6,
    *[viral, logistic, predation, oscillator] * 2,
    *(competition, enzyme, autocatalysis, brusselator, feedback, tower),
)


def draw(rng, allowed=FEATURES, families=FAMILIES):
    """Return a model with at most one of the `allowed` features. One in four starts near an equilibrium."""
    model = one_of(rng, *families)(rng, allowed)
    rest = [*model.rests.values()][-1] if model.rests else {}
    first = model.states[0]
    if rest.get(first) and "disease_free" not in [*model.rests][-1:] and rng.random() < 0.25:
        pushed = rest | {first: rest[first] * (1 + between(rng, 1e-7, 1e-2))}
        return replace(model, initial={x: pushed[x] for x in model.states}, is_near_rest=True)
    return model
