"""Ordinary simulations with default settings, each judged by something that shares no code with the product.

A kind of trial takes a random generator and returns a `Trial`. To cover a new field, add it to a kind, or
add a kind to `KINDS`.
"""

from dataclasses import replace
from math import exp, log, sqrt

import numpy as np
from scipy.linalg import expm
from scipy.special import log_ndtr, ndtr

from stochstab import run_simulation
from tests.differential import events, linear, models, reference, variants
from tests.differential.models import between, one_of
from tests.differential.trials import Trial

# `accuracy` is met by an estimate, so an error counts from this multiple of it.
_LEEWAY = 1.5
# Thousands of runs have hundreds of statistics each. A gap of fewer standard errors is left to chance.
_CHANCE = 5.5
# The manual's floors for relative errors, and the reference's own.
_FLOOR, _FLOOR_IF_SLIDING, _FLOOR_OF_THE_REFERENCE = 1e-10, 1e-2, 1e-6
_INTERVALS, _MOST_LAGS = 500, 150


def _everyday(rng, longest=3000):
    model = models.draw(rng)
    t_end = min(model.time_scale * between(rng, 5, longest), _MOST_LAGS * model.parameters.get("tau", np.inf))
    t_end = min(t_end, 200 * model.parameters.get("period", np.inf))
    request = {"model": model.spec(), "initial": model.initial, "t_end": float(f"{t_end:.3g}"), "paths": 1}
    return model, request | {"seed": int(rng.integers(2**31))}


def _scale(exact, floor=_FLOOR):
    """Return what the manual makes errors relative to, by time and state."""
    peak = abs(exact).max(axis=0)
    changes_sign = (exact.min(axis=0) < -1e-6 * peak) & (exact.max(axis=0) > 1e-6 * peak)
    return np.where(changes_sign, peak, np.maximum(abs(exact), floor * peak)) + 1e-300


def _series(by_state, states):
    return np.array([by_state[x] for x in states], float).T


def _worst(excess, states, times, what="mean"):
    """Return a complaint if some error is over its allowance. `excess` is their ratio, by time and state."""
    excess = np.nan_to_num(excess, nan=np.inf)
    k, i = np.unravel_index(excess.argmax(), excess.shape)
    return f"{what} {states[i]} at t = {times[k]:.4g}: {excess[k, i]:.3g} allowances" * bool(excess.max() > 1)


def _against_scipy(model, base, variant, first=0, nudge=1e-13):
    """Judge a variant of `base`, which starts after `first` of the reference's intervals."""
    times = np.linspace(0, base["t_end"], _INTERVALS + 1)
    exact, result = reference.path(model, times), run_simulation(variant.request)
    is_loose = model.written or model.family == "enzyme"
    slides = model.features & {"threshold", "runs out"}
    scale = _scale(exact, _FLOOR_IF_SLIDING if slides else _FLOOR_OF_THE_REFERENCE if is_loose else _FLOOR)
    allowed = _LEEWAY * variant.request.get("accuracy", 0.01) * scale
    at = np.rint(np.array(result.times) / variant.tick / times[1]).astype(int) + first
    excess = abs(_series(result.mean, model.states) / variant.unit - exact[at]) / allowed[at]
    is_sensitive = False
    if result.warnings or not excess.max() <= 1:
        # From where a `nudge` to the start or a change in the tolerance shows, there is no answer.
        nudged = replace(model, initial={x: value * (1 + nudge) for x, value in model.initial.items()})
        has_parted = np.cumsum((abs(reference.path(nudged, times, 1e-11) - exact) > allowed / 10).any(axis=1))
        excess[has_parted[at] > 0], is_sensitive = 0, bool(has_parted[-1])
    name = ", ".join([model.family, *model.features, *["near rest"] * model.is_near_rest, variant.name])
    error = _worst(excess, model.states, result.times)
    return Trial(name, variant.request, error, result.warnings, is_sensitive)


def without_noise(rng):
    model, request = _everyday(rng)
    return _against_scipy(model, request, variants.Variant("as written", request))


def rewritten(rng):
    model, request = _everyday(rng)
    return _against_scipy(model, request, one_of(rng, *variants.WITHOUT_NOISE)(rng, request))


