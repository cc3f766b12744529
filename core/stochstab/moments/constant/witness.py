"""Witnesses that the noise gain is below or above a level r.

T keeps positive matrices positive. So if Q − T(Q)/r ≻ 0, then the gain is below r when Q ≻ 0, and above r
when Q has a negative direction. Q is found by a linear solve and put back, with a bound on every error, so
nothing rests on how it was found. Without delays this is AW + WA′ + Σ CWC′/r ≺ 0, for the W of that Q.

References
----------
Schneider (1965), Positive operators and an inertia theorem, Numerische Mathematik 7.
"""

from collections.abc import Iterator

import numpy as np

from stochstab.arrays import ENTRIES_AT_ONCE, EPSILON, Floats, Indices, definiteness
from stochstab.linear.basis import Fit
from stochstab.linear.system import SAFETY
from stochstab.moments.constant.loop import Errors, Image, Loop
from stochstab.moments.constant.tabulated import loops

BELOW, UNKNOWN, ABOVE = 1, 0, -1

LARGEST_FREELY_REBASED = 24
"""Above this many states a change of basis is dear, and is made only where there is no answer without it."""


def defect(
    loop: Loop, intensity: Floats, level: Floats, q: Floats, right: Floats
) -> tuple[Floats, Image, Errors]:
    """Put q back. Return d with ±(q − T(q)/level − right) ⪯ diag(d) for the true T, and the image of q."""
    image, errors = loop.image_with_errors(q)
    scale = 1 / level[..., None]
    returned = image.returned + loop.injected(intensity * image.variances)
    computed = loop.sources.row_sums(abs(q - scale * returned - right) + SAFETY * EPSILON * abs(q))
    uncertain = errors.returned + loop.injected_bound(intensity * errors.variances)
    return computed + scale * uncertain + errors.residual, image, errors


def compare(loop: Loop, intensity: Floats, level: Floats, attempts: int = 1) -> Indices:
    """Return `BELOW`, `ABOVE` or `UNKNOWN` for the gain against each level (cells, k).

    Each further attempt puts a larger source on the states whose errors were too large for theirs.
    """
    source, found = np.ones(intensity.shape), np.zeros(level.shape, dtype=np.intp)
    for _ in range(attempts):
        right = loop.sources.from_diagonal(source)
        # A row's sum is at most √n times its norm, so this residual leaves most of the source.
        q = loop.solve(intensity, level, right, residual=1 / (SAFETY * np.sqrt(loop.sources.size)))
        slack = defect(loop, intensity, level, q, right)[0]
        holds = (2 * slack < source).all(axis=-1)
        found = np.where(holds & (found == UNKNOWN), _sign(loop, q, slack), found)
        if (holds | (found != UNKNOWN) | np.isnan(level)).all():
            break
        source = source + 2 * SAFETY * slack
    return found


def _sign(loop: Loop, q: Floats, slack: Floats) -> Indices:
    """Return the definiteness that every matrix within diag(slack) of Q has."""
    sources = loop.sources
    if len(sources) == sources.size:
        return np.asarray((q > slack).all(axis=-1).astype(np.intp) - (q < -slack).any(axis=-1))
    margin = sources.from_diagonal(slack)
    positive = definiteness(sources.unpack(q - margin)) > 0
    found = np.where(positive, BELOW, UNKNOWN)
    found[~positive] = np.minimum(definiteness(sources.unpack((q + margin)[~positive])), UNKNOWN)
    return found


def in_better_basis(loop: Loop, intensity: Floats, level: Floats, fit: Fit) -> Iterator[tuple[Indices, Loop]]:
    """Yield the same loops in the basis that is `fit` to the witness for one level a cell.

    It yields nothing where the channels, which all become dense, would not fit in memory.
    """
    system = loop.original
    if len(system.coupling_channels) * system.size**2 > 4 * ENTRIES_AT_ONCE:
        return
    right = loop.sources.from_diagonal(np.ones(intensity.shape))
    q = loop.solve(intensity, level, right)
    step = fit(loop.covariance(np.where(np.isfinite(q).all(axis=-1, keepdims=True), q, right))[:, 0])
    yield from loops(system, np.zeros(system.cells), step if loop.basis is None else loop.basis @ step)
