"""From an equation and its equilibria to linear systems."""

from dataclasses import dataclass, fields
from typing import NoReturn

import numpy as np

from stochstab.arrays import EPSILON, Floats, Indices, Mask, solve_each
from stochstab.errors import InvalidProblemError, Notice, pointer_to, quote
from stochstab.expressions.calculus import SLACK
from stochstab.linear.derivatives import Block, derivatives_of
from stochstab.linear.system import Delay, LinearChannel, LinearSystem, Term
from stochstab.model.equation import Model
from stochstab.model.indices import written_pointer
from stochstab.model.kernels import Kernel
from stochstab.model.noise.counts import is_counted
from stochstab.model.noise.streams import form_of
from stochstab.model.setup import Setup

TOO_CLOSE = 0.01
"""The relative change in det Δ(s), from rounding alone, at which a root cannot be told from s."""

KINK = "it has a kink, a step, a root of 0, a division by 0, or a slope above 1e100."
SIMULATE = "/v1/simulations takes it as it is."


class NoLinearPartError(InvalidProblemError):
    """There is no linear part at an equilibrium. `fact` says why, without the routes that answer instead."""

    fact = ""

    @classmethod
    def of(cls, fact: Notice, routes: str, pointer: str) -> NoLinearPartError:
        """Return the error, with the code of its fact."""
        error = cls(f"{fact} {routes}", pointer, code=fact.code)
        error.fact = fact
        return error


def routes_for_lasting_noise(model: Model, state: Floats, *, is_constant: bool) -> str:
    """Return the routes that take smooth noise that does not vanish at an equilibrium."""
    rare = list(model.invaders or model.infected)
    where = ", at the disease-free equilibrium," * bool(state[rare].any())
    exponents = (
        f"/v1/exponents with `invaders`{where} says whether some states die out"
        if rare
        else "/v1/exponents with `initial` and no `equilibrium` says whether nearby paths draw together"
    )
    fluctuations = (
        f"/v1/fluctuations{' without `invaders`' * bool(model.invaders)} says how far the system strays, "
    )
    return f"{fluctuations * is_constant}{exponents}, and /v1/simulations shows the paths."


def rough_noise(model: Model, number: int) -> tuple[Notice, str]:
    """Return why a channel has no derivative at an equilibrium, and the routes that take it."""
    if form_of(model.channels[number].stream) == "demographic":
        fact = (
            "This reaction has stopped at the equilibrium, and its demographic noise "
            "outweighs every linear term nearby: whether a few individuals die out is a matter of "
            "chance."
        )
        routes = (
            "/v1/outbreaks, and /v1/simulations with `counts`, say how often they do. Without "
            "`noise.demographic`, this route says whether they grow on average."
        )
        return Notice("demographic_noise_at_zero", fact), routes
    return Notice("no_derivative", f"At the equilibrium, this noise has no derivative: {KINK}"), SIMULATE


@dataclass(frozen=True)
class _Evaluated:
    """The table of `Derivatives` at a stack of equilibria, and the channels' numbers there.

    `rough` marks the entries that do not exist. `offsets` has each coefficient of the noise that does not
    vanish, and 0 for the others. A channel is `acting` unless its size or its constant rate is 0.
    """

    slopes: Floats
    errors: Floats
    rough: Mask
    offsets: Floats
    rates: Floats
    sizes: Floats
    acting: Mask

    def take(self, cells: Indices) -> _Evaluated:
        return _Evaluated(*(getattr(self, field.name)[cells] for field in fields(self)))

    @property
    def has_linear_part(self) -> Mask:
        valid_rates = ((self.rates >= 0) & (self.rates < np.inf)).all(axis=1)
        return np.asarray(~self.rough.any(axis=1) & ~self.offsets.any(axis=1) & valid_rates)