def shifted_in_time(rng):
    model, request = _everyday(rng)
    if "lag" in model.features:
        return shifted_in_time(rng)
    first = 100 * int(rng.integers(1, 4))
    time = request["t_end"] * first / _INTERVALS
    states = reference.path(model, np.array([0, time]))[-1]
    if not model.written and states.min() < 1e-250:
        return shifted_in_time(rng)
    later = variants.shifted(request, time, dict(zip(model.states, states.tolist(), strict=True)))
    return _against_scipy(model, request, variants.Variant("shifted in time", later), first)


def _with_noise(rng, model, request, strength):
    """Add noise that changes a state by about `strength` of itself in the model's time scale."""
    state, sigma = one_of(rng, *model.states), strength / sqrt(model.time_scale)
    rate = {"epidemic": "gamma", "viral": "delta", "logistic": "r", "predation": "m"}.get(model.family)
    forms = ["proportional", "jumps", *["white", "log_ou"] * bool(rate)]
    match form := one_of(rng, *forms):
        case "proportional":
            noise = {"proportional": {state: sigma}}
        case "jumps":
            channel = {"kind": "poisson", "rate": "often", "size": strength, "coefficients": {state: state}}
            noise = {"channels": [channel]}
            request = request | {"parameters": {"often": 0.2 / model.time_scale}}
        case "white":
            noise = {"parameters": {rate: {"kind": form, "sigma": sigma}}}
        case _:
            noise = {"parameters": {rate: {"kind": form, "sigma": sigma, "reversion": 1 / model.time_scale}}}
    return form, request | {"noise": noise, "paths": one_of(rng, 50, 200, 1000), "keep_paths": 0}


def with_faint_noise(rng):
    """Noise of 1e-6 leaves the mean on the path without noise, unless the start is as near to rest.

    Nor does it once the model has magnified the noise to a spread of some per cent.
    """
    model, request = _everyday(rng, 1000)
    if model.is_near_rest or model.written:
        return with_faint_noise(rng)
    form, noisy = _with_noise(rng, model, request, 1e-6)
    return _against_scipy(model, request, variants.Variant(f"faint {form} noise", noisy), nudge=1e-7)


def with_noise(rng):
    """No closed form is known, so a run is compared with one that is written otherwise, on another seed."""
    model, request = _everyday(rng, 100)
    form, request = _with_noise(rng, model, request, between(rng, 0.005, 0.2))
    request |= {"paths": 1000, "quantiles": [0.25, 0.5, 0.75]}
    other = variants.reordered(rng, request).request | {"seed": request["seed"] + 1, "output_points": 11}
    one, two = run_simulation(request), run_simulation(other | {"accuracy": 0.005})
    median, (low, high) = (
        _series(one.quantiles["0.5"], model.states),
        (_series(two.quantiles[level], model.states) for level in ("0.25", "0.75")),
    )
    slides = model.features & {"threshold", "runs out"}
    allowed = (
        2 * 0.01 * _scale(_series(one.mean, model.states), _FLOOR_IF_SLIDING if slides else _FLOOR)[::10]
    )
    # The median of one run lies between the quartiles of the other.
    excess = np.maximum(low - median[::10], median[::10] - high) / allowed
    name = ", ".join([model.family, *model.features, f"{form} noise"])
    return Trial(name, request, _worst(excess, model.states, two.times, "median"), one.warnings)


