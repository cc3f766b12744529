"""Indexed models against the same models written out by hand, on every route.

The hand-written form comes from Python's loops, and calls S[child] `S_child`.
"""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np

import stochstab
from tests.differential.models import between, one_of
from tests.differential.trials import Trial

# Sentences are cut to a length, which a name's spelling changes.
_PROSE = {"summary", "warnings", "noise_terms", "reason"}


@dataclass
class Twins:
    """Two requests, a family of `states` with noise, and a `scalar`, an `array` and an `entry` to vary."""

    name: str
    indexed: dict
    by_hand: dict
    states: list
    scalar: str
    array: list
    initial: tuple

    @property
    def is_periodic(self):
        return "season" in self.name or "events" in self.name


def flat(name):
    return re.sub(r"(\w)\[([\w,]+)\]", lambda found: f"{found[1]}_{found[2].replace(',', '_')}", name)


def _labels(rng):
    count = int(rng.integers(2, 4))
    if rng.random() < 0.5:
        return count, [str(k + 1) for k in range(count)]
    return (["young", "adult", "old"][:count],) * 2


def _numbers(rng, low, high, *shape):
    return rng.uniform(low, high, shape).round(3).tolist()


def _entries(name, values, *axes):
    return {
        "_".join([name, *(axis[k] for axis, k in zip(axes, at, strict=True))]): float(value)
        for at, value in np.ndenumerate(np.array(values))
    }


def groups(rng):
    """SIS in groups with a contact matrix, as equations or as reactions, perhaps seasonal or with a lag."""
    (index, labels), kind = (
        _labels(rng),
        one_of(rng, "plain", "plain", "reactions", "lag", "season", "events"),
    )
    n, lag = len(labels), "(t - h)" * (kind == "lag")
    C, N, g = _numbers(rng, 0.5, 3, n, n), _numbers(rng, 200, 900, n), _numbers(rng, 0.2, 0.4, n)
    q = "q*(1 + 0.2*cos(2*pi*t/10))" if kind == "season" else "q"
    shared = {"q": one_of(rng, 0.02, 0.3), "mu": 0.05} | ({"h": 0.7} if lag else {})
    rest = {"period": 10} if kind == "season" else {}
    indexed = {"indices": {"i": index, "j": "i"}, "parameters": shared | {"C": C, "N": N, "g": g}} | rest
    indexed |= {"definitions": {"force[i]": f"{q}*sum(j, C[i,j]*I[j]{lag}/N[j])"}, "infected": ["I"]}
    values = _entries("C", C, labels, labels) | _entries("N", N, labels) | _entries("g", g, labels)
    force = {
        f"force_{a}": f"{q}*({' + '.join(f'C_{a}_{b}*I_{b}{lag}/N_{b}' for b in labels)})" for a in labels
    }
    by_hand = {
        "parameters": shared | values,
        "definitions": force,
        "infected": [f"I_{a}" for a in labels],
    } | rest
    flows = {
        "birth": ("mu*(N@ - S@)", {"S@": 1}),
        "infection": ("force@*S@", {"S@": -1, "I@": 1}),
        "recovery": ("g@*I@", {"I@": -1, "S@": 1}),
        "death": ("mu*I@", {"I@": -1}),
    }
    slopes = {"S@": "mu*(N@ - S@) - force@*S@ + g@*I@", "I@": "force@*S@ - g@*I@ - mu*I@"}
    for model, marks in ((indexed, ["[i]"]), (by_hand, [f"_{a}" for a in labels])):
        if kind == "reactions":
            model["reactions"] = {
                name + m: {
                    "rate": rate.replace("@", m),
                    "change": {x.replace("@", m): c for x, c in change.items()},
                }
                for name, (rate, change) in flows.items()
                for m in marks
            }
        else:
            model["equations"] = {
                x.replace("@", m): f.replace("@", m) for x, f in slopes.items() for m in marks
            }
    if kind == "events":
        indexed["events"] = {"cure[i]": {"every": 2, "at": "i/2", "set": {"I[i]": "(1 - g[i]/9)*I[i]"}}}
        by_hand["events"] = {
            f"cure_{a}": {"every": 2, "at": k / 2, "set": {f"I_{a}": f"(1 - g_{a}/9)*I_{a}"}}
            for k, a in enumerate(labels, 1)
        }
    choice = {"equilibrium": "endemic" if shared["q"] > 0.1 else "disease_free", "criteria": []}
    start = {"S": N, "I": 0, f"I[{labels[0]}]": 20}
    start_by_hand = _entries("S", N, labels) | _entries("I", [20] + [0] * (n - 1), labels)
    return Twins(
        f"groups, {kind}",
        {"model": indexed} | choice,
        {"model": by_hand} | choice,
        [f"I[{a}]" for a in labels],
        "q",
        [f"g[{a}]" for a in labels],
        (start, start_by_hand),
    )


