"""The second moment M = E zz′ of a periodic system over the panels of one period.

On a panel M(t) = Φ(t, 0) M₀ Φ(t, 0)′ + ∫₀ᵗ Φ(t, s) Q(s) Φ(t, s)′ ds, where Φ is the drift's propagator and Q
the covariance that the noise puts in. That is a Volterra equation for Q, which is collocated at the nodes,
and only at its sources: the pairs of states that one channel drives together. M is never among the unknowns.

A filter gives the rough past of a noisy signal its right lag only up to some frequency, and the variance
above that falls off slowly. So the variance of a lagged signal is not read from its filter. It is an `Echo`:
the variance that the signal had one lag ago.

References
----------
Brunner, Collocation Methods for Volterra Integral and Related Functional Differential Equations, Cambridge
(2004), chapter 2.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, product

import numpy as np

from stochstab.arrays import Floats, Indices, Mask
from stochstab.environments.periodic.mesh import INTEGRALS, NODES, STAGES, Mesh, interpolation
from stochstab.environments.periodic.slopes import Noise, Slopes

_VOLTERRA_WEIGHTS = np.outer(NODES, INTEGRALS[-1])[..., None] * interpolation(np.outer(NODES, NODES))
"""Entry (i, q, j): the weight of point q in an integral up to node i, times node j's share of Q there."""


@dataclass(frozen=True)
class Responses:
    """What the drift does within each panel, to the realised states at its start and to the `driven` states.

    `steps` and `to_end` give the realised states at its end. `from_start` and `within` give the states and
    memories at its nodes. See `propagators` and `responses_within`.
    """

    driven: Indices
    steps: Floats
    to_end: Floats
    from_start: Floats
    within: Floats


@dataclass(frozen=True)
class Readout:
    """Entries at the nodes of a panel, as `of_start`·vec M₀ + `of_sources`·Q. By cell and panel."""

    of_start: Floats
    of_sources: Floats


@dataclass(frozen=True)
class Echo:
    """Covariances of the signals that noise reads one lag later. Arrays are by cell, panel, node and entry.

    A node's lag leads back to the panel `origins`, whose nodes the `weights` interpolate.
    """

    signals: Readout
    origins: Indices
    weights: Floats


@dataclass(frozen=True)
class Feedback:
    """The Q from some channels: a `Readout`, plus `of_echo` (…, node, source, entry) times the echo."""

    present: Readout
    of_echo: Floats


@dataclass(frozen=True)
class Moments:
    """Over a panel M₀ ↦ step M₀ step′ + Q·`injection`. There is a `Feedback` for each group of channels."""

    steps: Floats
    injection: Floats
    groups: tuple[Feedback, ...]
    echo: Echo
    periods: Floats
    is_variance: Mask
    """By source, whether it is on the diagonal of Q."""


def source_pairs(noise: Sequence[Noise]) -> list[tuple[int, int]]:
    """Return the entries of Q, on and above its diagonal, that the channels fill."""
    return sorted({pair for c in noise for pair in combinations_with_replacement(c.driven.tolist(), 2)})


def moments_of(
    slopes: Slopes, groups: Sequence[Sequence[Noise]], responses: Responses, mesh: Mesh, lags: Floats
) -> Moments:
    """Return the discretised equation of the second moment. `lags` are those of a `Discretisation`."""
    n, channels = slopes.size, [channel for group in groups for channel in group]
    first, second = np.array(source_pairs(channels)).T
    one, other = np.searchsorted(responses.driven, [first, second])
    mirrored = np.where(first == second, 1, 2)
    lagged = {c.number: _lagged(c, slopes, lags[0] > 0) for c in channels}
    heard = sorted(
        {pair for own in lagged.values() for js in own for pair in combinations_with_replacement(js, 2)}
    )
    panels = mesh.widths.shape

    def readout(entries: Callable[[Floats], Floats]) -> Readout:
        of_start, within = entries(responses.from_start), entries(responses.within)
        count = STAGES * of_start.shape[3]
        kernel = within[..., one * len(responses.driven) + other] * mirrored
        of_sources = np.einsum("iqj,qcpiab,cp->cpiajb", _VOLTERRA_WEIGHTS, kernel, mesh.widths, optimize=True)
        return Readout(
            of_start.reshape(*panels, count, of_start.shape[-1]),
            of_sources.reshape(*panels, count, STAGES * len(first)),
        )

    def placed(channel: Noise) -> tuple[Indices, Indices, Indices]:
        """Return the pairs of a channel's rows, and the source of each."""
        a, b = np.triu_indices(len(channel.driven))
        return a, b, np.searchsorted(first * n + second, channel.driven[a] * n + channel.driven[b])

    def covariances(group: Sequence[Noise], seen: Floats) -> Floats:
        entries = np.zeros((*seen.shape[:-2], len(first), seen.shape[-1] ** 2))
        for channel in group:
            a, b, places = placed(channel)
            rows = channel.rows @ seen
            entries[..., places, :] += _products(rows[..., a, :], rows[..., b, :])
            for memories in lagged[channel.number]:
                rows = channel.rows[..., memories] @ seen[..., memories, :]
                entries[..., places, :] -= _products(rows[..., a, :], rows[..., b, :])
        return entries

    def of_echo(group: Sequence[Noise]) -> Floats:
        weights = np.zeros((*panels, STAGES, len(first), len(heard)))
        for channel in group:
            a, b, places = placed(channel)
            for j, k in (pair for memories in lagged[channel.number] for pair in product(memories, repeat=2)):
                entry = heard.index((min(j, k), max(j, k)))
                weights[..., places, entry] += channel.rows[..., a, j] * channel.rows[..., b, k]
        return weights

    signals = np.array(heard, dtype=np.intp).reshape(-1, 2).T
    past = mesh.times[..., None] - lags[:, None, None, slopes.kernels[signals[0] - n]]
    echo = Echo(
        readout(lambda seen: _products(*(slopes.drift[..., j, :n] @ seen[..., :n, :] for j in signals))),
        *mesh.locate(past),
    )
    columns = responses.to_end.mT
    # An event takes no time, and puts all its covariance in at once.
    weights = (
        np.where(mesh.is_reset, 1, mesh.widths)[:, :, None, None, None]
        * np.outer(INTEGRALS[-1], mirrored)[..., None]
    )
    injection = _products(weights * columns[..., one, :], columns[..., other, :])
    feedbacks = tuple(Feedback(readout(partial(covariances, group)), of_echo(group)) for group in groups)
    return Moments(
        responses.steps,
        injection.reshape(*panels, STAGES * len(first), -1),
        feedbacks,
        echo,
        mesh.periods,
        first == second,
    )


def _lagged(channel: Noise, slopes: Slopes, sharp: Mask) -> list[list[int]]:
    """Return, for each single lag that a channel reads, the columns of the memories that it reads there."""
    n = slopes.size
    reads = channel.rows[..., n:].any(axis=(0, 1, 2, 3))
    kernels = [k for k in np.unique(slopes.kernels[reads]) if sharp[k]]
    return [(n + np.flatnonzero(reads & (slopes.kernels == k))).tolist() for k in kernels]


def _products(left: Floats, right: Floats) -> Floats:
    """Return the symmetric part of the outer products of the last axes, unrolled."""
    outer = np.stack([left, right], axis=-1) @ (np.stack([right, left], axis=-2) / 2)
    return np.asarray(outer).reshape(*left.shape[:-1], left.shape[-1] ** 2)