def linear_system(setup: Setup, state: Floats) -> LinearSystem:
    """Return the linear part at one equilibrium, or say why there is none."""
    model, parameters = setup.model, setup.parameters[None]
    with np.errstate(all="ignore"):
        evaluated = _evaluate(model, state[None], parameters)
    if not evaluated.has_linear_part[0]:
        _refuse(setup, state, evaluated)
    return _assemble(model, evaluated, parameters)


def linear_systems(model: Model, states: Floats, parameters: Floats) -> list[tuple[Indices, LinearSystem]]:
    """Return the linear parts at many equilibria, grouped by which terms they have, with their rows.

    A row that has no linear part is in no group.
    """
    evaluated = _evaluate(model, states, parameters)
    rows = np.flatnonzero(evaluated.has_linear_part)
    lagging = [kernel.mean > 0 for kernel in model.kernels_at(parameters)]
    present = [evaluated.slopes[:, block.entries].any(axis=1) for block in derivatives_of(model).blocks]
    shapes = np.column_stack([evaluated.acting, *present, *lagging])[rows]
    alike = (shapes == shapes[:1]).all()
    labels = np.zeros(len(rows)) if alike else np.unique(shapes, axis=0, return_inverse=True)[1].ravel()
    groups = [rows[labels == label] for label in np.unique(labels)]
    return [(group, _assemble(model, evaluated.take(group), parameters[group])) for group in groups]


def _evaluate(model: Model, states: Floats, parameters: Floats) -> _Evaluated:
    table = derivatives_of(model)
    cells, n = states.shape
    slopes = table.slopes(states, parameters)
    jacobian = np.sum([block.matrix(slopes) for block in table.blocks if block.channel is None], axis=0)
    state_errors = _state_errors(model, states, parameters, jacobian)
    errors, rough = table.settle(slopes, states, parameters, state_errors)
    offsets = rates = sizes = np.zeros((cells, 0))
    acting = np.zeros((cells, 0), dtype=np.bool_)
    if model.channels:
        rates, sizes = model.rates_at(states, parameters), model.sizes_at(parameters)
        # A rate that is 0 only at the equilibrium still gives noise beside it.
        acting = (sizes != 0) & ((rates != 0) | [bool(c.rate.leaves - {"parameter"}) for c in model.channels])
        pairs = table.coefficients(states, parameters, state_errors).reshape(cells, 2, -1)
        vanishes = abs(pairs[:, 0]) <= SLACK * np.where(pairs[:, 1] < np.inf, pairs[:, 1], 0)
        counts = acting[:, [channel for channel, _ in table.owners[n:]]]
        offsets = np.where(vanishes | ~counts, 0, pairs[:, 0])
        if rough.any():
            rough &= np.hstack([np.ones((cells, n), dtype=np.bool_), counts])[:, table.expression_of]
    return _Evaluated(slopes, errors + n * EPSILON * abs(slopes), rough, offsets, rates, sizes, acting)


def _state_errors(model: Model, states: Floats, parameters: Floats, slope: Floats) -> Floats:
    """Return how far each state may be from the true equilibrium: twice the largest Newton step.

    At a double root the computed state is off by √ε, which alone can make the slope look negative.
    """
    n = states.shape[1]
    values = abs(model.residual_and_error(states, parameters, EPSILON * abs(states)))
    residual = values[:, :n] + values[:, n:]
    inverse = abs(solve_each(slope))
    step = 2 * (inverse @ residual[:, :, None])[:, :, 0]
    # A singular slope has a root at 0, which rules out "stable" with no help from here.
    regular = (inverse * abs(slope).mT).sum(axis=(1, 2)) * (n * EPSILON) < TOO_CLOSE
    uncertain = regular[:, None] & ((states != 0) | (residual != 0)) & (step < np.inf)
    return np.where(uncertain, step, 0) + EPSILON * abs(states)


