"""The one equation that every way of writing a model becomes, as graphs and apart from parameter values.

    dx = drift·dt + Σⱼ coefficientsⱼ·dξⱼ,        x → changes(x) at each event.

It is Itô's, and every process ξⱼ has mean 0. Later stages see this alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from stochstab.arrays import Floats
from stochstab.expressions.calculus import error_bounds, jacobian
from stochstab.expressions.graph import (
    ONE,
    TIME,
    TWO,
    ZERO,
    Expr,
    constant,
    indices,
    leaf,
    substitute,
    total,
    walk,
)
from stochstab.expressions.program import Program
from stochstab.model.events.event import Event
from stochstab.model.kernels import Gamma, Kernel, Lags, Uniform
from stochstab.schema.distribution import Distribution

_NO_STATES = np.empty(0)


@dataclass(frozen=True)
class KernelForm:
    """A kernel whose numbers are expressions in parameters. `pointer` is where the request gives it."""

    kind: Literal["discrete", "uniform", "gamma", "mixture"]
    numbers: tuple[Expr, ...]
    pointer: str

    @property
    def mean(self) -> Expr:
        """The mean lag."""
        if self.kind == "mixture":
            count = len(self.numbers) // 2
            return total(a * b for a, b in zip(self.numbers[:count], self.numbers[count:], strict=True))
        return total(self.numbers) / TWO if self.kind == "uniform" else self.numbers[-1]

    def evaluate(self, values: Floats) -> Kernel:
        """Return the kernel for values of `numbers`, a row a cell."""
        if self.kind == "discrete":
            return Lags.single(values[:, 0])
        if self.kind == "mixture":
            return Lags(*np.hsplit(values, 2))
        return (Uniform if self.kind == "uniform" else Gamma)(values[:, 0], values[:, 1])


@dataclass(frozen=True)
class Memory:
    """∫ expression(x(t − s)) dK(s), for the model's kernel number `kernel`. The expression has no delays."""

    expression: Expr
    kernel: int


@dataclass(frozen=True)
class Channel:
    """The noise coefficients·dξ, by state. States that it does not drive are left out.

    For a Wiener channel dξ = size·dw, and `rate` is 1. For a Poisson one dξ = size·(J·dν − rate·E J·dt),
    where each jump draws its mark J from `marks`, or has J = 1. `size` reads only parameters. Jumps that are
    not `compensated` have had their mean added to the drift, so the equation means the same either way.

    `stream` numbers the channel's random numbers, so that adding noise leaves other channels' as they were.
    `pointer` is where the request gives the channel.
    """

    kind: Literal["wiener", "poisson"]
    coefficients: Mapping[int, Expr]
    stream: int
    pointer: str
    size: Expr = ONE
    rate: Expr = ONE
    marks: Distribution | None = None
    compensated: bool = True

    @property
    def expressions(self) -> list[Expr]:
        """Every graph of the channel."""
        return [self.size, self.rate, *self.coefficients.values()]

    @property
    def mark_moments(self) -> tuple[float, float]:
        """E J and E J²."""
        return (1.0, 1.0) if self.marks is None else self.marks.moments()

    @property
    def intensity(self) -> Expr:
        """The variance of ξ in unit time, which is all that a second moment sees of it."""
        return self.rate * (self.size * self.size) * constant(self.mark_moments[1])

    @property
    def compensator(self) -> dict[int, Expr]:
        """By state, the mean of a Poisson channel's jumps in unit time."""
        mean = self.rate * self.size * constant(self.mark_moments[0])
        return {state: mean * g for state, g in self.coefficients.items()} if self.kind == "poisson" else {}


@dataclass(frozen=True)
class Reaction:
    """A reaction with its names resolved. `change` is by state, and holds no 0."""

    rate: Expr
    change: dict[int, float]
    reversible: bool | None
    pointer: str


@dataclass(frozen=True)
class Regimes:
    """A Markov chain that starts in regime 0. `rates` has the rate of each switch (from, to)."""

    names: tuple[str, ...]
    rates: Mapping[tuple[int, int], Expr]


