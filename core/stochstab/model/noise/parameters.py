"""Noise on a parameter: white, or an Ornstein–Uhlenbeck process that becomes one more state."""

from collections.abc import Iterator
from dataclasses import replace

from stochstab.errors import InvalidProblemError, pointer_to, quote
from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import ONE, TWO, ZERO, Expr, apply, indices, leaf
from stochstab.expressions.syntax import canonical
from stochstab.model.environment import require_free_to_vary
from stochstab.model.equation import Channel, Model
from stochstab.model.names import parameter_index
from stochstab.model.noise.streams import stream
from stochstab.schema.noise import Noise

_USE_OU = 'Let it fluctuate with "kind": "ou" or "log_ou" instead.'


def white_parameter_channels(model: Model, noise: Noise) -> list[Channel]:
    """With f = f₀ + p·g, putting p·dt + σ·dw for p·dt adds the channel σ·g·dw."""
    white = {i: pointer for i, kind, pointer in _noisy(model, noise) if kind == "white"}
    channels = []
    for i, pointer in white.items():
        name = quote(model.parameters[i])
        if i in indices(model.with_past(model.drift)[len(model.drift) :], "parameter"):
            detail = (
                f"{name} is read inside a delay, where white noise has no meaning. Move it outside. {_USE_OU}"
            )
            raise InvalidProblemError(detail, pointer)
        rows = gradients(model.drift, [leaf("parameter", i)])
        slopes = {state: row[0] for state, row in enumerate(rows) if row.get(0, ZERO) is not ZERO}
        if not slopes:
            raise InvalidProblemError(f"The drift does not depend on {name}. Remove this entry.", pointer)
        if others := indices(slopes.values(), "parameter") & white.keys():
            partner = quote(model.parameters[min(others)])
            fault = f"The drift is not linear in {name}" if i in others else f"{name} multiplies {partner}"
            raise InvalidProblemError(f"{fault}, so white noise on it has no meaning. {_USE_OU}", pointer)
        channels.append(
            Channel("wiener", slopes, stream("parameters", i), pointer, _level(model, i, "sigma"))
        )
    return channels


def with_reverting_parameters(model: Model, noise: Noise) -> Model:
    """Put p + ξ or p·exp(ξ) for p, and add the state dξ = −reversion·ξ·dt + σ·dw in its stationary law."""
    for i, kind, pointer in _noisy(model, noise):
        if kind == "white":
            continue
        require_free_to_vary(model, i, pointer)
        name, index = model.parameters[i], len(model.states)
        read = [*model.drift, *(e for c in model.channels for e in c.expressions), *model.event_expressions]
        if i not in indices(model.with_past(read), "parameter"):
            raise InvalidProblemError(
                f"The model does not depend on {quote(name)}. Remove this entry.", pointer
            )
        mean, xi = leaf("parameter", i), leaf("state", index)
        sigma, reversion = _level(model, i, "sigma"), _level(model, i, "reversion")
        model = model.substituted({mean: mean + xi if kind == "ou" else mean * apply("exp", xi)})
        state = f"xi_{name}"
        while canonical(state) in model.names:
            state += "_"
        model = replace(
            model,
            states=(*model.states, state),
            drift=(*model.drift, -(reversion * xi)),
            channels=(
                *model.channels,
                Channel("wiener", {index: ONE}, stream("parameters", i), pointer, sigma),
            ),
            names={**model.names, canonical(state): xi},
            random_start={**model.random_start, index: apply("abs", sigma) / apply("sqrt", TWO * reversion)},
        )
    return model


def _noisy(model: Model, noise: Noise) -> Iterator[tuple[int, str, str]]:
    """Return the number, kind of noise and pointer of each parameter that fluctuates."""
    for name, law in noise.parameters.items():
        pointer = pointer_to("noise", "parameters", name)
        yield parameter_index(name, model.parameters, pointer), law.kind, pointer


def _level(model: Model, parameter: int, number: str) -> Expr:
    level = model.parameter(f"noise.parameters.{model.parameters[parameter]}.{number}")
    assert level is not None
    return level
