"""Does one case start an outbreak?"""

from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats
from stochstab.budget import in_time, left_out
from stochstab.counts.branching.outbreak import chances_at, process_in, types_of
from stochstab.counts.branching.process import any_survives
from stochstab.environments import EVERY_CHANGE, classified
from stochstab.environments.following import Located
from stochstab.errors import InvalidProblemError, Notice, listing, pointer_to, quote
from stochstab.model.names import by_state
from stochstab.model.premises.invaders import with_invaders
from stochstab.model.premises.period import periods_of
from stochstab.model.premises.triggers import event_warnings
from stochstab.model.setup import Setup, prepare
from stochstab.model.targets import unproved_premises
from stochstab.moments.judge import are_unstable
from stochstab.moments.reproduction import reproduction_number_in
from stochstab.questions.shared import point
from stochstab.schema.routes.counts import Outbreak, OutbreakByTime, OutbreakRequest

_TIMES = 101
_UNSTABLE = Notice(
    "unstable_residents",
    "The other states are themselves unstable at this equilibrium, and will not stay there. Name another.",
)


@np.errstate(all="ignore")
def assess_outbreak(request: OutbreakRequest) -> Outbreak:
    """Return the chance of a major outbreak from each type of first case."""
    setup, kind = classified(prepare(request, EVERY_CHANGE))
    process, types = process_in(setup), types_of(setup)
    introduced = _introduced(setup, types)
    if request.equilibrium == "endemic" and not setup.model.invaders:
        detail = "An outbreak starts where there is no disease. Leave `equilibrium` out."
        raise InvalidProblemError(detail, "/equilibrium", code="unsupported_combination")
    if request.equilibrium is None and not setup.model.invaders:
        setup = replace(setup, problem=setup.problem.model_copy(update={"equilibrium": "disease_free"}))
    setup = replace(setup, model=with_invaders(setup.model, types))
    located = Located.of(setup)
    equilibrium, times = located.equilibrium(setup), np.empty(0)
    if kind == "periodic":
        times = np.linspace(0, periods_of(setup.model, setup.parameters[None])[0], _TIMES)
    first, *through = chances_at(setup, process, located.point, 0, np.append(request.introduced_at, times))
    r0, notes = in_time(lambda: reproduction_number_in(setup)) or (None, [left_out("`r0`")])
    residents = tuple(i for i in range(len(setup.model.states)) if i not in types)
    warnings = [*notes, *filter(None, unproved_premises(setup, setup.parameters[None]))]
    warnings += event_warnings(setup, equilibrium.state)
    warnings += [_UNSTABLE] * bool(residents and are_unstable(setup, located.point, residents)[0])
    together = float(any_survives(introduced[None], first)[0]) + 0.0 if request.introduced else None
    series = dict(zip(process.names, np.transpose(through).tolist(), strict=True)) if through else {}
    return Outbreak(
        equilibrium=point(setup, equilibrium),
        r0=r0,
        probability=dict(zip(process.names, first.tolist(), strict=True)),
        from_introduced=together,
        by_time=OutbreakByTime(times=times.tolist(), probability=series) if through else None,
        summary=_summary(process.names, first, together, request.introduced_at if through else None),
        warnings=list(dict.fromkeys(warnings)),
    )


def _introduced(setup: Setup, types: tuple[int, ...]) -> Floats:
    states, counts = setup.model.states, np.zeros(len(types))
    for i, count in by_state(getattr(setup.problem, "introduced", {}), states, "introduced").items():
        if i not in types:
            detail = f"{quote(states[i])} is not infected. Use {listing([states[j] for j in types])}."
        elif count < 0 or count != round(count):
            detail = "This is a number of individuals. Make it whole, and not negative."
        else:
            counts[types.index(i)] = count
            continue
        raise InvalidProblemError(detail, pointer_to("introduced", states[i]))
    return counts


def _summary(names: tuple[str, ...], chances: Floats, together: float | None, time: float | None) -> str:
    if not chances.any():
        return "No major outbreak can start: every chain of infection dies out."
    when, most, least = (
        "" if time is None else f" at t = {time:g}",
        int(chances.argmax()),
        int(chances.argmin()),
    )
    text = (
        f"One individual in {names[most]}{when} starts a major outbreak with probability {chances[most]:.3g}"
    )
    text += f", and one in {names[least]} with {chances[least]:.3g}." if least != most else "."
    return text if together is None else f"{text} Those introduced do so with {together:.3g}."
