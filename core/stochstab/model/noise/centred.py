"""The papers' noise on a state: (x(t − delay) − x*)·(σ·dw + size·(dν − rate·dt))."""

from dataclasses import replace

from stochstab.errors import InvalidProblemError, pointer_to
from stochstab.expressions.graph import ONE, TWO, Expr, apply, leaf
from stochstab.model.equation import Channel, KernelForm, Memory, Model
from stochstab.model.names import by_state
from stochstab.model.noise.streams import stream
from stochstab.schema.noise import Noise


def with_centred_noise(model: Model, noise: Noise) -> Model:
    """Return the model with a channel for each `sigma` or `half_variance`, then one for each of `jumps`."""
    lag, memories = model.parameter("noise.delay"), list(model.memories)
    given_jumps = by_state(noise.jumps, model.states, "noise", "jumps")
    white, jumps = [], []
    for i, name in enumerate(model.states):
        sigma, rate = _sigma(model, name), model.parameter(f"noise.jumps.{name}.rate")
        size = model.parameter(f"noise.jumps.{name}.size")
        if not (sigma or rate or size):
            continue
        read = leaf("state", i)
        if lag is not None:
            memories.append(Memory(read, len(model.kernels)))
            read = leaf("memory", len(memories) - 1)
        deviation = {i: read - leaf("equilibrium", i)}
        if sigma is not None:
            white.append(Channel("wiener", deviation, stream("sigma", i), "/noise/sigma", sigma))
        if rate or size:
            pointer = pointer_to("noise", "jumps", name)
            if rate is None or (size is None and i not in given_jumps):
                detail = (
                    "An axis varies these jumps, so give their `rate` and `size` here; it replaces one "
                    "of them."
                )
                raise InvalidProblemError(detail, pointer)
            marks = None if size else given_jumps[i].size
            assert not isinstance(marks, float)
            jumps.append(Channel("poisson", deviation, stream("jumps", i), pointer, size or ONE, rate, marks))
    if lag is None:
        return model.with_channels([*white, *jumps])
    if not (white or jumps) and (noise.proportional or noise.parameters or noise.demographic):
        raise InvalidProblemError(
            "`noise.delay` applies to `sigma`, `half_variance` and `jumps`, and there are none. To "
            "delay other noise, write it in `noise.channels`, as in 0.3*x(t - 1).",
            "/noise/delay",
        )
    kernels = (*model.kernels, KernelForm("discrete", (lag,), "/noise/delay"))
    return replace(model, memories=tuple(memories), kernels=kernels).with_channels([*white, *jumps])


def _sigma(model: Model, state: str) -> Expr | None:
    half_variance = model.parameter(f"noise.half_variance.{state}")
    return apply("sqrt", TWO * half_variance) if half_variance else model.parameter(f"noise.sigma.{state}")
