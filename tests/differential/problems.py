"""Questions about stability, drawn at random, with their linear parts. Nothing here imports the product."""

from dataclasses import dataclass, field, replace

import numpy as np

from tests.differential import models
from tests.differential.models import between, one_of
from tests.differential.reference import drift_of

ENVIRONMENTS = {
    "constant": (),
    "switched": (),
    "pulsed": (),
    "delayed": ("lag",),
    "seasonal": ("season", "term times"),
}
FORMS = (
    "none",
    "sigma",
    "half_variance",
    "jumps",
    "stratonovich",
    "lagged",
    "proportional",
    "channel",
    "parameter",
)
_STEP = 1e-30


@dataclass(frozen=True)
class Reset:
    """At a `phase` of the period, a state's distance from `centre` is multiplied by keep + spread·N(0, 1)."""

    state: int
    phase: float
    centre: float
    keep: float
    spread: float


@dataclass(frozen=True)
class Problem:
    """A model at one of its `rests`, as a `request`.

    The linear part is on the states numbered `kept`. Each of `channels` maps the drift's Jacobian A and its
    slope in the parameter `noisy` to a matrix C of the noise C·z·dw. `added` is Itô's correction to A. Each
    of `regimes` has the parameters that differ in it, and `rates` those of the switches.
    """

    environment: str
    form: str
    model: models.Model
    rest: np.ndarray
    kept: list
    request: dict
    channels: list = field(default_factory=list)
    added: float | np.ndarray = 0.0
    noisy: str | None = None
    regimes: tuple = ({},)
    rates: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))
    reset: Reset | None = None

    @property
    def is_constant(self):
        """Whether the paths stay at `rest`."""
        is_kept = self.reset is None or self.reset.centre == self.rest[self.reset.state]
        return is_kept and stays(self.model, self.rest)

    @property
    def name(self):
        return f"{self.environment} {self.model.family}, noise: {self.form}"

    @property
    def is_reduced(self):
        return "reduce" in self.request


def field_of(model, parameters=None):
    """Return the drift f(x, t, past, when) with some parameters changed. It takes complex states."""
    f = drift_of(replace(model, parameters=model.parameters | (parameters or {})))
    f.__globals__.update(sin=np.sin, cos=np.cos)
    return f


def slopes(f, x, t=0.0, when=0.0):
    """Return the Jacobians in the present and in the past states, by complex steps."""
    steps = x + 1j * _STEP * np.eye(len(x))
    now = [f(moved, t, lambda i, _: x[i], when) for moved in steps]
    past = [f(x + 0j, t, lambda i, _, moved=moved: moved[i], when) for moved in steps]
    return np.imag(now).T / _STEP, np.imag(past).T / _STEP


def stays(model, x, parameters=None):
    """Return whether x is an equilibrium at every phase, with some parameters changed."""
    f = field_of(model, parameters)
    times = model.parameters.get("period", 0) * np.array([0.1, 0.35, 0.8])
    size = sum(map(abs, slopes(f, x))) @ abs(x)
    return all((np.abs(f(x, t, lambda i, _: x[i], t)) <= 1e-12 * size).all() for t in times)


def draw(rng, environment):
    """Return a problem in one of the `ENVIRONMENTS`, with noise of any form that vanishes there."""
    while (problem := _at_rest(rng, environment)) is None:
        pass
    for form in rng.permutation(FORMS):
        if (noisy := _with_noise(rng, problem, str(form))) is not None:
            return noisy


def _at_rest(rng, environment):
    model = models.draw(rng, ENVIRONMENTS[environment])
    if not model.rests or bool(model.features) != bool(ENVIRONMENTS[environment]):
        return None
    label = one_of(rng, *model.rests)
    if label == "disease_free":  # On either side of the threshold.
        contact = "beta" if "beta" in model.parameters else "k"
        fewer = {contact: model.parameters[contact] * between(rng, 0.02, 0.5)}
        model = replace(model, parameters=model.parameters | fewer)
    rest, kept = np.array([model.rests[label][x] for x in model.states]), list(range(len(model.states)))
    spec = (
        model.spec()
        | {"initial": model.initial}
        | ({"infected": list(model.infected)} if model.infected else {})
    )
    if environment == "seasonal":
        spec["period"] = "period"
        # Measles in fractions of a day is a hard test of the judge's own integrator, and a dear one.
        if model.infected and label == "endemic":
            brief = {"period": model.time_scale * between(rng, 1, 10)}
            model = replace(model, parameters=model.parameters | brief)
            spec["parameters"] = model.parameters
    request = {
        "model": spec,
        "equilibrium": label if model.infected else {"near": model.rests[label]},
        "criteria": [],
    }
    is_closed = model.family == "epidemic" and "mu" not in model.parameters
    if label == "disease_free" and is_closed:
        rest[0] = sum(model.initial.values())
    if label == "disease_free" and (is_closed or rng.random() < 0.5):
        request["invaders"], kept = "infected", [model.states.index(x) for x in model.infected]
    elif is_closed:
        request["reduce"] = True
    problem = Problem(environment, "none", model, rest, kept, request)
    return {"switched": _switched, "pulsed": _pulsed}.get(environment, lambda _, same: same)(rng, problem)