@dataclass(frozen=True, eq=False)
class Model:
    """An equation, and what is known of its states.

    Expressions are in the leaves `state`, `parameter` and `memory`, numbered as the tuples here are;
    `equilibrium`, for the x* of a state; and `TIME` and `REGIME`. The numbers of the noise are parameters
    too, named as their sweep targets are. One object serves every request with the same text, so what is
    derived from it is worth caching on it.

    `new_infections` is in the order of `infected`, and None when the model does not give them. `names` has
    what each of the user's names stands for. A state in `random_start` starts from a normal law with mean 0
    and that standard deviation. If there are `invaders`, in rising order,
    the question is about those states alone.

    `events` are part of the equation. Those that are `deferred` do not repeat for ever, and only a path takes
    them (see `events.followed`). A parameter that one of `events` sets has become a state, and `settings` has
    the leaf of its starting value. `TIME` counts from the user's time `origin`. `reactions` are the user's,
    and mean nothing once states are taken out.
    """

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    drift: tuple[Expr, ...]
    memories: tuple[Memory, ...]
    kernels: tuple[KernelForm, ...]
    channels: tuple[Channel, ...]
    infected: tuple[int, ...]
    new_infections: tuple[Expr, ...] | None
    nonnegative: bool
    used_parameters: frozenset[str]
    names: Mapping[str, Expr] = field(default_factory=dict)
    random_start: Mapping[int, Expr] = field(default_factory=dict)
    period: Expr | None = None
    regimes: Regimes | None = None
    invaders: tuple[int, ...] = ()
    events: tuple[Event, ...] = ()
    deferred: tuple[Event, ...] = ()
    settings: Mapping[int, Expr] = field(default_factory=dict)
    origin: float = 0.0
    reactions: tuple[Reaction, ...] = ()

    @property
    def added_states(self) -> set[int]:
        """The states that stand for a parameter or its fluctuation. They may be negative in any domain."""
        return {*self.random_start, *self.settings}

    @property
    def is_noisy(self) -> bool:
        """Whether it has a channel, or an event that draws."""
        return bool(self.channels) or any(event.draws for event in self.events)

    @property
    def event_expressions(self) -> list[Expr]:
        """Every graph of `events` that may change along a path."""
        return [expression for event in self.events for expression in event.expressions]

    @property
    def state_leaves(self) -> list[Expr]:
        """The leaf of each state."""
        return [leaf("state", i) for i in range(len(self.states))]

    @property
    def regime_count(self) -> int:
        """The number of regimes, which is 1 if nothing switches."""
        return 1 if self.regimes is None else len(self.regimes.names)

    def parameter(self, name: str) -> Expr | None:
        """Return the leaf of a parameter, if the model has it."""
        return self._parameter_leaves.get(name)

    @cached_property
    def _parameter_leaves(self) -> dict[str, Expr]:
        return {name: leaf("parameter", i) for i, name in enumerate(self.parameters)}

    @cached_property
    def leaves(self) -> frozenset[str]:
        """The kinds of leaf that the equation reads, through delays too. An event's times read the time."""
        noise = (expression for channel in self.channels for expression in channel.expressions)
        clock = [TIME] * any(event.times for event in self.events)
        read = self.with_past([*self.drift, *noise, *self.event_expressions, *clock])
        return frozenset().union(*(e.leaves for e in read))

    def settings_at(self, parameters: Floats) -> dict[int, float]:
        """Return the starting value of each state that stands for a parameter which events set."""
        return {i: float(parameters[start.index]) for i, start in self.settings.items()}

    def with_past(self, expressions: Sequence[Expr]) -> list[Expr]:
        """Return `expressions`, then what each memory in them reads, and its kernel's numbers."""
        read = [self.memories[j] for j in sorted(indices(expressions, "memory"))]
        return [*expressions, *(e for m in read for e in (m.expression, *self.kernels[m.kernel].numbers))]

    @cached_property
    def without_noise(self) -> Model:
        """The model with no channels, and each draw at its mean."""
        if not self.is_noisy:
            return self
        return replace(self, channels=(), events=tuple(event.without_draws for event in self.events))

    def with_channels(self, channels: Sequence[Channel]) -> Model:
        """Return the model with more noise."""
        return replace(self, channels=(*self.channels, *channels)) if channels else self

    def substituted(self, replacements: Mapping[Expr, Expr]) -> Model:
        """Return the model with leaves replaced in its drift, noise, memories, events and names."""
        roots = [*self.drift, *(self.new_infections or ()), *self.names.values()]
        roots += [memory.expression for memory in self.memories]
        roots += [reaction.rate for reaction in self.reactions]
        roots += [expression for channel in self.channels for expression in channel.expressions]
        new = dict(zip(roots, substitute(roots, replacements), strict=True))
        channels = (
            replace(c, rate=new[c.rate], coefficients={i: new[g] for i, g in c.coefficients.items()})
            for c in self.channels
        )
        return replace(
            self,
            drift=tuple(new[f] for f in self.drift),
            memories=tuple(Memory(new[m.expression], m.kernel) for m in self.memories),
            channels=tuple(channels),
            new_infections=self.new_infections and tuple(new[f] for f in self.new_infections),
            reactions=tuple(replace(reaction, rate=new[reaction.rate]) for reaction in self.reactions),
            names={name: new[expression] for name, expression in self.names.items()},
            events=tuple(event.substituted(replacements) for event in self.events),
            deferred=tuple(event.substituted(replacements) for event in self.deferred),
        )

    def at_rest(self, expressions: Sequence[Expr]) -> list[Expr]:
        """Return `expressions` at an equilibrium, where the past and x* both equal the present."""
        present = {leaf("memory", j): memory.expression for j, memory in enumerate(self.memories)}
        resting = substitute(expressions, present)
        centres = [
            node for node in walk(e for e in resting if "equilibrium" in e.leaves) if node.op == "equilibrium"
        ]
        states = {centre: leaf("state", centre.index) for centre in centres}
        return substitute(resting, states | {state - centre: ZERO for centre, state in states.items()})

    def at_state(self, expressions: Sequence[Expr], state: Floats) -> list[Expr]:
        """Return `expressions` at rest at one point."""
        values = dict(zip(self.state_leaves, map(constant, state.tolist()), strict=True))
        return substitute(self.at_rest(expressions), values)

    @cached_property
    def domain(self) -> dict[Expr, tuple[float, float]]:
        """The bounds on the time and on the states, within which a claim about all of them is made."""
        signed = self.added_states
        bounded = [x for i, x in enumerate(self.state_leaves) if self.nonnegative and i not in signed]
        return dict.fromkeys([TIME, *bounded], (0.0, np.inf))

    def centred_state(self, channel: Channel) -> int | None:
        """Return i if the channel is (xᵢ − xᵢ*)·dξ on that state alone, now or one lag ago.

        That is the papers' noise. It adds to the variance of one state whatever the other parameters are.
        """
        if len(channel.coefficients) != 1:
            return None
        ((i, g),) = channel.coefficients.items()
        if g.op != "sub" or g.args[1] is not leaf("equilibrium", i):
            return None
        read = g.args[0]
        if read.op == "memory" and self.kernels[self.memories[read.index].kernel].kind == "discrete":
            read = self.memories[read.index].expression
        return i if read is leaf("state", i) else None

    @cached_property
    def drift_between_jumps(self) -> tuple[Expr, ...]:
        """The drift less every compensator: what moves a path from one jump to the next."""
        drift = list(self.drift)
        for channel in reversed(self.channels):
            for i, mean in channel.compensator.items():
                if drift[i].op == "add" and drift[i].args[1] is mean:
                    drift[i] = drift[i].args[0]
                else:
                    drift[i] = ZERO if drift[i] is mean else drift[i] - mean
        return tuple(drift)

    @cached_property
    def residual(self) -> Program:
        """f(x) for a constant history: 0 at an equilibrium."""
        return Program(self.at_rest(self.drift))

    @cached_property
    def residual_and_error(self) -> Program:
        """`residual`, then a bound on the rounding error of each entry. It reads state errors."""
        drift = self.at_rest(self.drift)
        return Program([*drift, *error_bounds(drift)])

    @cached_property
    def residual_jacobian(self) -> Program:
        """The Jacobian of `residual`, row by row."""
        rows = jacobian(self.at_rest(self.drift), self.state_leaves)
        return Program([entry for row in rows for entry in row])

    def kernels_at(self, parameters: Floats) -> list[Kernel]:
        """Return the kernels for parameter values, a row a cell."""
        if not self.kernels:
            return []
        values = self._kernel_numbers(_NO_STATES, parameters)
        cuts = np.cumsum([len(form.numbers) for form in self.kernels[:-1]], dtype=np.intp)
        return [form.evaluate(part) for form, part in zip(self.kernels, np.hsplit(values, cuts), strict=True)]

    def rates_at(self, states: Floats, parameters: Floats) -> Floats:
        """Return the channels' rates along the last axis, for a system at rest in `states`."""
        return self._rates(states, parameters)

    def sizes_at(self, parameters: Floats) -> Floats:
        """Return the channels' sizes along the last axis."""
        return self._sizes(_NO_STATES, parameters)

    @cached_property
    def _kernel_numbers(self) -> Program:
        return Program([number for form in self.kernels for number in form.numbers])

    @cached_property
    def _rates(self) -> Program:
        return Program(self.at_rest([channel.rate for channel in self.channels]))

    @cached_property
    def _sizes(self) -> Program:
        return Program([channel.size for channel in self.channels])
