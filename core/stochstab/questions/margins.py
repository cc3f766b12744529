"""How far can each number move before the verdict changes, and which numbers matter?"""

from dataclasses import replace
from math import inf, log

import numpy as np

from stochstab.budget import in_time
from stochstab.environments import EVERY_CHANGE, classified
from stochstab.errors import InvalidProblemError, Notice, code_of, listing, pointer_to, quote
from stochstab.linear.drift import MARGINAL, STABLE, VERDICT_NAMES
from stochstab.margins import elasticities
from stochstab.margins.causes import Finding, conclude
from stochstab.margins.lines import Line
from stochstab.margins.rays import Ray
from stochstab.margins.search import Search, run
from stochstab.model.indices import by_entry
from stochstab.model.noise.wording import noise_terms
from stochstab.model.setup import Setup, prepare
from stochstab.model.targets import broken_premise, prepare_one
from stochstab.moments.protocol import FIGURE_CODES
from stochstab.moments.single import assess
from stochstab.questions.shared import point, reduction_report
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes.margins import Cause, Elasticity, Margin, Margins, MarginsRequest, Threshold

_CAUSES: dict[Cause, str] = {
    "noise": "the noise gain passes 1",
    "oscillation": "a pair of roots crosses the imaginary axis",
    "exchange": "a real root crosses 0",
    "fold": "the equilibrium ends in a fold",
}
_AS_A_JOB = "Name fewer `targets`, or send the request as a job to give it longer."
# A target is not searched if `reduce` or `invaders` fails at one of these multiples of its value.
_PROBES = np.array([0.5, 0.999, 2])
# Beyond these sizes the ratios of a search leave floating point.
_SMALLEST, _LARGEST = 1e-140, 1e140


@np.errstate(all="ignore")
def find_margins(request: MarginsRequest) -> Margins:
    """Find on each side of each target the nearest change of the verdict, and its elasticities."""
    prepared = prepare(request, EVERY_CHANGE)
    setup, _ = classified(prepared)
    start = assess(setup)
    lines = _lines(request, prepared)
    movable, warnings = _movable(request, lines)
    if request.criteria:
        text = "Margins are those of the exact test. /v1/sweeps maps the regions of `criteria`."
        warnings.append(Notice("criteria_ignored", text))

    rays = [ray for line in movable for sign in (-1, 1) if (ray := Ray(line, sign)).end != line.value]
    searches = [Search(ray, start.verdict) for ray in rays if start.verdict != MARGINAL]
    if not in_time(lambda: run(searches)):
        warnings.append(
            Notice("out_of_time", f"The time budget ran out, so some searches stopped early. {_AS_A_JOB}")
        )
    findings = {(search.ray.line, search.ray.sign): conclude(search, start.warnings) for search in searches}
    warnings += [warning for finding in findings.values() for warning in finding.warnings]
    cut_short = {line.target for (line, _), finding in findings.items() if finding.is_cut_short}

    of_moment = in_time(lambda: elasticities.of_second_moment(movable))
    of_r0 = in_time(lambda: elasticities.of_r0(movable))
    if of_moment is None or of_r0 is None:
        warnings.append(
            Notice("out_of_time", f"The time budget ran out, so some elasticities are null. {_AS_A_JOB}")
        )
    slopes = {line: np.full(3, np.nan) for line in lines}
    for columns, found in ((slice(1), of_r0), (slice(1, 3), of_moment)):
        for line, values in zip(movable, found or (), strict=False):
            slopes[line][columns] = values

    margins = [_margin(line, findings, finite_or_none(slopes[line])) for line in lines]
    unfinished = [line.target for line in lines if line.target in cut_short or line not in movable]
    of_start = [warning for warning in start.warnings if code_of(warning) not in FIGURE_CODES]
    return Margins(
        equilibrium=point(setup, start.equilibrium),
        mean_square=VERDICT_NAMES[start.verdict],
        margins=margins,
        noise_terms=noise_terms(setup.noise_model, setup.parameters, None),
        reduction=reduction_report(setup, start.equilibrium),
        summary=_summary(start.verdict, margins, unfinished),
        warnings=list(dict.fromkeys([*of_start, *warnings])),
    )


