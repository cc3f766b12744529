"""Newton's method on log(gain/loss) in the logarithms of the states.

Each equation is split as f = gain − loss, both parts being positive. In log |x| the equation
log gain = log loss is linear wherever one term dominates each side, and it has no units. So the iteration
converges from many orders of magnitude away, and is not drawn to the roots on the boundary of its face.

References
----------
Savageau, Finding multiple roots of nonlinear algebraic equations using S-system methodology, Appl. Math.
Comput. 55 (1993) 187–199.
"""

from functools import lru_cache

import numpy as np

from stochstab.arrays import Floats, Mask, solve_each
from stochstab.equilibria.search.system import System
from stochstab.expressions.calculus import jacobian
from stochstab.expressions.graph import ONE, ZERO, Expr, apply, walk
from stochstab.expressions.operations import traits
from stochstab.expressions.program import Program
from stochstab.model.equation import Model
from stochstab.runtime import checkpoint

type Split = tuple[Expr, Expr]

# Enough to cross the whole range of starts at the longest step, and then to converge.
MAX_ITERATIONS = 60
# In log x: a factor of 400, beyond which other terms have usually come to dominate.
LONGEST_STEP = 6.0
# Taken in turn. Strong damping follows the flow and favours stable roots; weak damping finds the others too.
DAMPINGS = (1e-7, 1e-2, 1e-7, 0.3)
# Keeps the matrix regular in the rows of states that are off the face.
LEAST_DAMPING = 1e-14
# The iteration stops at a step or a log-ratio this small, and has found a root if the log-ratio is small.
STEP_TOLERANCE, EXACT_BALANCE, ROUGH_BALANCE = 1e-9, 1e-15, 1e-7
# A state beyond this, or below its reciprocal, is leaving its face.
WIDEST_RANGE = 1e100
_ODD = frozenset({"expm1", "log1p", "sinh", "tanh", "asinh", "atanh", "asin", "atan"})


def solve_in_logarithms(system: System, starts: Floats) -> Floats:
    """Return rough roots with the same zeros and signs as the starts, and NaN where there is none."""
    flows = _flows(system)
    support = starts != 0
    roots = np.full(starts.shape, np.nan)
    rows, x = np.arange(len(starts)), starts
    identity = np.eye(x.shape[1])
    damping = np.array(DAMPINGS)[rows % len(DAMPINGS)]
    for iteration in range(MAX_ITERATIONS):
        checkpoint()
        gap, slopes = _log_ratios(system, flows, x, support[rows])
        size = abs(gap).max(axis=1)
        usable = np.isfinite(size) & np.isfinite(slopes).all(axis=(1, 2))
        gap[~usable], slopes[~usable], size[~usable] = 0.0, 0.0, 0.0
        shift = (damping[rows] * np.minimum(size, 1.0) + LEAST_DAMPING)[:, None, None] * identity
        if system.laws is None:
            step = solve_each(slopes - shift, -gap[:, :, None])[:, :, 0]
        else:
            transposed = slopes.transpose(0, 2, 1)
            step = solve_each(transposed @ slopes + shift, -transposed @ gap[:, :, None])[:, :, 0]
        step[~support[rows]] = 0.0
        length = abs(step).max(axis=1)
        settled = (length < STEP_TOLERANCE) | (size < EXACT_BALANCE) | (iteration == MAX_ITERATIONS - 1)
        done = usable & settled & (size < ROUGH_BALANCE)
        roots[rows[done]] = x[done]
        x = x * np.exp(step * np.minimum(1.0, LONGEST_STEP / length)[:, None])
        inside = ((abs(x) > 1 / WIDEST_RANGE) & (abs(x) < WIDEST_RANGE)) == support[rows]
        active = usable & ~settled & inside.all(axis=1)
        if not active.any():
            break
        x, rows = x[active], rows[active]
    return roots


def gains_and_losses(system: System, points: Floats) -> tuple[Floats, Floats]:
    """Return the two positive parts of each equation."""
    n = points.shape[1]
    values = _flows(system).sides(points, system.parameters)
    return values[:, :n], values[:, n:]


class _Flows:
    """`sides` gives a model's gains and losses, and `program` their Jacobians after them."""

    def __init__(self, model: Model, signs: dict[Expr, int]) -> None:
        drift = model.at_rest(model.drift)
        parts: dict[Expr, Split] = {}
        for node in walk(drift):
            if node in signs:
                parts[node] = (node if signs[node] > 0 else ZERO, -node if signs[node] < 0 else ZERO)
            elif node.op == "state":
                parts[node] = (node, ZERO) if model.nonnegative else _by_sign(node)
            elif "state" in node.leaves:
                parts[node] = _split(node, [parts[arg] for arg in node.args])
        sides = [parts[root][side] for side in (0, 1) for root in drift]
        slopes = [entry for row in jacobian(sides, model.state_leaves) for entry in row]
        self.sides = Program(sides)
        self.program = Program([*sides, *slopes])


