"""Each way of writing noise, as a small rewrite into the one equation."""

from collections.abc import Sequence

from stochstab.model.equation import Channel, Model
from stochstab.model.noise.centred import with_centred_noise
from stochstab.model.noise.channels import with_mean_of_plain_jumps
from stochstab.model.noise.demographic import demographic_channels
from stochstab.model.noise.parameters import white_parameter_channels, with_reverting_parameters
from stochstab.model.noise.proportional import proportional_channels
from stochstab.model.noise.stratonovich import with_ito_correction
from stochstab.schema.noise import Noise


def structure_of(noise: Noise) -> tuple[object, ...]:
    """Return all that the equation takes from the noise, besides the names of its `levels`."""
    return (
        repr(noise.channels) if noise.channels else "",
        *((name, repr(jump.size)) for name, jump in noise.jumps.items() if not isinstance(jump.size, float)),
        *((name, law.kind) for name, law in noise.parameters.items()),
        noise.calculus,
        noise.demographic and noise.demographic.kind,
    )


def with_noise(model: Model, noise: Noise, channels: Sequence[Channel]) -> Model:
    """Return a model that has no noise yet, with all of the request's."""
    model = with_centred_noise(model, noise)
    model = model.with_channels(
        [*channels, *proportional_channels(model), *white_parameter_channels(model, noise)]
    )
    model = model.with_channels(demographic_channels(model, noise))
    if noise.calculus == "stratonovich":
        model = with_ito_correction(model)
    return with_mean_of_plain_jumps(with_reverting_parameters(model, noise))
