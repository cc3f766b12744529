"""From a request for margins to its answer."""

from math import inf, log

import numpy as np

from stochstab.budget import in_time
from stochstab.environments import EVERY_CHANGE, classified, resting_point
from stochstab.environments.periodic.choice import on_cycle, require_solution
from stochstab.equilibria import Equilibrium
from stochstab.errors import InvalidProblemError, quote
from stochstab.linear.drift import MARGINAL, STABLE, UNSTABLE
from stochstab.linear.linearise import linear_system
from stochstab.model.noise.wording import noise_terms
from stochstab.model.setup import Setup, prepare
from stochstab.model.targets import broken_premise, prepare_one
from stochstab.moments.periodic import verdict as periodic
from stochstab.moments.stack import anchor_rows, judge_rows
from stochstab.questions.margins import elasticities
from stochstab.questions.margins.causes import Finding, conclude
from stochstab.questions.margins.lines import Line
from stochstab.questions.margins.rays import Ray
from stochstab.questions.margins.search import Search, run
from stochstab.questions.shared import point, reduction_report
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.answers import MeanSquare
from stochstab.schema.routes.margins import Cause, Elasticity, Margin, Margins, MarginsRequest

_VERDICTS: dict[int, MeanSquare] = {STABLE: "stable", MARGINAL: "marginal", UNSTABLE: "unstable"}
_CAUSES: dict[Cause, str] = {
    "noise": "the noise gain passes 1",
    "oscillation": "a pair of roots crosses the imaginary axis",
    "exchange": "a real root crosses 0",
    "fold": "the equilibrium ends in a fold",
}
_AS_A_JOB = "Name fewer `targets`, or send the request as a job to give it longer."
# Whether `reduce` and `invaders` still hold is tried at these multiples of its value.
_PROBES = np.array([0.5, 0.999, 2])


@np.errstate(all="ignore")
def find_margins(request: MarginsRequest) -> Margins:
    """Find on each side of each target the nearest change of the verdict, and its elasticities."""
    prepared = prepare(request, EVERY_CHANGE)
    setup, equilibrium, verdict = _at_the_start(prepared)
    lines = _lines(request, prepared)
    movable, warnings = _movable(request, lines)
    if request.criteria:
        warnings.append("Margins are those of the exact test. /v1/sweeps maps the regions of `criteria`.")

    sides = [Ray(line, sign) for line in movable for sign in (-1, 1) if line.value or sign > 0]
    searches = [Search(ray, verdict) for ray in sides if verdict != MARGINAL]
    if not (is_finished := in_time(lambda: run(searches))):
        warnings.append(f"The time budget ran out, so some searches stopped early. {_AS_A_JOB}")
    findings = {(search.ray.line, search.ray.sign): conclude(search) for search in searches}
    warnings += [finding.warning for finding in findings.values() if finding.warning]

    of_moment = in_time(lambda: elasticities.of_second_moment(movable))
    of_r0 = in_time(lambda: elasticities.of_r0(movable))
    if of_moment is None or of_r0 is None:
        warnings.append(f"The time budget ran out, so some elasticities are null. {_AS_A_JOB}")
    slopes = {line: np.full(3, np.nan) for line in lines}
    for columns, found in ((slice(1), of_r0), (slice(1, 3), of_moment)):
        for line, values in zip(movable, found or (), strict=False):
            slopes[line][columns] = values

    margins = [_margin(line, findings, finite_or_none(slopes[line])) for line in lines]
    return Margins(
        equilibrium=point(setup, equilibrium),
        mean_square=_VERDICTS[verdict],
        margins=margins,
        noise_terms=noise_terms(setup.model, setup.parameters, None),
        reduction=reduction_report(setup, equilibrium),
        summary=_summary(verdict, margins)
        + " Time ran out before every search was over." * (not is_finished),
        warnings=[*equilibrium.warnings, *warnings],
    )