def with_events(rng):
    """The path from any `t_start`, and each event's time, are those of SciPy's event location."""
    model = models.draw(rng, ("season",))
    t_end = float(f"{model.time_scale * between(rng, 5, 300):.3g}")
    kind, drawn = events.draw(rng, model, t_end)
    times = np.linspace(one_of(rng, 0, 0, 0.1) * t_end, t_end, 101)
    exact, happened = events.path(model, drawn, times)
    if exact is None or model.is_near_rest:
        return with_events(rng)
    spec = model.spec() | {"events": {}}
    for k, event in enumerate(drawn):
        spec["events"][f"e{k}"], numbers = event.spec(f"e{k}")
        spec["parameters"] |= numbers
    request = {"model": spec, "initial": model.initial, "t_start": times[0], "t_end": t_end, "paths": 1}
    request, name, nudge = request | {"seed": int(rng.integers(2**31))}, f"{model.family}, {kind}", 1e-13
    # Noise would trigger a cull that waits on its level without end.
    takes_noise = not any(e.target in model.parameters or (kind == "culls" and e.delay) for e in drawn)
    if rng.random() < 0.3 and takes_noise and not model.written:
        form, request = _with_noise(rng, model, request, 1e-6)
        name, nudge = f"{name}, faint {form} noise", 1e-6
    elif rng.random() < 0.2:
        request["scheme"], name = "implicit_splitting", f"{name}, implicit"
    result = run_simulation(request)
    is_loose = model.written or model.family == "enzyme"
    allowed = _LEEWAY * 0.01 * _scale(exact, _FLOOR_OF_THE_REFERENCE if is_loose else _FLOOR)
    excess = abs(_series(result.mean, model.states) - exact) / allowed
    # A trigger's time has an error too, within which an output may fall on either side of it.
    slack = _LEEWAY * 0.01 * (times[1] - times[0] + model.time_scale)
    for event, own in zip(drawn, happened, strict=True):
        excess[(abs(times[:, None] - own) < slack).any(axis=1) & bool(event.crossing)] = 0
    late = [
        f"e{k} came at {found}, not {own}"
        for k, own in enumerate(happened)
        if len(found := result.events[f"e{k}"].sample_times) != len(own)
        or not np.allclose(found, own, _LEEWAY * 0.01, slack)
    ]
    is_sensitive = False
    if result.warnings or late or not excess.max() <= 1:
        nudged = replace(model, initial={x: value * (1 + nudge) for x, value in model.initial.items()})
        other = events.path(nudged, drawn, times, 1e-9)[0]
        has_parted = np.cumsum(~(abs(other - exact) <= allowed / 10).all(axis=1))
        excess[has_parted > 0], is_sensitive = 0, bool(has_parted[-1])
    error = _worst(excess, model.states, times) or "; ".join(late)[:300] * (not is_sensitive)
    return Trial(name, request, error, result.warnings, is_sensitive)


def random_culls(rng):
    """Between culls by a random factor, a noisy supply and decay has moments in closed form."""
    k, sigma, every = between(rng, 0.1, 5), between(rng, 0.05, 0.4), between(rng, 0.2, 2)
    low, high, count, paths = rng.uniform(0, 0.5), rng.uniform(0.6, 1.2), int(rng.integers(2, 12)), 10_000
    cull = {"every": every / k, "draws": {"kept": {"kind": "uniform", "low": low, "high": high}}}
    jumps = {
        "channels": [
            {
                "kind": "poisson",
                "rate": 4 * k,
                "size": sigma / 2,
                "compensated": True,
                "coefficients": {"x": "x"},
            }
        ]
    }
    request = {
        "model": {
            "equations": {"x": "k*(1 - x)"},
            "parameters": {"k": k},
            "events": {"cull": cull | {"set": {"x": "kept*x"}}},
        },
        "noise": one_of(rng, {"proportional": {"x": sigma * sqrt(k)}}, jumps),
        "initial": {"x": 2},
    } | {"t_end": count * every / k, "paths": paths, "keep_paths": 0, "seed": int(rng.integers(2**31))}
    flow = expm(every * np.array([[0, 0, 0], [1, -1, 0], [0, 2, sigma**2 - 2]]))
    factor = np.diag([1, (low + high) / 2, (low**2 + low * high + high**2) / 3])
    _, mean, square = np.linalg.matrix_power(factor @ flow, count) @ factor @ [1, 2, 4]
    result, std = run_simulation(request), sqrt(square - mean**2)
    found = (result.mean["x"][-1], result.std["x"][-1], result.events["cull"].mean_count)
    is_near = np.allclose(found, (mean, std, count + 1), _LEEWAY * 0.01, _CHANCE * std / sqrt(paths))
    return Trial("random culls", request, f"{found} for {mean, std}" * (not is_near), result.warnings)


