"""A simulation as a job: chunks of consecutive paths."""

from collections.abc import Iterable
from math import ceil

from stochstab.environments import require_period, resting_point
from stochstab.equilibria import Equilibrium
from stochstab.errors import InvalidProblemError, code_of, listing
from stochstab.model import catalogue
from stochstab.model.noise.counts import require_whole
from stochstab.model.setup import Setup, prepare
from stochstab.questions.chunked import JobKind, Part, Paused, Plan
from stochstab.questions.simulation.report import report
from stochstab.questions.simulation.run import Run, given_grid, needs_equilibrium
from stochstab.questions.simulation.statistics.final import MOST_BINS
from stochstab.questions.simulation.statistics.quantiles import width
from stochstab.questions.simulation.statistics.tally import Tally, few, levels_of
from stochstab.runtime import enforce
from stochstab.schema.routes.simulation import SimulationRequest, SimulationResult
from stochstab.stepping.layout import LANES
from stochstab.stepping.schemes import milstein
from stochstab.stepping.seeds import with_seed

_CHUNK_NANOSECONDS = 7e8
_NANOSECONDS_A_VALUE, _NANOSECONDS_AN_EVENT = 5, 10
_ALL_PARTS_BYTES, _MOST_CHUNKS = 2**27, 4096
# The steps are chosen by the workers, since that takes compiled code and may take long. Until then, the work
# is guessed as this many of Euler's steps. A chunk that proves longer pauses.
_GUESSED_STEPS = 4000


def split(request: SimulationRequest) -> Plan[SimulationRequest]:
    """Check a request, find its equilibrium, and share its paths out among chunks."""
    setup = _prepared(request)
    uncentred = Run.of(setup)
    times, states = len(uncentred.times), len(uncentred.series)
    part_values = _check_size(uncentred.request, times, states, len(uncentred.firsts))
    found = _equilibrium(setup)
    state = None if found is None else found.state.tolist()
    run = Run.of(setup, state)
    warnings = [] if found is None else list(found.warnings)
    if request.scheme == "milstein":
        warnings += milstein.check(run.setup.model, setup.parameters, run.centre, request.span)

    a_path = _cost_of_steps(run) + times * (states + 1) * _NANOSECONDS_A_VALUE
    wanted = min(
        request.paths * a_path / _CHUNK_NANOSECONDS, _ALL_PARTS_BYTES / (8 * part_values), _MOST_CHUNKS
    )
    # An even number of chunks keeps two workers busy to the end.
    chunks = min(1 if wanted <= 1 else 2 * ceil(wanted / 2), _groups(request))
    shared = {
        "equilibrium": state,
        "label": None if found is None else found.label,
        "warnings": [[code_of(warning), str(warning)] for warning in warnings],
    }
    return Plan(with_seed(request), chunks, shared)


def _prepared(request: SimulationRequest) -> Setup:
    return prepare(request, takes=("time", "regimes", "events"))


def _equilibrium(setup: Setup) -> Equilibrium | None:
    """Return the x* that the run refers to, if any. It must be one at every time and in every regime."""
    if not needs_equilibrium(setup):
        require_period(setup.model, setup.parameters)
        return None
    resting = resting_point(setup)
    if not resting.is_constant:
        moving = listing(
            [name for name, moves in zip(setup.model.states, resting.moving, strict=True) if moves]
        )
        cause = "The regimes move" if "time" not in setup.model.leaves else "A forced cycle or trend moves"
        cause = "The events move" if setup.model.events else cause
        raise InvalidProblemError(
            f"{cause} {moving}, so there is no constant equilibrium to centre noise on or to measure "
            "from. Leave `equilibrium` out, and give noise as `proportional`, `parameters` or `channels`.",
            "/equilibrium",
        )
    return resting.equilibrium