def _at_the_start(prepared: Setup) -> tuple[Setup, Equilibrium, int]:
    """Return the problem, its equilibrium and its verdict, or refuse it as /v1/stability does."""
    setup, kind = classified(prepared)
    resting = resting_point(setup)
    equilibrium = resting.equilibrium
    if kind == "constant":
        linear_system(setup, equilibrium.state)
    elif kind == "periodic":
        solutions = require_solution(setup, resting)
        verdicts = periodic.judge(solutions, periodic.FINE, with_rate=False)
        if verdicts.cycle is not None:
            equilibrium = on_cycle(setup, resting, verdicts.cycle)
        return setup, equilibrium, int(verdicts.verdict[0])
    found = judge_rows(setup, anchor_rows(setup, {}), setup.parameters[None], states=equilibrium.state[None])
    is_on_continuum = kind == "constant" and not equilibrium.isolated and found.drift[0] == STABLE
    return setup, equilibrium, MARGINAL if is_on_continuum else int(found.verdict[0])


def _lines(request: MarginsRequest, prepared: Setup) -> list[Line]:
    model = prepared.model
    targets = request.targets or [
        f"parameters.{name}"
        for name in model.parameters
        if "." not in name and (not prepared.ranges or name in request.parameters)
    ]
    if not targets:
        detail = 'The model has no parameters. Name `targets`, such as "noise.sigma.STATE".'
        raise InvalidProblemError(detail, "/targets")
    lines = []
    for k, target in enumerate(targets):
        setup, column = prepare_one(prepared, target, f"/targets/{k}", EVERY_CHANGE)
        lines.append(Line(target, classified(setup, [column])[0], column))
    return lines


def _movable(request: MarginsRequest, lines: list[Line]) -> tuple[list[Line], list[str]]:
    """Return the lines that `reduce` and `invaders` can follow. Any other that was named is refused."""
    movable, warnings = [], []
    for k, line in enumerate(lines):
        for row in line.rows(_PROBES * (line.value or 1)):
            if cause := broken_premise(line.setup, row):
                detail = f"At the value {row[line.column]:g} {cause}"
                if request.targets is not None:
                    raise InvalidProblemError(detail, f"/targets/{k}")
                warnings.append(f"`{line.target}` was not searched. {detail}")
                break
        else:
            movable.append(line)
    return movable, warnings


def _margin(line: Line, findings: dict[tuple[Line, int], Finding], slopes: list[float | None]) -> Margin:
    smaller, larger = (findings.get((line, sign), Finding(line.value)) for sign in (-1, 1))
    below, above = (larger, smaller) if line.value < 0 else (smaller, larger)
    return Margin(
        target=line.target,
        value=line.value,
        lower=below.threshold,
        upper=above.threshold,
        searched=[below.end, above.end],
        elasticity=Elasticity(r0=slopes[0], noise_gain=slopes[1], second_moment_rate=slopes[2]),
    )


def _summary(verdict: int, margins: list[Margin]) -> str:
    if verdict == MARGINAL:
        return "Marginal, so there is no verdict to keep and no margin. /v1/stability says why."
    opening = "Mean-square stable." if verdict == STABLE else "Not mean-square stable."
    changes = [(margin, side) for margin in margins for side in (margin.lower, margin.upper) if side]
    if not changes:
        return f"{opening} No target changes that, within the ranges searched."
    margin, nearest = min(changes, key=lambda c: abs(log(c[1].value / c[0].value)) if c[0].value else inf)
    direction = "rises" if nearest.value >= margin.value else "falls"
    share = f" ({100 * (nearest.value - margin.value) / abs(margin.value):+.3g}%)" if margin.value else ""
    return (
        f"{opening} The nearest change comes as {quote(margin.target)} {direction} from {margin.value:.6g} "
        f"to {nearest.value:.6g}{share}, where {_CAUSES[nearest.cause]}."
    )
