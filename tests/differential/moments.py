"""The second moment of a problem's linear part, by methods of its own. Nothing here imports the product."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag, matrix_balance, solve_continuous_lyapunov

from tests.differential.problems import field_of, slopes

_CHEBYSHEV_ORDER = 30


def _operator(problem, A, slope=None):
    """Return M ↦ AM + MA′ + Σ CMC′ on the entries of M."""
    identity, drift = np.eye(len(A)), A + problem.added
    noise = (channel(A, slope) for channel in problem.channels)
    return np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(C, C) for C in noise)


def _jacobian(problem, parameters):
    return slopes(field_of(problem.model, parameters), problem.rest)[0][np.ix_(problem.kept, problem.kept)]


def rate_by_eigenvalues(problem):
    """Return the rightmost eigenvalue of the moment equations in all regimes, and the largest in size."""
    slope = None
    if (name := problem.noisy) is not None:
        value = problem.model.parameters[name]
        slope = (_jacobian(problem, {name: 2 * value}) - _jacobian(problem, {})) / value
    blocks = [_operator(problem, _jacobian(problem, regime), slope) for regime in problem.regimes]
    switching = problem.rates.T - np.diag(problem.rates.sum(axis=1))
    roots = np.linalg.eigvals(block_diag(*blocks) + np.kron(switching, np.eye(len(blocks[0]))))
    return roots.real.max(), abs(roots).max()


def rate_by_floquet(problem, start):
    """Return the rate along the path from `start` over one period, and how far that path misses its start."""
    model, kept = problem.model, problem.kept
    f, period, n = field_of(model), model.parameters["period"], len(start)
    size = np.where(start != 0, abs(start), 1.0) if not model.written else np.ones(n)
    units = size[kept][None, :] / size[kept][:, None]
    factors = np.kron(units, units)

    def rates(t, y, when):
        x = y[:n] * size
        steps = x + 1e-30j * np.eye(n)[kept]
        A = np.imag([f(moved, t, None, when) for moved in steps]).T[kept] / 1e-30
        moments = (_operator(problem, A) * factors) @ y[n:].reshape(len(factors), -1)
        return np.concatenate([np.array(f(x, t, None, when)) / size, moments.ravel()])

    # The moments are scaled back to size after each of some pieces, which end at the square wave's edges
    # and at the reset.
    pieces = 2 * int(np.clip(period / model.time_scale / 4, 1, 60))
    x, moments, logs, swing = start / size, np.eye(len(factors)), 0.0, 0.0
    for begin, end in pairwise(np.linspace(0, period, pieces + 1)):
        y = np.concatenate([x, moments.ravel()])
        path = solve_ivp(rates, (begin, end), y, "DOP853", rtol=1e-8, atol=1e-11, args=((begin + end) / 2,)).y
        x, moments, swing = path[:n, -1], path[n:, -1].reshape(moments.shape), max(swing, abs(path[:n]).max())
        if (reset := problem.reset) and np.isclose(end, reset.phase * period, 1e-9, 0):
            x[reset.state] += (reset.keep - 1) * (x[reset.state] - reset.centre / size[reset.state])
            is_reset = np.equal(kept, reset.state)
            mean, spread = np.where(is_reset, reset.keep, 1), reset.spread * is_reset
            moments = (np.kron(mean, mean) + np.kron(spread, spread))[:, None] * moments
        moments, logs = moments / abs(moments).max(), logs + np.log(abs(moments).max())
    rate = (logs + np.log(abs(np.linalg.eigvals(moments)).max())) / period
    return rate, abs(x - start / size).max() / (swing or 1)


def root_and_gain_by_collocation(problem):
    """Return the rightmost root and the noise gain with a lag, from Chebyshev's discretisation of the past.

    Breda, Maset and Vermiglio (2005), SIAM J. Sci. Comput. 27, for the roots; Vanbiervliet, Michiels and
    Jarlebring (2011), Int. J. Control 84, for the integral. The noise must be on one state.
    """
    kept, order = np.ix_(problem.kept, problem.kept), _CHEBYSHEV_ORDER
    A, B = (matrix[kept] for matrix in slopes(field_of(problem.model), problem.rest))
    scale = matrix_balance(abs(A) + abs(B), permute=False, separate=True)[1][0]
    A, B, n = (A + problem.added) * scale / scale[:, None], B * scale / scale[:, None], len(A)
    nodes = np.cos(np.pi * np.arange(order + 1) / order)
    weights = (-1.0) ** np.arange(order + 1) * np.r_[2, np.ones(order - 1), 2]
    D = np.outer(weights, 1 / weights) / (nodes[:, None] - nodes + np.eye(order + 1))
    generator = np.kron((D - np.diag(D.sum(axis=1))) * 2 / problem.model.parameters["tau"], np.eye(n))
    generator[:n] = np.hstack([A, np.zeros((n, n * (order - 1))), B])
    roots = np.linalg.eigvals(generator)
    root = roots[roots.real.argmax()]
    if root.real >= 0 or not problem.channels:
        return root, 0.0
    variances = np.pad(problem.channels[0](A, None).diagonal() ** 2, (0, n * order))
    return root, solve_continuous_lyapunov(generator, -np.diag(variances))[
        variances.argmax(), variances.argmax()
    ]