def integrate_and_fire(rng):
    """Brownian motion with a drift, reset from a level, fires n times if it would have risen n levels."""
    drift, sigma, t_end, paths = between(rng, 0.3, 3), between(rng, 0.1, 1), between(rng, 1, 6), 4000
    fire = {"when": one_of(rng, "v > 1", "exp(v) >= exp(1)"), "set": {"v": one_of(rng, "0", "v - 1")}}
    request = {
        "model": {
            "equations": {"v": "a"},
            "parameters": {"a": drift, "s": sigma},
            "domain": "real",
            "events": {"fire": fire},
        },
        "noise": {"channels": [{"coefficients": {"v": "s"}}]},
        "initial": {"v": 0},
    } | {"t_end": t_end, "paths": paths, "keep_paths": 0, "seed": int(rng.integers(2**31))}
    levels, spread = np.arange(1, 100), sigma * sqrt(t_end)
    chances = ndtr((drift * t_end - levels) / spread)
    chances += np.exp(2 * drift * levels / sigma**2 + log_ndtr(-(drift * t_end + levels) / spread))
    mean, result = chances.sum(), run_simulation(request)
    allowed = _LEEWAY * 0.01 * max(mean, 0.5) + _CHANCE * sqrt(((2 * levels - 1) @ chances - mean**2) / paths)
    found = result.events["fire"].mean_count
    return Trial(
        "integrate and fire",
        request,
        f"{found} for {mean}" * bool(abs(found - mean) > allowed),
        result.warnings,
    )


