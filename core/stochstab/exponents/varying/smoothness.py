"""Refusing an equation whose small changes obey no linear equation."""

from typing import NoReturn

from stochstab.arrays import Floats
from stochstab.errors import InvalidProblemError, quote
from stochstab.exponents.varying.environment import sampled_environments
from stochstab.exponents.varying.variational import Linearisation
from stochstab.expressions.calculus import gradients
from stochstab.expressions.graph import Expr, indices, leaf, substitute, walk
from stochstab.expressions.operations import traits
from stochstab.expressions.program import Program
from stochstab.expressions.smoothness import switch_of
from stochstab.linear.derivatives import STEEPEST
from stochstab.linear.linearise import NoLinearPartError, rough_noise
from stochstab.model.events.event import Event
from stochstab.model.noise.streams import form_of

_SIMULATE = (
    '/v1/simulations takes it as it is, and its `passages` say how many paths reach "I <= 0" or the like.'
)


def require_linear_part(linearisation: Linearisation) -> None:
    """Refuse slopes that do not exist, and steps or jumps whose timing the small changes would alter."""
    model, varied = linearisation.model, set(linearisation.varied)
    owners = [(j, i, model.with_past([e])) for j, i, e in linearisation.equations]

    def refuse(channel: int | None, state: int, fault: str) -> NoReturn:
        what = "The equation of" if channel is None else "This noise on"
        pointer = "/model" if channel is None else model.channels[channel].pointer
        raise InvalidProblemError(
            f"{what} {quote(model.states[state])} {fault} {_SIMULATE}", pointer, code="no_derivative"
        )

    for channel, state, roots in owners:
        for node in walk(roots):
            gap = switch_of(node)
            if gap is None or varied.isdisjoint(indices(model.with_past([gap]), "state")):
                continue
            (on_the_paths,) = substitute([gap], linearisation.fixed)
            if on_the_paths.leaves.isdisjoint({"state", "memory"}):
                if not _values(linearisation, [on_the_paths]).any():
                    refuse(channel, state, "has a kink or a step just where the paths stay, and so no slope.")
            elif traits(node).jumps and not model.invaders:
                refuse(
                    channel,
                    state,
                    "has a step in a state. Write it with min, max or abs if it is continuous.",
                )
        if channel is not None and _moves_with_change(linearisation, channel, roots[0]):
            refuse(
                channel, state, "has jumps that nearby paths take at other times, so it has no linear part."
            )

    for event in model.events:
        if fault := _fault_of(linearisation, event):
            detail = f"{quote(event.name)} {fault} {_SIMULATE}"
            raise InvalidProblemError(detail, event.pointer, code="no_derivative")

    slopes = [
        (j, i, s) for j, i, roots in owners for e in roots for s in linearisation.slopes.get(e, {}).values()
    ]
    values = _values(linearisation, [slope for *_, slope in slopes])
    for (channel, state, _), samples in zip(slopes, values.T, strict=True):
        if not (abs(samples) < STEEPEST).any():
            if channel is not None and form_of(model.channels[channel].stream) == "demographic":
                raise NoLinearPartError.of(*rough_noise(model, channel), model.channels[channel].pointer)
            refuse(channel, state, "has no finite slope where the paths start, as a root has none at 0.")


def _fault_of(linearisation: Linearisation, event: Event) -> str | None:
    """Return why an event has no linear part, if it has none."""
    model, reads = linearisation.model, linearisation.reads_varied
    changes = zip(event.changes, event.generic_changes, strict=True)
    values = [h for x, h in changes if x.index in linearisation.varied]
    switching = walk(model.with_past([*values, *event.timing]))
    gaps = [gap for gap in map(switch_of, switching) if reads(gap) and gap is not None]
    at_rest = [
        gap for gap in substitute(gaps, linearisation.fixed) if gap.leaves.isdisjoint({"state", "memory"})
    ]
    slopes = [
        slope
        for row in gradients(values, model.state_leaves)
        for j, slope in row.items()
        if j in linearisation.varied
    ]
    if (
        not _values(linearisation, at_rest).any(axis=0).all()
        or not (abs(_values(linearisation, slopes)) < STEEPEST).any(axis=0).all()
    ):
        return "has a level, a kink or a root just where the paths stay, and so no slope."
    if (event.waits or linearisation.shifted) and any(map(reads, event.captures)):
        return "carries a state from its trigger to its effect. Hold that value in a state of its own."
    if not model.invaders and any(leaf("state", i) not in linearisation.fixed for i in reads(event.delay)):
        return "has a `delay` that nearby paths do not share."
    if event in linearisation.shifted:
        if any(channel.kind == "wiener" for channel in model.channels):
            return (
                "is triggered by the states, and white noise makes its time no smooth function of the start."
            )
        if model.memories or event.waits:
            return "is triggered by the states, and the change in its time is not followed through a delay."
    return None


def _moves_with_change(linearisation: Linearisation, number: int, coefficient: Expr) -> bool:
    """Return whether a channel's rate reads a varied state, while its jumps have a size on the paths."""
    model = linearisation.model
    if set(linearisation.varied).isdisjoint(indices(model.with_past([model.channels[number].rate]), "state")):
        return False
    (size,) = substitute([coefficient], linearisation.fixed)
    return not size.leaves.isdisjoint({"state", "memory"}) or bool(_values(linearisation, [size]).any())


def _values(linearisation: Linearisation, expressions: list[Expr]) -> Floats:
    """Return expressions at the start, a row an environment."""
    model, parameters = linearisation.model, linearisation.parameters
    at_start = substitute(model.at_rest(expressions), linearisation.fixed)
    return Program(at_start)(
        linearisation.start, parameters, environment=sampled_environments(model, parameters)
    )
