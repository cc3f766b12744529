"""Trials of verdicts: against independent methods, between the questions, and between ways to write one."""

import copy
import re
from functools import partial

import numpy as np

from stochstab import InvalidProblemError, assess_stability, find_margins, run_sweep
from tests.differential import moments, problems, variants
from tests.differential.models import between, one_of
from tests.differential.trials import Trial

# The warnings about a verdict itself, which every question must give alike.
OF_THE_VERDICT = {"unstable_residents", "unproved_premise", "premise_fails"}
# The families that have one equilibrium.
LONE = ("brusselator", "feedback", "tower")
# A rate below this share of the fastest may be on either side of 0, for the independent methods.
TOO_NEAR = 1e-9
PERIODIC = ("seasonal", "pulsed")


def alone(request, values=None):
    """Return the single answer with some parameters changed, or the refusal."""
    try:
        answer = assess_stability(request | {"parameters": values or {}})
    except InvalidProblemError as error:
        return error
    assert "unspecified" not in answer.warning_codes, answer.warnings
    return answer


def differs(found, expected, tolerance, floor=0.0):
    if found is None or expected is None:
        return found is not expected
    return not abs(found - expected) <= tolerance * abs(expected) + floor


def not_reduced(rng, environment):
    while (problem := problems.draw(rng, environment)).is_reduced:
        pass
    return problem


def against_moments(environment, rng):
    """The verdict, the rate and the gain are those of the moment equations, and so is the critical σ."""
    problem = not_reduced(rng, environment)
    trial = partial(Trial, f"moment equations; {problem.name}", problem.request)
    if isinstance(answer := alone(problem.request), InvalidProblemError):
        return trial(f"Refused: {answer}")
    rate, fastest = moments.rate_by_eigenvalues(problem)
    if abs(rate) > TOO_NEAR * fastest and answer.mean_square != ("stable" if rate < 0 else "unstable"):
        return trial(f"It is {answer.mean_square}, and the rate is {rate}.")
    if problem.form != "lagged" and differs(answer.second_moment_rate, rate, 1e-5, 1e-12 * fastest):
        return trial(f"The rate is {answer.second_moment_rate}, not {rate}.")
    if answer.noise_gain and problem.form != "stratonovich":
        # The rate at the edge itself may be a nearly double eigenvalue, which rounding moves far.
        for share in (1 - 1e-5, 1 + 1e-5):
            variance = share / answer.noise_gain
            louder = [lambda A, slope, C=C, v=variance: C(A, slope) * v**0.5 for C in problem.channels]
            edge, largest = moments.rate_by_eigenvalues(problems.replace(problem, channels=louder))
            if edge * np.sign(share - 1) < -1e-12 * largest:
                return trial(
                    f"With {share} of the variance over the gain {answer.noise_gain}, the rate is {edge}."
                )
    if problem.form == "sigma":
        ((state, sigma),) = problem.request["noise"]["sigma"].items()
        if differs(
            answer.critical_sigma[state], (answer.noise_gain and sigma / answer.noise_gain**0.5) or None, 1e-5
        ):
            return trial(f"The critical σ is {answer.critical_sigma}, and the gain {answer.noise_gain}.")
    return trial()


def against_floquet(rng, environment="seasonal"):
    """The point is a periodic solution, and the rate along it is that of SciPy's integrator."""
    problem = not_reduced(rng, environment)
    trial = partial(Trial, f"Floquet; {problem.name}", problem.request)
    if isinstance(answer := alone(problem.request), InvalidProblemError):
        is_moved = not problem.is_constant
        return trial(f"Refused: {answer}", ["No cycle was found."] * (is_moved and answer.code == "no_cycle"))
    start = np.array([answer.equilibrium.state[x] for x in problem.model.states])
    rate, miss = moments.rate_by_floquet(problem, start)
    period = problem.model.parameters["period"]
    # An unstable cycle magnifies the error of its start.
    growth = np.exp(max(answer.drift.rightmost_root.re, 0) * period) if answer.drift.rightmost_root else 1
    if answer.mean_square == "marginal":
        return trial(
            f"It is marginal, and the rate is {rate}." * (abs(rate) * period > 1e-6), [answer.summary]
        )
    if growth > 1e3 and not problems.stays(problem.model, start):
        return trial(is_sensitive=True)
    if miss > 1e-5 * growth:
        return trial(f"After a period the path misses its start by {miss}.")
    if (answer.mean_square == "stable") != (rate < 0) or differs(
        answer.second_moment_rate, rate, 1e-3, 1e-5 * growth / period
    ):
        excuse = "no_second_moment_rate" if answer.second_moment_rate is None else "slow_convergence"
        is_excused = excuse in answer.warning_codes and (answer.mean_square == "stable") == (rate < 0)
        warnings = answer.warnings if is_excused else []
        return trial(
            f"It is {answer.mean_square} at the rate {answer.second_moment_rate}, not {rate}.", warnings
        )
    return trial()