def _assemble(model: Model, evaluated: _Evaluated, parameters: Floats) -> LinearSystem:
    kernels = model.kernels_at(parameters)
    blocks: dict[int | None, list[Block]] = {}
    for block in derivatives_of(model).blocks:
        blocks.setdefault(block.channel, []).append(block)
    channels = []
    for j in np.flatnonzero(evaluated.acting[0]).tolist():
        channel, size = model.channels[j], evaluated.sizes[:, j, None]
        now, past, errors = _terms(blocks[j], kernels, evaluated, size)
        terms = (*([Term(now, None)] if not past or now.any() else []), *past)
        rate, states = evaluated.rates[:, j], blocks[j][0].states
        channels.append(LinearChannel(channel.kind, rate, states, terms, errors, channel.marks, j))
    A, delayed, uncertainty = _terms(blocks[None], kernels, evaluated, np.ones((1, 1)))
    system = LinearSystem(A, tuple(delayed), tuple(channels), uncertainty)
    return system.restricted(np.array(model.invaders)) if model.invaders else system


def _terms(
    blocks: list[Block], kernels: list[Kernel], evaluated: _Evaluated, size: Floats
) -> tuple[Floats, list[Delay], Floats]:
    """Return `size` times the matrix on the present and the terms on the past, and the error of them all."""
    now, errors = blocks[0].matrix(evaluated.slopes), blocks[0].matrix(evaluated.errors)
    past = []
    for block in blocks[1:]:
        assert block.kernel is not None
        matrix, kernel = block.matrix(evaluated.slopes), kernels[block.kernel]
        errors += block.matrix(evaluated.errors)
        if not kernel.mean[0] > 0:
            now += matrix
        elif matrix[0].any():
            past.append(Delay(size[:, :, None] * matrix, kernel))
    return size[:, :, None] * now, past, abs(size[:, :, None]) * errors


def _refuse(setup: Setup, equilibrium: Floats, evaluated: _Evaluated) -> NoReturn:
    model, table = setup.model, derivatives_of(setup.model)
    for entry in np.flatnonzero(evaluated.rough[0]):
        channel, state = table.owners[table.expression_of[entry]]
        text = f"At the equilibrium, the equation of {quote(model.states[state])} has no derivative: {KINK}"
        of_drift = Notice("no_derivative", text), f"Use a smooth form, or simulate: {SIMULATE}"
        fact, routes = of_drift if channel is None else rough_noise(model, channel)
        raise NoLinearPartError.of(fact, routes, _pointer(setup, channel, state))
    for number in np.flatnonzero(evaluated.offsets[0]):
        channel, state = table.owners[len(model.states) + number]
        if channel is not None and is_counted(model.channels[channel]) and not evaluated.rates[0, channel]:
            raise NoLinearPartError.of(*rough_noise(model, channel), _pointer(setup, channel, state))
        value = evaluated.offsets[0, number] * evaluated.sizes[0, channel]
        fact = Notice(
            "noise_does_not_vanish",
            f"This noise is {value:.6g} on {quote(model.states[state])} at the equilibrium, not 0, so paths "
            "do not stay there.",
        )
        routes = routes_for_lasting_noise(model, equilibrium, is_constant=not setup.problem.regimes)
        raise NoLinearPartError.of(fact, routes, _pointer(setup, channel, state))
    channel = int(np.argmin((evaluated.rates[0] >= 0) & (evaluated.rates[0] < np.inf)))
    detail = (
        f"At the equilibrium this rate is {evaluated.rates[0, channel]:.6g}. It must be finite, and not "
        "negative."
    )
    raise InvalidProblemError(detail, f"{model.channels[channel].pointer}/rate")


def _pointer(setup: Setup, channel: int | None, state: int) -> str:
    """Return where the request gives the drift or a channel's coefficient for a state."""
    spec, name = setup.problem.model, setup.model.states[state]
    if channel is not None:
        pointer = setup.model.channels[channel].pointer
        pointer += pointer_to("coefficients", name) if pointer.startswith("/noise/channels") else ""
    elif isinstance(spec, str):
        pointer = "/parameters"
    else:
        pointer = pointer_to("model", "equations", name) if spec.equations else "/model/reactions"
    return written_pointer(pointer, setup.problem)
