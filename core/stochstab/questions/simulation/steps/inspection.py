"""What a few paths show of their steps that halving the steps cannot: both lengths would fail alike."""

from dataclasses import dataclass, replace
from math import inf

from stochstab.arrays import Mask
from stochstab.environments.coefficients import expressions_of
from stochstab.errors import Notice, quote
from stochstab.expressions.graph import Expr
from stochstab.expressions.terms import distinct_terms
from stochstab.model.noise.wording import Words
from stochstab.questions.chunked import Part
from stochstab.questions.simulation.run import Run, require_values
from stochstab.questions.simulation.steps.ladder import round_steps
from stochstab.questions.simulation.steps.verdict import packed, unpacked
from stochstab.questions.turns import Turn
from stochstab.stepping.control.growth import Demands, Modes
from stochstab.stepping.control.trace import Trace, traced_steps
from stochstab.stepping.control.windows import Window, first_window, may_have_window
from stochstab.stepping.grid import Grid
from stochstab.stepping.paths import Paths
from stochstab.stepping.system import System
from stochstab.stepping.watchers.extremes import FARTHEST
from stochstab.stepping.watchers.passages import first_rows

# A trace has about this many times. Where there may be a window it has every step, up to so many values.
_TIMES, _VALUES_FOR_WINDOWS = 192, 2**16
# Under noise it has this many paths, or one for each regime up to the second number.
_PATHS, _MOST_PATHS = 2, 8
# Steps get a warning if they are off by this share of a mode's rate of growth.
_FAR_OFF = 0.25


@dataclass(frozen=True)
class Inspection:
    """What steps would have to do better, and the warnings that are due if they do not."""

    demands: Demands
    warnings: list[Notice]


def inspect_steps(run: Run, system: System, grid: Grid, turn: Turn) -> Inspection:
    """Trace some paths on a grid, and look for growth that is damped and windows that are passed over."""

    def inspect() -> Part:
        model = system.model
        graphs = [e for e in expressions_of(model) if "equilibrium" not in e.leaves]
        terms = [term for term in distinct_terms(model.at_rest(graphs)) if may_have_window(term)]
        trace, is_met = _trace(run, system, grid, turn, bool(terms or run.passages))
        modes = Modes(system, trace)
        warnings = _growth_warnings(run, modes)
        # A passage sees most windows by itself, so only the paths that did not meet it are searched.
        searches = [(terms, trace)] + [
            ([passage.condition], replace(trace, states=trace.states[~met]))
            for passage, met in zip(run.passages, is_met, strict=True)
        ]
        for own, paths in searches:
            if (
                own
                and paths.paths
                and (window := first_window(own, paths, system.parameters, system.is_random))
            ):
                warnings.append(_window_warning(system, own[window.term], window))
        return vars(modes.demands()) | {"warnings": packed(warnings)}

    found = turn.once(inspect)
    return Inspection(
        Demands(found["until"], found["longest"], found["regrows"]), unpacked(found["warnings"])
    )


def _trace(run: Run, system: System, grid: Grid, turn: Turn, is_dense: bool) -> tuple[Trace, Mask]:
    """Return a trace, and by passage and path whether that was met."""
    n, regimes = len(system.initial), system.model.regime_count
    count = min(max(_PATHS, regimes), _MOST_PATHS) if system.is_random else 1
    counts = traced_steps(grid, max(_TIMES, is_dense * _VALUES_FOR_WINDOWS // (n * count)))
    farthest = system.step.watched[0][FARTHEST]
    whens = first_rows(system)[: len(run.passages)]
    paths = Paths(
        system,
        grid.marked_after(counts),
        run.request.seed or 0,
        count,
        range(n),
        [farthest, *whens],
        farthest,
    )
    turn.finish(paths)
    require_values(system, paths.ends[0])
    trace = Trace(grid.times(counts), grid.lengths(counts), counts, paths.values.T, regimes)
    return trace, paths.ends[1:] >= 0


def _growth_warnings(run: Run, modes: Modes) -> list[Notice]:
    warnings = []
    if (demands := modes.demands(_FAR_OFF)).too_long_from < inf:
        step = next(round_steps(float(modes.demands().longest.min())), 0.0)
        mend = "" if run.request.dt is None else f" Leave `dt` out, or use one of at most {step:g}."
        text = (
            f"From about t = {run.request.t_start + demands.too_long_from:.6g}, the steps are too long for "
            "a mode that grows. They may erase an outbreak or an oscillation, and `step_error` does not "
            f"show that.{mend}"
        )
        warnings.append(Notice("growth_damped", text))
    if lost := modes.lost_below_floats():
        text = (
            f"{quote(run.setup.model.states[lost[0]])} falls too low for floats and is taken as 0. The "
            f"equation would bring it back, from about t = {run.request.t_start + lost[1]:.6g} or later, "
            "and these paths leave that out. If it counts individuals, it has died out. If not, step its "
            "logarithm, or add a small inflow."
        )
        warnings.append(Notice("underflow", text))
    if run.request.scheme == "implicit_splitting" or run.request.dt is None:
        warnings += _rounding_warnings(run, modes)
    return warnings


def _rounding_warnings(run: Run, modes: Modes) -> list[Notice]:
    if not (lost := modes.lost_to_rounding(run.request.accuracy)):
        return []
    text = (
        f"At t = {run.request.t_start + lost[1]:.6g}, the flows through "
        f"{quote(run.setup.model.states[lost[0]])} are so large that a step loses its change to rounding, "
        "and totals may not hold. Leave `dt` out, or start after the fastest reaction."
    )
    return [Notice("lost_to_rounding", text)]


def _window_warning(system: System, term: Expr, window: Window) -> Notice:
    text = (
        f"Near t = {system.model.origin + window.time:.6g}, a path crosses a window of the states in less "
        f"than a step, so the steps may miss or miscount `{Words(system.model, system.parameters)(term)}`. "
        f"Widen the window, or use a `dt` well below {window.duration:.2g}."
    )
    return Notice("narrow_window", text)