def _pulsed(rng, problem):
    """Add an event that draws a state towards its rest, or a mild cull that turns the rest into a cycle."""
    model, i = problem.model, int(rng.integers(len(problem.rest)))
    period, x, rest = model.time_scale * between(rng, 0.3, 5), model.states[i], float(problem.rest[i])
    speeds = abs(np.linalg.eigvals(sum(slopes(field_of(model), problem.rest)))) * period
    # A cull of a closed population leaves nobody.
    if speeds.max() > 300 or speeds.min() < 1e-6:
        return None
    reset = Reset(
        i, one_of(rng, 0.5, 1), rest, between(rng, 0.3, 1.3), one_of(rng, 0, between(rng, 0.05, 0.5))
    )
    if rest and (len(problem.kept) < len(problem.rest) or rng.random() < 0.6):
        reset = replace(reset, centre=0.0, keep=1 - 0.05 * min(1, float(speeds.min())), spread=0)
    model = replace(model, parameters=model.parameters | {"period": period, "kept": reset.keep})
    event = {"every": "period", "at": f"{reset.phase}*period"}
    event["set"] = {x: f"{reset.centre!r} + (kept{' + xi' * bool(reset.spread)})*({x} - {reset.centre!r})"}
    event["draws"] = {"xi": {"kind": "normal", "mean": 0, "std": reset.spread}} if reset.spread else {}
    spec = problem.request["model"] | {"parameters": model.parameters, "events": {"pulse": event}}
    return replace(problem, model=model, request=problem.request | {"model": spec}, reset=reset)


def _idle_parameters(problem):
    """Return the parameters that change the linear part in proportion, but not the equilibrium."""
    model, kept = problem.model, np.ix_(problem.kept, problem.kept)

    def is_idle(name):
        moved = [{name: model.parameters[name] * factor} for factor in (1, 2, 3)]
        one, two, three = (slopes(field_of(model, each), problem.rest)[0][kept] for each in moved)
        return (
            stays(model, problem.rest, moved[1])
            and (one != two).any()
            and np.allclose(three - two, two - one, 1e-9, 0)
        )

    return [name for name in model.parameters if name not in ("tau", "period", "swing") and is_idle(name)]


def _switched(rng, problem):
    if not (idle := _idle_parameters(problem)):
        return None
    name, count = one_of(rng, *idle), one_of(rng, 2, 2, 3)
    factors = [between(rng, 0.2, 4) for _ in range(count)]
    rates = np.array([[between(rng, 0.05, 5) * (i != j) for j in range(count)] for i in range(count)])
    rates /= problem.model.time_scale
    regimes = {
        f"r{i}": {
            "parameters": {name: f"{factors[i]}*{name}"},
            "to": {f"r{j}": rates[i, j] for j in range(count) if j != i},
        }
        for i in range(count)
    }
    values = tuple({name: factor * problem.model.parameters[name]} for factor in factors)
    return replace(problem, request=problem.request | {"regimes": regimes}, regimes=values, rates=rates)


def _with_noise(rng, problem, form):
    """Return the problem with noise of about the size that matters, or None if this form does not suit it."""
    model, kept, is_lagged = problem.model, problem.kept, problem.environment == "delayed"
    whole = sum(slopes(field_of(model), problem.rest))
    roots = np.linalg.eigvals(whole[np.ix_(kept, kept)]).real
    variance = max(abs(roots.max()), 1e-3 / model.time_scale) * between(rng, 0.2, 8)
    i = kept.index(model.states.index("I")) if problem.is_reduced else rng.integers(len(kept))
    x, sigma = model.states[kept[i]], float(np.sqrt(variance))
    unit = np.diag(np.arange(len(kept)) == i) * 1.0
    own = {"channels": [lambda A, slope: sigma * unit]}
    is_constant = problem.is_constant
    if form == "none":
        noise, own = {}, {}
    elif form == "sigma":
        noise = {"sigma": {x: sigma}}
    elif form == "half_variance":
        noise = {"half_variance": {x: variance / 2}}
    elif form == "jumps":
        size = one_of(rng, -0.4, 0.3, {"kind": "uniform", "low": 0, "high": 0.6})
        noise = {
            "jumps": {x: {"rate": variance / (0.12 if isinstance(size, dict) else size**2), "size": size}}
        }
    elif form == "stratonovich":
        noise, own["added"] = {"sigma": {x: sigma}, "calculus": "stratonovich"}, variance / 2 * unit
    elif form == "lagged" and problem.environment in ("constant", "delayed"):
        noise = {"sigma": {x: sigma}, "delay": model.time_scale * between(rng, 0.1, 3)}
    elif form == "proportional" and is_constant and not problem.rest[kept[i]]:
        noise = {"proportional": {x: sigma}}
    elif form == "channel" and is_constant and not is_lagged and not problem.is_reduced:
        # A rate that speeds up and slows down one whole equation.
        own_rate = abs(whole[kept[i], kept[i]]) * model.time_scale
        size = sigma * model.time_scale / (own_rate if own_rate > 1e-9 else 1)  # Less is rounding.
        noise = {"channels": [{"coefficients": {x: f"{float(size)}*({model.equations[x]})"}}]}
        own = {"channels": [lambda A, slope: size * unit @ A]}
    elif form == "parameter" and problem.environment == "constant" and (idle := _idle_parameters(problem)):
        name = one_of(rng, *idle)
        # White noise needs a drift that is linear in the parameter, and a Hill exponent is only so at rest.
        if any(f"^{name}" in equation for equation in model.equations.values()):
            return None
        size = abs(model.parameters[name]) * np.sqrt(model.time_scale) * between(rng, 0.05, 1.5)
        noise = {"parameters": {name: {"kind": "white", "sigma": float(size)}}}
        own = {"channels": [lambda A, slope: size * slope], "noisy": name}
    else:
        return None
    return replace(problem, form=form, request=problem.request | {"noise": noise}, **own)