def against_collocation(rng):
    """With a lag, the rightmost root and the gain are those of Chebyshev's discretisation."""
    problem = not_reduced(rng, "delayed")
    trial = partial(Trial, f"collocation; {problem.name}", problem.request)
    if isinstance(answer := alone(problem.request), InvalidProblemError):
        return trial(f"Refused: {answer}")
    root, gain = moments.root_and_gain_by_collocation(problem)
    if differs(answer.drift.rightmost_root.re, root.real, 1e-5, 1e-9 / problem.model.time_scale):
        return trial(f"The rightmost root is {answer.drift.rightmost_root}, not {root}.")
    if differs(answer.noise_gain, gain if root.real < 0 else None, 2e-3):
        return trial(f"The gain is {answer.noise_gain}, not {gain}.")
    is_clear = abs(gain - 1) > 2e-3 and abs(root.real) > 1e-9 / problem.model.time_scale
    if is_clear and answer.mean_square != ("stable" if root.real < 0 and gain < 1 else "unstable"):
        return trial(f"It is {answer.mean_square}, with the root {root} and the gain {gain}.")
    return trial()


def _targets(rng, problem, count):
    names = [name for name, value in problem.model.parameters.items() if value and name not in ("n", "N")]
    return [str(name) for name in rng.permutation(names)[:count]]


def cells_against_singles(environment, rng):
    """A grid's cell or a table's row has the equilibrium, verdict, gain and warnings of its request."""
    problem = problems.draw(rng, environment)
    request, parameters, is_table = dict(problem.request), problem.model.parameters, rng.random() < 0.4
    # A grid follows the branch that `near` names, so only a label or `initial` must mean the same in each
    # cell.
    if not problem.model.infected and not is_table:
        is_lone = problem.model.family in LONE
        # A light spring takes thousands of turns to settle, in every cell.
        is_quick = environment == "constant" and problem.model.family not in ("oscillator", "predation")
        request["equilibrium"] = None if is_lone else "initial" if is_quick else request["equilibrium"]
    is_followed = not is_table and isinstance(request["equilibrium"], dict)
    # Cycles and paths are found one by one. Elsewhere there are too many cells for each to be searched.
    is_dear = environment in PERIODIC or (is_table and request["equilibrium"] == "initial")
    names, side, reach = (
        _targets(rng, problem, 2),
        2 if is_dear else 6,
        1.2 if is_followed or environment in PERIODIC else 4,
    )
    columns = {name: parameters[name] * np.geomspace(1 / reach, reach, side) for name in names}
    if (
        names[0] in ("mu", "omega", "tau", "swing", "gain", "c")
        and "reduce" not in request
        and not is_followed
    ):
        columns[names[0]][0] = 0.0
    rows = [
        dict(zip(names, values, strict=True))
        for values in zip(
            *(c.ravel().tolist() for c in np.meshgrid(*columns.values(), indexing="ij")), strict=True
        )
    ]
    axes = [{"target": f"parameters.{name}", "values": values.tolist()} for name, values in columns.items()]
    table = [{"table": {f"parameters.{name}": [row[name] for row in rows] for name in names}}]
    state, every = problem.model.states[0], problem.model.states
    swept = request | {"axes": table if is_table else axes, "quantities": [f"state.{x}" for x in every]}
    trial = partial(Trial, f"{'rows' if is_table else 'cells'}; {problem.name}", swept)
    try:
        result = run_sweep(swept)
    except InvalidProblemError as error:
        own = alone(request)
        return trial(f"Refused: {error}" * (not isinstance(own, InvalidProblemError)))
    exists, holds, gains, states = (
        np.array(grid, dtype=object).ravel()
        for grid in (
            result.exists,
            result.holds["exact"],
            result.noise_gain,
            result.quantities[f"state.{state}"],
        )
    )
    # One cell at an edge, where the equilibrium or its stability ends, and one anywhere.
    edges = np.flatnonzero(holds[1:] != holds[:-1])
    chosen = {
        rng.integers(len(rows)),
        *([one_of(rng, *edges) + rng.integers(2)] if len(edges) else [0] * (not is_dear)),
    }
    for k in chosen:
        if is_followed and not exists[k]:
            continue
        point = {x: np.ravel(result.quantities[f"state.{x}"])[k] for x in every}
        answer = alone(request | ({"equilibrium": {"near": point}} if is_followed else {}), rows[k])
        if isinstance(answer, InvalidProblemError):
            is_free = not is_table and answer.code != "no_equilibrium"
            if holds[k] is not None and not is_free:
                return trial(f"At {rows[k]} the cell has an answer, and its request is refused: {answer}")
            continue
        size = max(map(abs, answer.equilibrium.state.values()))
        if not exists[k] or differs(states[k], answer.equilibrium.state[state], 1e-4, 1e-9 * size):
            return trial(f"At {rows[k]} the cell has {states[k]}, and its request {answer.equilibrium}.")
        if bool(holds[k]) != (answer.mean_square == "stable"):
            return trial(f"At {rows[k]} the cell has {holds[k]}, and its request is {answer.mean_square}.")
        if answer.mean_square != "marginal" and differs(
            gains[k], answer.noise_gain, 1e-3 if environment in PERIODIC else 1e-5
        ):
            return trial(
                f"At {rows[k]} the cell's gain is {gains[k]}, and its request's {answer.noise_gain}."
            )
        if missing := OF_THE_VERDICT & set(answer.warning_codes) - set(result.warning_codes):
            return trial(f"At {rows[k]} the sweep lacks the warnings {missing}.")
    return trial()