def linear_moments(rng):
    form = one_of(rng, *linear.FORMS)
    model = linear.draw(rng, form)
    request = model.request | {"paths": 4000, "keep_paths": 1000, "seed": int(rng.integers(2**31))}
    request = one_of(rng, *variants.OF_ANY_REQUEST)(rng, request).request if rng.random() < 0.3 else request
    request["keep_paths"] = min(1000, 10**5 // request.get("output_points", 101))
    trial = _against_moments(form, model, request)
    # While a regime is rare, so few paths are in it that their spread is far from normal.
    is_doubtful = trial.error and form == "regimes"
    return _against_moments(form, model, request | {"paths": 200_000}) if is_doubtful else trial


def _against_moments(form, model, request):
    result, accuracy, paths = (
        run_simulation(request),
        _LEEWAY * request.get("accuracy", 0.01),
        request["paths"],
    )
    times = np.union1d(result.times, np.linspace(0, request["t_end"], 101).round(12))
    mean, std = model.moments(times)
    at, sample = (
        np.searchsorted(times, result.times),
        np.array([result.sample_paths[x] for x in model.states]),
    )
    with np.errstate(all="ignore"):
        kurtosis = np.nan_to_num(((sample - mean[at].T[:, None]) ** 4).mean(axis=1).T / std[at] ** 4)
        # While few paths have jumped, a sample shows too little of the kurtosis, which is some 1/(rate·t).
        kurtosis = np.fmax(kurtosis, 3 + 3 / (model.event_rate * times[at, None]))
    errors = {"mean": std[at], "std": std[at] * np.sqrt(np.clip(kurtosis, 3, 1e3) - 1) / 2}
    scales = {"mean": _scale(mean, 1e-5)[at], "std": np.maximum(std[at], 1e-3 * abs(mean).max(axis=0))}
    complaint = ""
    for what, exact in (("mean", mean), ("std", std)):
        allowed = accuracy * scales[what] + _CHANCE * errors[what] / sqrt(paths)
        # The reference takes a variance from two moments of the largest state's size.
        allowed += _FLOOR_OF_THE_REFERENCE * 3 * abs(mean).max() * (what == "std")
        excess = abs(_series(getattr(result, what), model.states) - exact[at]) / allowed
        complaint = complaint or _worst(excess, model.states, result.times, what)
    return Trial(f"linear, {form}", request, complaint, result.warnings)


def _chance(name, request, read, exact):
    result = run_simulation(request)
    allowed = _LEEWAY * 0.005 + _CHANCE * sqrt(exact * (1 - exact) / request["paths"])
    found = read(result).fraction
    return Trial(
        name, request, f"{found} for {exact:.4f}" * bool(abs(found - exact) > allowed), result.warnings
    )


def passage(rng):
    """Geometric Brownian motion falls to a level with the chance that the reflection principle gives."""
    r, sigma, start = between(rng, 0.005, 0.1), between(rng, 0.1, 0.5), between(rng, 1, 1e6)
    t_end, level = between(rng, 5, 60), start * between(rng, 0.05, 0.8)
    condition = one_of(
        rng,
        *("N < low", "N/(N + 9*low) < 0.1", "log(N/low) <= 0", "1/N > 1/low", "N^4 < low^4"),
        *("not(N >= low)", "and(N > 0.999*low, N < low)", "abs(N - 0.999*low) < 0.001*low"),
        "exp(-N/low) > exp(-1)",
    )
    request = {
        "model": {"equations": {"N": "r*N"}, "parameters": {"r": r, "low": level}},
        "noise": {"proportional": {"N": sigma}},
        "initial": {"N": start},
        "passages": {"falls": condition},
    } | {"t_end": t_end, "paths": 10_000, "keep_paths": 0, "seed": int(rng.integers(2**31))}
    request["output_points"] = one_of(rng, 2, 11, 101)
    drift, depth, spread = r - sigma**2 / 2, log(level / start), sigma * sqrt(t_end)
    exact = ndtr((depth - drift * t_end) / spread)
    exact += exp(2 * drift * depth / sigma**2) * ndtr((depth + drift * t_end) / spread)
    return _chance(f"passage, {condition}", request, lambda result: result.passages["falls"], exact)


def extinction(rng):
    """Kendall's chance that a linear birth and death process has died out."""
    birth, cases = between(rng, 0.05, 2), int(rng.integers(1, 6))
    death = birth * one_of(rng, between(rng, 0.2, 0.9), between(rng, 1.1, 2))
    t_end = between(rng, 0.5, 5) / abs(birth - death)
    events = {"birth": ("b*I", 1), "death": ("0.3*d*I", -1), "cure": ("d*I*0.7", -1)}
    request = {
        "model": {
            "reactions": {name: {"rate": rate, "change": {"I": n}} for name, (rate, n) in events.items()},
            "parameters": {"b": birth, "d": death},
        },
        "noise": {
            "channels": [{"kind": "poisson", "rate": r, "coefficients": {"I": n}} for r, n in events.values()]
        },
        "initial": {"I": cases},
        "passages": {"over": "I <= 0"},
    } | {"t_end": t_end, "paths": 4000, "keep_paths": 0, "seed": int(rng.integers(2**31))}
    growth = exp((birth - death) * t_end)
    exact = (death * (growth - 1) / (birth * growth - death)) ** cases
    return _chance("extinction", request, lambda result: result.passages["over"], exact)


def staying(rng):
    """Brownian motion stays in an interval with the chance that its Fourier series gives."""
    radius, sigma = between(rng, 0.01, 100), between(rng, 0.01, 10)
    t_end, start = between(rng, 0.1, 2) * (radius / sigma) ** 2, radius * rng.uniform(0, 0.8)
    request = {
        "model": {"equations": {"x": "-k*x"}, "parameters": {"k": 1e-6 / t_end}, "domain": "real"},
        "parameters": {"loud": sigma},
        "noise": {"channels": [{"coefficients": {"x": "loud"}}]},
        "equilibrium": {"near": {"x": 0}},
        "initial": {"x": start},
        "tolerance": radius,
    } | {"t_end": t_end, "paths": 10_000, "keep_paths": 0, "seed": int(rng.integers(2**31))}
    request["output_points"] = one_of(rng, 2, 11, 101)
    odd = np.arange(1, 200, 2)
    waves = odd * np.pi / (2 * radius)
    terms = (-1) ** (odd // 2) / odd * np.cos(waves * start) * np.exp(-((waves * sigma) ** 2) * t_end / 2)
    return _chance("staying within", request, lambda result: result.stayed_within, 4 / np.pi * terms.sum())


KINDS = (
    *[without_noise] * 8,
    *[rewritten] * 5,
    *[with_faint_noise, linear_moments] * 3,
    *(shifted_in_time, with_noise, passage, extinction, staying),
    *[with_events] * 4,
    *(random_culls, integrate_and_fire),
)
