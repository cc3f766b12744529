"""How far does noise push the system from its equilibrium, and with what rhythm?"""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from stochstab.arrays import Floats
from stochstab.equilibria import Equilibrium, choose_equilibrium
from stochstab.errors import InvalidProblemError, Notice, code_of
from stochstab.fluctuations import Spectrum, Stationary, states_of, stationary_laws, validity_warnings
from stochstab.fluctuations.covariance import linear_coordinates
from stochstab.fluctuations.small_noise import small_noise
from stochstab.linear.drift import STABLE, UNSTABLE, examine_drift
from stochstab.linear.linearise import linear_system
from stochstab.model.noise.wording import noise_terms
from stochstab.model.premises.triggers import event_warnings
from stochstab.model.setup import Setup, prepare
from stochstab.model.targets import unproved_premises
from stochstab.questions.shared import point, reduction_report
from stochstab.runtime import enforce
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.fluctuations import Fluctuations, FluctuationsRequest, Spectra

_REACHABLE = Notice(
    "event_left_out",
    "The figures leave out the events with a `when`, and hold while the fluctuations stay clear of their "
    "levels.",
)


@np.errstate(all="ignore")
def estimate_fluctuations(request: FluctuationsRequest) -> Fluctuations:
    """Return the stationary covariance and spectra of the linear part."""
    if request.invaders is not None:
        detail = (
            "Invaders are 0 and do not fluctuate. Remove this, or ask /v1/exponents whether they die out."
        )
        raise InvalidProblemError(detail, "/invaders", code="unsupported_combination")
    setup = prepare(request)
    states = states_of(setup)
    enforce(
        "max_result_values", len(request.frequencies or ()) * len(states), "/frequencies", "Ask for fewer."
    )
    equilibrium = choose_equilibrium(setup)
    laws = [law for _, law in stationary_laws(setup, equilibrium.state[None], setup.parameters[None])]
    if not laws:
        _refuse(setup, equilibrium)
    (law,) = laws
    of_events = event_warnings(setup, equilibrium.state)
    triggered = (notice for notice in of_events if notice.code == "unproved_premise")
    unproved = unproved_premises(setup, setup.parameters[None])[0] or next(triggered, None)
    is_bounded = (
        not unproved
        and equilibrium.isolated
        and law.verdict[0] == STABLE
        and np.isfinite(law.covariance).all()
    )
    answer = Fluctuations(
        states=states,
        equilibrium=point(setup, equilibrium),
        bounded=True if is_bounded else False if law.verdict[0] == UNSTABLE and not unproved else None,
        noise_gain=finite_or_none(law.gain[0]),
        covariance=None,
        std=None,
        correlation=None,
        spectrum=None,
        peak_period=None,
        noise_terms=noise_terms(setup.noise_model, setup.parameters, equilibrium.state),
        reduction=reduction_report(setup, equilibrium),
        summary=unproved or _why_no_figures(law, equilibrium),
        warnings=[*equilibrium.warnings, *filter(None, [unproved])],
    )
    if not is_bounded:
        return answer

    covariance, std = law.covariance[0], law.std[0]
    spectrum = Spectrum(law, examine_drift(law.system)[1])
    frequencies = spectrum.grid if request.frequencies is None else np.array(request.frequencies)
    power = spectrum.power_on_grid if request.frequencies is None else spectrum.power(frequencies)
    periods = spectrum.peak_periods()
    figures = {
        "covariance": (covariance + 0.0).tolist(),
        "std": dict(zip(states, std.tolist(), strict=True)),
        "correlation": finite_or_none(
            np.clip(covariance / np.outer(*[np.where(std > 0, std, np.nan)] * 2), -1, 1)
        ),
        "spectrum": Spectra(
            frequencies=frequencies.tolist(), power=dict(zip(states, finite_or_none(power.T), strict=True))
        ),
        "peak_period": dict(zip(states, finite_or_none(periods), strict=True)),
        "summary": _summary(states, np.array(list(answer.equilibrium.state.values())), std, periods)
        if std.any()
        else _why_still(setup),
    }
    warnings = [*equilibrium.warnings, *validity_warnings(setup, equilibrium, law), *of_events]
    warnings += [_REACHABLE] * any(event.condition for event in setup.model.deferred)
    figures |= {"warnings": list(map(str, warnings)), "warning_codes": list(map(code_of, warnings))}
    return answer.model_copy(update=figures)


def _refuse(setup: Setup, equilibrium: Equilibrium) -> NoReturn:
    model, states, _ = linear_coordinates(setup, equilibrium.state[None], setup.parameters[None])
    noise = small_noise(model)
    linear_system(replace(setup, model=noise.vanishing), states[0])
    amplitudes = noise.amplitudes(states, setup.parameters[None])[0]
    channel = model.channels[int(np.argmin(np.isfinite(amplitudes**2).all(axis=1)))]
    raise InvalidProblemError(
        "This noise has no finite value at the equilibrium. Look for a negative rate, the root of a negative "
        "number, or a division by 0.",
        channel.pointer,
        code="no_derivative",
    )


def _why_no_figures(law: Stationary, equilibrium: Equilibrium) -> str:
    if law.drift.verdict[0] == UNSTABLE:
        return "The equilibrium is unstable even without noise, so there are no small fluctuations about it."
    if not equilibrium.isolated:
        return (
            "The equilibrium lies on a continuum, along which nothing pulls the system back. If a total is "
            'conserved, add "reduce": true.'
        )
    if law.verdict[0] == UNSTABLE:
        return (
            "The variance of the linear part grows without bound: the noise gain is "
            f"{law.gain[0]:.4g}, above 1. "
            "/v1/simulations shows what the nonlinear system does."
        )
    return "The system cannot be told from the boundary of stability, so its variance could not be computed."


def _why_still(setup: Setup) -> str:
    route = (
        "/v1/simulations shows what becomes of a few individuals."
        if small_noise(setup.model).radicands
        else "Ask /v1/stability instead."
    )
    return f"No noise acts at this equilibrium, so it does not fluctuate. {route}"


def _summary(states: list[str], equilibrium: Floats, std: Floats, periods: Floats) -> str:
    shares = np.where(equilibrium != 0, std / abs(equilibrium), 0)
    widest = int(shares.argmax() if shares.any() else std.argmax())
    size = f"{states[widest]} strays most, with a standard deviation of {std[widest]:.4g}"
    share = f", or {100 * shares[widest]:.3g} % of its value" if shares.any() else ""
    if np.isfinite(periods[widest]):
        return f"{size}{share}. It swings with a period of about {periods[widest]:.4g}."
    return f"{size}{share}. It has no dominant period."
