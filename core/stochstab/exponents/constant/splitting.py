"""A block's step as tables: the drift's flow, then each channel's in turn.

The undelayed drift and the jumps are applied exactly, and white noise as exp(C·Δw) to the fourth power of Δw.
Every other step takes the channels in reverse, so without delayed noise the bias is of second order in Δ.

References
----------
Hochbruck and Ostermann (2010), Exponential integrators, Acta Numerica 19, 209, for the functions φ₁ and φ₂.
"""

from dataclasses import dataclass
from math import factorial, sqrt

import numpy as np
from scipy.linalg import expm

from stochstab.arrays import Floats, Indices, reachable
from stochstab.exponents.constant.rates import correction, wipes_out
from stochstab.linear.system import LinearSystem, Term
from stochstab.model.kernels import Kernel
from stochstab.stepping.delays.history import History, discretise
from stochstab.stepping.layout import POISSON, PROCESS, WIENER, Table, record
from stochstab.stepping.linear_part import past_terms, present_matrix

ENTRY = record("row column power", "value")
"""One entry of a sparse matrix, to be multiplied by a power of the channel's normal."""
FLOW = record("begin end diagonal alone", "")
"""A channel's entries. A `diagonal` one only rescales one state. Jumps that come `alone` never share a step.

Two jumps that each wipe out a state would together wipe out the path, which they do not when the drift has
had any time at all to act between them. So the second waits a step.
"""
POWERS = 4
"""The terms of exp(C·Δw) that are kept. The error in the exponent is then of second order in Δ."""
# Rough times for one path, in nanoseconds.
_A_STEP, _A_CHANNEL, _AN_ENTRY = 1.5, 1.5, 0.1


@dataclass(frozen=True)
class Memories:
    """A block's delayed values: each (kernel, state) that it `reads`. Their rows follow the states'."""

    size: int
    kernels: list[Kernel]
    reads: list[tuple[int, int]]

    @classmethod
    def of(cls, block: LinearSystem) -> Memories:
        """Return the memories of a block."""
        kernels = list({id(t.kernel): t.kernel for t in past_terms(block) if t.kernel is not None}.values())
        numbers = {id(kernel): k for k, kernel in enumerate(kernels)}
        owners = [(block.delayed, np.arange(block.size)), *((c.terms, c.states) for c in block.channels)]
        reads = {
            (numbers[id(term.kernel)], state)
            for terms, states in owners
            for term in terms
            if term.kernel is not None
            for state in states[term.matrix[0].any(axis=0)].tolist()
        }
        return cls(block.size, kernels, sorted(reads))

    def history(self, dt: float) -> History:
        """Return the filters for a step."""
        filters = [discretise(kernel, dt) for kernel in self.kernels]
        return History.of([(state, self.size + j, filters[k]) for j, (k, state) in enumerate(self.reads)])

    def joined(self, terms: tuple[Term, ...], states: Indices) -> Floats:
        """Return the sum of some terms on `states`, with a column for every state and then every memory."""
        matrix = np.zeros((len(states), self.size + len(self.reads)))
        column_of = {state: column for column, state in enumerate(states.tolist())}
        for term in terms:
            if term.kernel is None:
                matrix[:, states] += term.matrix[0]
                continue
            for j, (k, state) in enumerate(self.reads):
                if self.kernels[k] is term.kernel and state in column_of:
                    matrix[:, self.size + j] += term.matrix[0, :, column_of[state]]
        return matrix


@dataclass(frozen=True)
class Splitting:
    """The tables of one step. The drift's entries come first, and `flows` has the range of each channel's."""

    drift: int
    entries: Table
    flows: Table
    processes: Table

    @classmethod
    def of(cls, block: LinearSystem, memories: Memories, dt: float, stiff: bool) -> Splitting:
        """Return a block's step. It is `stiff` if it leaves some mode unresolved."""
        every = np.arange(block.size)
        generator = memories.joined((Term(block.A, None), *block.delayed), every)
        matrices = [memories.joined(channel.terms, channel.states) for channel in block.channels]
        corrections = np.zeros_like(generator)
        for channel, matrix in zip(block.channels, matrices, strict=True):
            corrections[channel.states] += correction(channel, matrix)
        entries = _entries(_drift_flow(dt * (generator - corrections), stiff), every, 0)
        drift, flows, processes = len(entries), [], []
        for j, (channel, matrix) in enumerate(zip(block.channels, matrices, strict=True)):
            begin, wiener = len(entries), channel.kind == "wiener"
            power = matrix * sqrt(dt) if wiener else matrix
            diagonal = (
                wiener
                and np.count_nonzero(power) == np.count_nonzero(power[:, channel.states].diagonal()) == 1
            )
            for k in range(1, 1 + (POWERS if wiener and not diagonal else 1)):
                entries += _entries(power / factorial(k), channel.states, k)
                power = sqrt(dt) * present_matrix(channel) @ power
            flows.append((begin, len(entries), diagonal, wipes_out(channel)))
            processes.append((WIENER if wiener else POISSON, j + 1, 0, False, 1.0, channel.rate[0]))
        return cls(drift, np.array(entries, ENTRY), np.array(flows, FLOW), np.array(processes, PROCESS))


def _drift_flow(generator: Floats, stiff: bool) -> Floats:
    """Return the new z from [z, m, the last step's m], for z′ = Az + Bm with m extrapolated along a line.

    That is exp(A)·z + φ₁(A)·B·m + φ₂(A)·B·(m − last m), in units of the step. A stiff step holds m
    constant instead, because a mode that follows m at once would have its ripples tripled.
    """
    n = len(generator)
    A, B = generator[:, :n], generator[:, n:]
    chain = np.eye(3 * n, k=n)
    chain[:n, :n] = A
    # Where one state cannot reach another the entry is exactly 0, so that a state wiped out stays so.
    flow, first, second = (part * reachable(A != 0) for part in np.hsplit(expm(chain)[:n], 3))
    slope = (0 if stiff else 1) * second @ B
    return np.hstack([flow, first @ B + slope, -slope])


def _entries(matrix: Floats, states: Indices, power: int) -> list[tuple[int, int, int, float]]:
    return [(states[row], column, power, matrix[row, column]) for row, column in np.argwhere(matrix).tolist()]


def cost(block: LinearSystem, memories: Memories, history: History) -> float:
    """Return a rough time for one step of one path, in nanoseconds."""
    entries = sum(np.count_nonzero(term.matrix) for channel in block.channels for term in channel.terms)
    drift = block.size * (block.size + 2 * len(memories.reads) + 3)
    return float(
        _A_STEP + _A_CHANNEL * len(block.channels) + _AN_ENTRY * (drift + POWERS * entries + history.cost)
    )