def _lines(request: MarginsRequest, prepared: Setup) -> list[Line]:
    def line_of(target: str, pointer: str) -> Line:
        setup, column = prepare_one(prepared, target, pointer, EVERY_CHANGE)
        return Line(target, classified(setup, [column])[0], column)

    def number_of(line: Line) -> str:
        return line.setup.model.parameters[line.column]

    def entries(targets: list[tuple[str, str]]) -> list[tuple[str, int]]:
        return [(name, k) for k, own in enumerate(by_entry(targets, prepared.problem)) for name in own]

    targets = request.targets or [
        f"parameters.{name}"
        for name in prepared.model.parameters
        if "." not in name and (not prepared.ranges or name in request.parameters)
    ]
    named = [(target, f"/targets/{k}") for k, target in enumerate(targets)]
    lines = [line_of(target, named[k][1]) for target, k in entries(named)]
    ranges = [(target, pointer_to("ranges", target)) for target in request.ranges]
    for target, k in entries(ranges):
        pointer, (low, high) = ranges[k][1], request.ranges[ranges[k][0]]
        ranged = line_of(target, pointer)
        if not low <= ranged.value <= high or low == high:
            detail = (
                f"Give [low, high] with low below high, around the target's own value, {ranged.value:.6g}."
            )
            raise InvalidProblemError(detail, pointer)
        if not all(_SMALLEST < abs(end) < _LARGEST for end in (low, high) if end):
            raise InvalidProblemError(
                f"An end must be 0, or between {_SMALLEST} and {_LARGEST} in size.", pointer
            )
        if number_of(ranged) not in map(number_of, lines):
            if request.targets is not None:
                raise InvalidProblemError("This is not among `targets`. Add it there, or remove it.", pointer)
            lines.append(ranged)
        lines = [
            replace(line, ends=(low, high)) if number_of(line) == number_of(ranged) else line
            for line in lines
        ]
    if not lines:
        detail = 'The model has no parameters. Name `targets`, such as "noise.sigma.STATE".'
        raise InvalidProblemError(detail, "/targets", code="missing_field")
    return lines


def _movable(request: MarginsRequest, lines: list[Line]) -> tuple[list[Line], list[Notice]]:
    """Return the lines that `reduce` and `invaders` can follow. Any other that was named is refused."""
    movable, warnings = [], []
    for k, line in enumerate(lines):
        for row in line.rows(np.clip(_PROBES * (line.value or line.scale), *(line.ends or (-inf, inf)))):
            if cause := broken_premise(line.setup, row):
                detail = f"At the value {row[line.column]:g} {cause}"
                if request.targets is not None:
                    pointer = f"/targets/{k}" if len(lines) == len(request.targets) else "/targets"
                    raise InvalidProblemError(detail, pointer, code="premise_fails")
                warnings.append(Notice("premise_fails", f"`{line.target}` was not searched. {detail}"))
                break
        else:
            movable.append(line)
    return movable, warnings


def _margin(line: Line, findings: dict[tuple[Line, int], Finding], slopes: list[float | None]) -> Margin:
    below, above = (findings.get((line, sign), Finding(line.value)) for sign in (-1, 1))
    return Margin(
        target=line.target,
        value=line.value,
        lower=below.threshold,
        upper=above.threshold,
        searched=[below.end, above.end],
        elasticity=Elasticity(r0=slopes[0], noise_gain=slopes[1], second_moment_rate=slopes[2]),
    )


def _summary(verdict: int, margins: list[Margin], unfinished: list[str]) -> str:
    """Return the nearest change. The searches of the `unfinished` targets were cut short."""
    if verdict == MARGINAL:
        return "Marginal, so there is no verdict to keep and no margin. /v1/stability says why."
    opening = "Mean-square stable." if verdict == STABLE else "Not mean-square stable."
    caveat = f"was cut short for {listing(map(quote, unfinished), 6)}, so a change may lie beyond `searched`."
    changes = [(margin, side) for margin in margins for side in (margin.lower, margin.upper) if side]
    if not changes:
        return (
            f"{opening} The search {caveat}"
            if unfinished
            else f"{opening} No target changes that, within the ranges searched."
        )
    margin, nearest = min(changes, key=lambda change: _remoteness(*change))
    direction = "falls" if nearest is margin.lower else "rises"
    share = f" ({100 * (nearest.value - margin.value) / abs(margin.value):+.3g}%)" if margin.value else ""
    return (
        f"{opening} The nearest change{' found' * bool(unfinished)} comes as {quote(margin.target)} "
        f"{direction} from {margin.value:.6g} "
        f"to {nearest.value:.6g}{share}, where {_CAUSES[nearest.cause]}."
    ) + f" The search {caveat}" * bool(unfinished)


def _remoteness(margin: Margin, change: Threshold) -> tuple[int, float]:
    """Order changes by their ratio, then those that reach or cross 0, and last those from 0."""
    if margin.value * change.value > 0:
        return 0, abs(log(change.value / margin.value))
    return (1, abs(change.value / margin.value)) if margin.value else (2, abs(change.value))