def stages(rng):
    """A chain whose first stage has its own equation, and whose rates read the index."""
    n, feed = int(rng.integers(2, 6)), between(rng, 1, 50)
    r, labels = _numbers(rng, 0.3, 2, n), [str(k + 1) for k in range(n)]
    loss = "r{0}*x{0} - d*{1}*x{0}^2"
    equations = {"x[n]": "r[n-1]*x[n-1] - " + loss.format("[n]", "n"), "x[1]": "b - " + loss.format("[1]", 1)}
    by_hand = {
        f"x_{k}": (f"r_{k - 1}*x_{k - 1} - " if k > 1 else "b - ") + loss.format(f"_{k}", k)
        for k in range(1, n + 1)
    }
    shared = {"b": feed, "d": 0.01}
    return Twins(
        "stages",
        {"model": {"indices": {"n": n}, "equations": equations, "parameters": shared | {"r": r}}},
        {"model": {"equations": by_hand, "parameters": shared | _entries("r", r, labels)}},
        [f"x[{k}]" for k in labels],
        "b",
        [f"r[{k}]" for k in labels],
        ({"x": 1}, _entries("x", [1] * n, labels)),
    )


def matrices(rng):
    """x′ = Ax + Bx(t − h), where an entry of A reads a parameter, or regimes switch all of B."""
    (index, labels), is_switched = _labels(rng), rng.random() < 0.4
    n, lag = len(labels), "(t - h)" * (not is_switched)
    A, B, other = (np.array(_numbers(rng, -0.5, 0.5, n, n)) for _ in range(3))
    A -= 2 * np.eye(n)
    written = A.tolist()
    written[0][0] = "-2*c"
    shared = {"c": 1.1} | ({} if is_switched else {"h": 0.4})
    values = _entries("A", A, labels, labels) | _entries("B", B, labels, labels)
    del values[corner := f"A_{labels[0]}_{labels[0]}"]
    indexed = {"indices": {"i": index, "j": "i"}, "parameters": shared | {"A": written, "B": B.tolist()}}
    indexed["equations"] = {"x[i]": f"sum(j, A[i,j]*x[j] + B[i,j]*x[j]{lag})"}
    by_hand = {"parameters": shared | values, "definitions": {corner: "-2*c"}}
    by_hand["equations"] = {
        f"x_{a}": " + ".join(f"(A_{a}_{b}*x_{b} + B_{a}_{b}*x_{b}{lag})" for b in labels) for a in labels
    }
    requests = [{"model": model | {"domain": "real"}, "criteria": []} for model in (indexed, by_hand)]
    for request, switched in zip(
        requests, ({"B": other.tolist()}, _entries("B", other, labels, labels)), strict=True
    ):
        if is_switched:
            request["regimes"] = {
                "sound": {"to": {"faulty": 0.5}},
                "faulty": {"parameters": switched, "to": {"sound": 2}},
            }
    return Twins(
        "matrices" + ", switched" * is_switched,
        *requests,
        [f"x[{a}]" for a in labels],
        "c",
        [f"B[{a},{b}]" for a in labels for b in labels],
        ({"x": 1}, _entries("x", [1] * n, labels)),
    )


def _noises(rng, twins, forms):
    """Return the name of a form of noise on a family of states, and its two spellings."""
    family, names = twins.states[0].partition("[")[0], [flat(name) for name in twins.states]
    index, levels = next(iter(twins.indexed["model"]["indices"])), _numbers(rng, 0.02, 0.2, len(names))
    jump = {"rate": 0.5, "size": 0.1}
    match form := one_of(rng, *forms):
        case "sigma" | "proportional":
            pair = {form: {family: levels}}, {form: dict(zip(names, levels, strict=True))}
        case "half_variance":
            pair = (
                {form: {family: 0.01, twins.states[-1]: 0.02}},
                {form: dict.fromkeys(names, 0.01) | {names[-1]: 0.02}},
            )
        case "jumps":
            pair = {form: {family: jump}}, {form: dict.fromkeys(names, jump)}
        case "one channel":
            pair = (
                {"channels": [{"coefficients": c}]}
                for c in ({family: levels}, dict(zip(names, levels, strict=True)))
            )
        case _:
            each = {"each": [index], "coefficients": {f"{family}[{index}]": f"0.1*{index}"}}
            pair = (
                {"channels": [each]},
                {"channels": [{"coefficients": {x: f"0.1*{k}"}} for k, x in enumerate(names, 1)]},
            )
    return form, *pair


_VANISHING, _LASTING = ("sigma", "half_variance", "jumps"), ("proportional", "one channel", "a channel each")


def _as_it_is(rng, twins):
    return {}, {}