def margins_against_singles(environment, rng):
    """The verdict is the same within `searched`, and another just beyond a margin."""
    problem = problems.draw(rng, environment)
    request, (name,) = problem.request, _targets(rng, problem, 1)
    value, reach = problem.model.parameters[name], 1.15 if environment in PERIODIC else between(rng, 2, 10)
    target = f"parameters.{name}"
    asked = request | {"targets": [target], "ranges": {target: sorted([value / reach, value * reach])}}
    trial = partial(Trial, f"margins; {problem.name}", asked)
    start = alone(request)
    try:
        answer = find_margins(asked)
    except InvalidProblemError as error:
        return trial(f"Refused: {error}" * (not isinstance(start, InvalidProblemError)))
    if isinstance(start, InvalidProblemError) or answer.mean_square != start.mean_square:
        return trial(f"The margins start from {answer.mean_square}, and the single request has {start}.")
    if missing := OF_THE_VERDICT & set(start.warning_codes) - set(answer.warning_codes):
        return trial(f"The margins lack the warnings {missing}.")
    (margin,) = answer.margins
    if start.mean_square == "marginal":
        return trial()
    changes = [(side, change) for side, change in ((-1, margin.lower), (1, margin.upper)) if change]
    is_whole = len(changes) + sum(end in asked["ranges"][target] for end in margin.searched) >= 2
    if not is_whole and "cut short" not in answer.summary:
        return trial(f"Only {margin.searched} was searched, and the summary is: {answer.summary}")
    probes = [(rng.uniform(*margin.searched), True)]
    if changes:
        side, change = one_of(rng, *changes)
        step = side * 1e-4 * abs(change.value)
        probes = [(change.value - step, True), (change.value + step, False)]
    for at, is_same in probes:
        found = alone(request, {name: float(at)})
        # `near` may pick another equilibrium than the one that the margin has followed.
        if not problem.model.infected and problem.model.family not in LONE:
            moved = {
                "equilibrium": {"near": _followed(request, name, value, float(at), problem.model.states)}
            }
            found = (
                alone(request | moved, {name: float(at)})
                if all(v is not None for v in moved["equilibrium"]["near"].values())
                else None
            )
        verdict = getattr(found, "mean_square", None)
        if (verdict == start.mean_square) != is_same and (is_same or change.cause != "fold"):
            return trial(f"At {at} the verdict is {verdict or found}, beside {margin}.")
    return trial()


def _followed(request, name, value, at, states):
    """Return where a sweep's branch is at one value."""
    axis = {"target": f"parameters.{name}", "values": [at]}
    result = run_sweep(request | {"axes": [axis], "quantities": [f"state.{x}" for x in states]})
    return {x: result.quantities[f"state.{x}"][0] for x in states}