def _cost_of_steps(run: Run) -> float:
    """Return a rough time for one path, in nanoseconds, and refuse steps that cannot be taken."""
    request = run.request
    system = run.system(request.scheme or "splitting")
    if system.bernoulli and (request.dt is None or system.timed or system.scheme != "euler_maruyama"):
        raise InvalidProblemError(
            'Bernoulli sampling needs a `dt`, the scheme "euler_maruyama", and compensated jumps of a fixed '
            'rate and size. Use "poisson".',
            "/jump_sampling",
        )
    require_whole(run.setup.model, run.initial, system.units)
    if system.scheme == "gillespie" and all(channel.kind != "poisson" for channel in system.model.channels):
        detail = (
            'There are no jumps for "gillespie" to take. Give the noise "demographic": {"kind": "counts"}.'
        )
        raise InvalidProblemError(detail, "/scheme", code="unsupported_combination")
    mend = "A path takes its jumps and switches one by one. Use a smaller `t_end`, or their mean effect."
    for pointer, count in system.expected_jumps():
        enforce("max_steps", count, pointer, mend)
    if request.dt is not None:
        grid = given_grid(request, system, request.dt)
        return grid.steps * system.cost(grid)
    steps = max(request.output_points - 1, len(system.landings()))
    enforce("max_path_steps", request.paths * 2 * steps, "/paths", "Use fewer `paths` or `output_points`.")
    if system.is_direct:  # Each individual is guessed to take part in one event.
        individuals = sum(abs(run.initial[i]) / unit for i, unit in system.units.items())
        return float(max(_GUESSED_STEPS, steps, individuals) * _NANOSECONDS_AN_EVENT)
    return max(_GUESSED_STEPS, steps) * run.system("euler_maruyama").rough_cost


def _check_size(request: SimulationRequest, times: int, states: int, firsts: int) -> int:
    """Refuse a result, or a summary on the way to it, that is too large. Return the numbers in a part."""
    levels, kept = len(levels_of(request)), min(request.keep_paths, request.paths)
    mend = "Use fewer `output_points`, `keep_paths` or `quantiles`."
    a_time = 3 + firsts + states * (2 + levels + kept)
    enforce("max_result_values", times * a_time, "/output_points", mend)
    series, summary = times * (states + 1), width(levels, request.paths)
    working = series * max(summary, min(request.paths, LANES)) + times * few(request.paths)
    mend = "That counts what is held to compute the statistics. Use fewer `output_points` or `quantiles`."
    enforce("max_result_values", working, "/output_points", mend)
    ending = states * (states + MOST_BINS)
    return series * (3 + summary) + times * (few(request.paths) + firsts) + ending


def _groups(request: SimulationRequest) -> int:
    return -(-request.paths // LANES)


def _run(plan: Plan[SimulationRequest]) -> Run:
    return Run.of(_prepared(plan.request), plan.shared["equilibrium"])


def resume(plan: Plan[SimulationRequest], index: int, state: Part) -> Part | Paused:
    """Carry on with one chunk's paths, and return their tally or a pause."""
    # This loads Numba, which the API process does without.
    from stochstab.questions.simulation.chunk import compute_chunk

    request = plan.request
    first, end = (min(_groups(request) * k // plan.chunks * LANES, request.paths) for k in (index, index + 1))
    return compute_chunk(_run(plan), range(first, end), state)


def compute(plan: Plan[SimulationRequest], index: int) -> Part | Paused:
    """Give a chunk its first turn."""
    return resume(plan, index, {})


def merge(plan: Plan[SimulationRequest], parts: Iterable[Part]) -> SimulationResult:
    """Add up the chunks' tallies."""
    run = _run(plan)
    return report(plan, run, Tally.of(run, parts))


SIMULATION = JobKind("simulation", 3, SimulationRequest, SimulationResult, split, compute, merge, resume)


def warm_up() -> None:
    """Load the kernel and compile the catalogue's models, so that a process's first job starts at once."""
    for entry in catalogue.ENTRIES.values():
        example = next(iter(entry.examples.values()))
        start = dict.fromkeys(entry.spec.equations, 1.0)
        SIMULATION.run(
            SimulationRequest(model=entry.name, **example, initial=start, t_end=1e-3, dt=1e-3, paths=1024)
        )