def _margins(rng, twins):
    targets = [f"parameters.{twins.scalar}", f"parameters.{one_of(rng, *twins.array)}"]
    if twins.is_periodic:
        ranges = {
            targets[0]: [share * twins.indexed["model"]["parameters"][twins.scalar] for share in (0.99, 1.01)]
        }
        return ({"targets": targets[:1], "ranges": ranges},) * 2
    return {"targets": targets}, {"targets": [flat(target) for target in targets]}


def _sweep(rng, twins):
    """A bare name moves all its entries together, as the columns of a table do."""
    values, family = _numbers(rng, 0.1, 0.4, 3), twins.states[0].partition("[")[0]
    axis = {"target": f"parameters.{twins.array[0].partition('[')[0]}", "values": values}
    table = {f"parameters.{flat(name)}": values for name in twins.array}
    asked = [f"state.{flat(name)}" for name in twins.states]
    return {"axes": [axis], "quantities": [f"state.{family}"]}, {
        "axes": [{"table": table}],
        "quantities": asked,
    }


def _simulation(rng, twins):
    family, index = twins.states[0].partition("[")[0], next(iter(twins.indexed["model"]["indices"]))
    totals = f"sum({index}, {family}[{index}])", " + ".join(map(flat, twins.states))
    run = {"t_end": 5, "paths": 16, "seed": int(rng.integers(2**31)), "output_points": 6, "report": ["all"]}
    for request, total in zip((twins.indexed, twins.by_hand), totals, strict=True):
        request["model"]["definitions"] = request["model"].get("definitions", {}) | {"all": total}
        request.pop("equilibrium", None)
    return tuple(
        run | {"initial": start, "passages": {"rises": f"{total} > 22"}}
        for start, total in zip(twins.initial, totals, strict=True)
    )


def _exponent(rng, twins):
    invasion = {"equilibrium": "disease_free"} if "season" in twins.name else {}
    return ({"t_end": 40, "dt": 0.05, "paths": 8, "seed": int(rng.integers(2**31))} | invasion,) * 2


def _certificate(rng, twins):
    size = len(twins.initial[1])
    return ({"criterion": "lyapunov", "certificate": {"P": np.eye(size).tolist()}},) * 2


def _answer(route, request, only):
    try:
        return route(request).model_dump(include=only)
    except stochstab.InvalidProblemError as error:
        return {"refused": error.code}


def difference(one, other, path=""):
    """Return where an indexed answer differs from a hand-written one, or nothing."""
    if isinstance(one, dict) and isinstance(other, dict):
        one = {flat(key): value for key, value in one.items()}
        if list(one) != list(other):
            return f"{path} has the keys {list(one)}, not {list(other)}."
        pairs = [(key, one[key], other[key]) for key in one if key not in _PROSE]
    elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        pairs = list(zip(range(len(one)), one, other, strict=True))
    else:
        is_near = isinstance(one, float) and isinstance(other, float) and np.isclose(one, other, 1e-6, 1e-9)
        return (
            ""
            if is_near or (flat(one) if isinstance(one, str) else one) == other
            else f"{path}: {one}, not {other}."
        )
    return next(filter(None, (difference(a, b, f"{path}/{key}") for key, a, b in pairs)), "")


def against_its_twin(route, fields, forms, only, rng):
    """Both spellings give one answer, or one refusal. A refusal counts as a warning, so that few can hide."""
    while True:
        twins = one_of(rng, groups, groups, stages, matrices)(rng)
        is_constant = not twins.is_periodic and "switched" not in twins.name
        is_plain = is_constant and "h" not in twins.indexed["model"]["parameters"]
        needs = {stochstab.linearize: is_constant, stochstab.estimate_fluctuations: is_constant}
        if (needs | {stochstab.check_certificate: is_plain}).get(route, True):
            break
    (form, *noises), more = _noises(rng, twins, forms), fields(rng, twins)
    requests = [
        r | m | {"noise": noise}
        for r, m, noise in zip((twins.indexed, twins.by_hand), more, noises, strict=True)
    ]
    one, other = (_answer(route, request, only) for request in requests)
    refusals = [f"Both are refused: {one}."] * (one == other and "refused" in one)
    return Trial(f"{route.__name__}; {twins.name}; {form}", requests[0], difference(one, other), refusals)


KINDS = tuple(
    partial(against_its_twin, *kind)
    for kind in (
        (stochstab.assess_stability, _as_it_is, _VANISHING, None),
        (stochstab.find_equilibria, _as_it_is, _VANISHING, None),
        (stochstab.linearize, _as_it_is, _VANISHING, None),
        (stochstab.check_certificate, _certificate, _VANISHING, None),
        (stochstab.estimate_fluctuations, _as_it_is, _LASTING, None),
        (stochstab.find_margins, _margins, _VANISHING, None),
        (stochstab.run_sweep, _sweep, _VANISHING, {"exists", "noise_gain", "holds", "quantities"}),
        (stochstab.run_simulation, _simulation, _LASTING, None),
        (stochstab.estimate_exponent, _exponent, _VANISHING, None),
    )
)