def _in_other_units(rng, request):
    """Scale the states and the time. Variances and rates go with the time, and lags against it."""
    variant = variants.in_other_units(rng, request | {"initial": request["model"]["initial"], "t_end": 0})
    unit, tick, new = variant.unit, variant.tick, copy.deepcopy(variant.request)
    new["model"]["initial"] = new.pop("initial")
    del new["t_end"]
    if "period" in new["model"]:
        new["model"]["period"] = "period*tick"
    if isinstance(new["equilibrium"], dict):
        new["equilibrium"] = {"near": {x: value * unit for x, value in new["equilibrium"]["near"].items()}}
    noise = new["noise"]
    for form, power in (("sigma", -0.5), ("proportional", -0.5), ("half_variance", -1)):
        noise[form] = {x: value * tick**power for x, value in noise.get(form, {}).items()}
    noise["delay"] = noise.get("delay", 0) * tick
    for jump in noise.get("jumps", {}).values():
        jump["rate"] /= tick
    for each in noise.get("parameters", {}).values():
        each["sigma"] *= tick**0.5
    for channel in noise.get("channels", ()):
        ((x, text),) = channel["coefficients"].items()
        channel["coefficients"] = {
            x: f"{float(text.partition('*')[0]) * tick**0.5}*({new['model']['equations'][x]})"
        }
    for regime in new.get("regimes", {}).values():
        regime["to"] = {name: rate / tick for name, rate in regime["to"].items()}
    return variants.Variant(variant.name, new, unit, tick)


def _shifted(rng, request):
    shift = f"(t + {rng.random():.3f}*period)"
    model = variants.rewritten(request["model"], lambda text: re.sub(r"\bt\b", shift, text))
    noise = copy.deepcopy(request["noise"])
    for channel in noise.get("channels", ()):
        channel["coefficients"] = {
            x: re.sub(r"\bt\b", shift, text) for x, text in channel["coefficients"].items()
        }
    return variants.Variant("a shift in time", request | {"model": model, "noise": noise})


def _regimes_reversed(rng, request):
    return variants.Variant(
        "another order of regimes", request | {"regimes": dict(reversed(request["regimes"].items()))}
    )


def rewritten(environment, rng):
    """Another way to write a problem has the same verdict, gain and rate."""
    problem = problems.draw(rng, environment)
    # The order of the states decides which of them `reduce` removes, and so which takes up the noise.
    ways = [variants.respelled, _in_other_units, *[variants.reordered] * (not problem.is_reduced)]
    ways += {"seasonal": [_shifted] * 2, "switched": [_regimes_reversed] * 2}.get(environment, [])
    variant = one_of(rng, *ways)(rng, problem.request)
    trial = partial(Trial, f"{variant.name}; {problem.name}", variant.request)
    first, second = alone(problem.request), alone(variant.request)
    if isinstance(first, InvalidProblemError) or isinstance(second, InvalidProblemError):
        return trial(
            f"One is refused: {first if isinstance(first, Exception) else second}"
            * (type(first) is not type(second))
        )
    if first.mean_square != second.mean_square:
        return trial(f"It is {first.mean_square}, and rewritten {second.mean_square}: {second.summary}")
    figures = [
        (first.noise_gain, second.noise_gain, 1),
        (first.second_moment_rate, second.second_moment_rate, variant.tick),
        (first.r0, second.r0, 1),
    ]
    for one, other, tick in figures if first.mean_square != "marginal" else ():
        if differs(other and other * tick, one, 1e-4):
            return trial(f"The gain, rate and R₀ differ: {figures}.")
    if OF_THE_VERDICT & (set(first.warning_codes) ^ set(second.warning_codes)):
        return trial(f"The warnings differ: {first.warning_codes} and {second.warning_codes}.")
    return trial()


_QUICK = ("constant", "switched", "delayed")
KINDS = (
    *(partial(against_moments, environment) for environment in ("constant", "switched") for _ in range(3)),
    *(against_collocation, against_collocation, against_floquet),
    *(
        partial(kind, environment)
        for kind in (rewritten, cells_against_singles)
        for environment in (*_QUICK, *_QUICK[:2], "seasonal")
    ),
    *(partial(margins_against_singles, environment) for environment in (*_QUICK, "seasonal")),
    *[partial(against_floquet, environment="pulsed")] * 2,
    *(partial(kind, "pulsed") for kind in (cells_against_singles, margins_against_singles)),
)