def _flows(system: System) -> _Flows:
    values = constant_parts(system.model)[1](np.empty(0), system.parameters)
    return _flows_by_sign(system.model, tuple(np.where(values < 0, -1, values != 0).tolist()))


@lru_cache(maxsize=32)
def _flows_by_sign(model: Model, signs: tuple[int, ...]) -> _Flows:
    return _Flows(model, dict(zip(constant_parts(model)[0], signs, strict=True)))


@lru_cache(maxsize=32)
def constant_parts(model: Model) -> tuple[list[Expr], Program]:
    """Return the largest subexpressions that hold no state, and a program for their values."""
    drift = model.at_rest(model.drift)
    below = [arg for node in walk(drift) if "state" in node.leaves for arg in node.args]
    nodes = [node for node in dict.fromkeys([*drift, *below]) if "state" not in node.leaves]
    return nodes, Program(nodes)


def _split(node: Expr, args: list[Split]) -> Split:
    """Return (gain, loss) of a node from those of its arguments."""
    op = node.op
    if traits(node).image[0] >= 0 and not traits(node).kinks:
        return node, ZERO
    first, last = args[0], args[-1]
    if op == "neg":
        return first[1], first[0]
    if op in ("add", "sub"):
        gain, loss = last if op == "add" else last[::-1]
        return first[0] + gain, first[1] + loss
    if op == "mul":
        return _product(first, last)
    if op == "div":
        divisor = node.args[1]
        quotient = (first[0] / divisor, first[1] / divisor)
        return quotient if last[1] is ZERO else _choose(divisor, quotient, (-quotient[1], -quotient[0]))
    if op == "select":
        return _select(node.args[0], args[1], last)
    if op in ("min", "max"):
        gap = node.args[0] - node.args[1]
        return _choose(gap, first, last) if op == "max" else _choose(gap, last, first)
    if op == "abs":
        return _choose(node.args[0], first, first[::-1])
    if op == "log":
        return apply("log1p", node.args[0]), apply("log1p", ONE / node.args[0])
    if first[1] is ZERO and (op == "pow" or op in _ODD):
        return node, ZERO
    if op == "pow" and node.args[1].op == "constant" and node.args[1].value % 2 == 0:
        return node, ZERO
    if op == "pow" and node.args[1].op == "constant" and node.args[1].value % 2 == 1:
        return _product(first, (node.args[0] ** (node.args[1] - ONE), ZERO))
    gain, loss = _by_sign(node)
    return (gain, loss) if op in _ODD and node.args[0].op == "state" else (gain + ONE, loss + ONE)


def _by_sign(node: Expr) -> Split:
    return apply("max", node, ZERO), apply("max", -node, ZERO)


def _product(a: Split, b: Split) -> Split:
    return a[0] * b[0] + a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _choose(test: Expr, if_positive: Split, otherwise: Split) -> Split:
    return _select(apply("lt", ZERO, test), if_positive, otherwise)


def _select(condition: Expr, a: Split, b: Split) -> Split:
    return apply("select", condition, a[0], b[0]), apply("select", condition, a[1], b[1])


def _log_ratios(system: System, flows: _Flows, x: Floats, support: Mask) -> tuple[Floats, Floats]:
    """Return log(gain/loss) of the equations on each point's face, and its Jacobian in log x."""
    count, n = x.shape
    values = flows.program(x, system.parameters)
    gain, loss = values[:, :n], values[:, n : 2 * n]
    up, down = values[:, 2 * n :].reshape(count, 2, n, n).transpose(1, 0, 2, 3)
    live = support & ((gain != 0) | (loss != 0))
    gap, slopes = np.log(gain / loss), up / gain[:, :, None] - down / loss[:, :, None]
    if system.laws is not None and system.totals is not None:
        plus = np.where(system.laws * x[:, None, :] > 0, system.laws, 0.0)
        minus = plus - system.laws
        gain = (plus @ x[:, :, None])[:, :, 0] + np.maximum(-system.totals, 0)
        loss = (minus @ x[:, :, None])[:, :, 0] + np.maximum(system.totals, 0)
        live = np.hstack([live, (gain != 0) | (loss != 0)])
        gap = np.hstack([gap, np.log(gain / loss)])
        slopes = np.concatenate([slopes, plus / gain[:, :, None] - minus / loss[:, :, None]], axis=1)
    slopes = np.where(live[:, :, None] & support[:, None, :], slopes * x[:, None, :], 0.0)
    return np.where(live, gap, 0.0), slopes
