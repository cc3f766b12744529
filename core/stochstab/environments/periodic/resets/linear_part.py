"""The slopes on the panels that are events."""

from dataclasses import replace
from itertools import product

import numpy as np

from stochstab.arrays import Floats, Mask, batches
from stochstab.environments.periodic.mesh import STAGES, Mesh
from stochstab.environments.periodic.resets.maps import Reset, reset_of
from stochstab.environments.periodic.resets.quadrature import groups_of, is_integrable, rule_of
from stochstab.environments.periodic.slopes import Noise, Slopes
from stochstab.errors import Fault, InvalidProblemError, quote
from stochstab.expressions.calculus import SLACK
from stochstab.expressions.graph import indices, leaf, walk
from stochstab.linear.linearise import KINK
from stochstab.model.equation import Model
from stochstab.runtime import checkpoint

_OTHER_ROUTES = "/v1/exponents and /v1/simulations take it as it is."
# Points are taken in batches that would fit if a rule had so many nodes.
_USUAL_NODES = 1000


def require_resets(model: Model) -> None:
    """Refuse events that are not a fixed sequence of maps of the present state."""
    for place, event in enumerate(model.events):
        if not event.is_periodic:
            fault = "does not repeat for ever with `every`"
        elif event.captures or any("memory" in value.leaves for value in event.changes.values()):
            fault = "reads the past. Hold that value in a state of its own, which an earlier event sets"
        elif not all(expression.leaves <= {"parameter"} for expression in event.timing):
            fault = "has a `delay` or a `priority` that is not constant"
        else:
            groups_of(reset_of(model, place))
            continue
        detail = f"There is no exact test, because {quote(event.name)} {fault}. {_OTHER_ROUTES}"
        raise InvalidProblemError(detail, event.pointer, code="no_exact_test")
    for i in model.settings:
        values = [event.changes.get(model.state_leaves[i]) for event in model.events]
        if all(indices([value], "state") & model.settings.keys() for value in values if value):
            raise InvalidProblemError(
                f"No event sets the parameter {quote(model.states[i])} afresh, so in the long run it may "
                "have any value or none. Set it from another parameter, or make it a state with the "
                'equation "0".',
                "/model/events",
                code="no_exact_test",
            )


def with_resets(
    slopes: Slopes, model: Model, path: Floats, errors: Floats, parameters: Floats, mesh: Mesh
) -> tuple[Slopes, dict[int, Fault]]:
    """Return slopes whose rows for the states are E J on each event's panels, and why some cells have none.

    The draws become channels that act there alone, numbered after the model's, which act only elsewhere.
    `path` and its `errors` are by cell, panel and node, and an event's first node is just before it.
    """
    n, drift, faults = slopes.size, slopes.drift.copy(), dict[int, Fault]()
    noise = [replace(c, rows=c.rows * ~mesh.is_reset[..., None, None, None]) for c in slopes.noise]
    for place, event in enumerate(model.events):
        reset, (cells, panels) = reset_of(model, place), np.nonzero(mesh.events == place)
        states, bounds = path[cells, panels, 0, :n], errors[cells, panels, 0, :n]
        rows = reset.at_means(np.column_stack([parameters[cells], mesh.times[cells, panels, 0], 0 * cells]))
        pieces = list(batches(len(cells), n * n * (_USUAL_NODES if event.draws else 1)))
        found = zip(
            *(_moments(reset, states[at], bounds[at], rows[at], mesh.level) for at in pieces), strict=True
        )
        mean, deviations, is_rough, stays = map(np.concatenate, found)
        drift[cells, panels, :, :n] = np.pad(mean, [(0, 0), (0, 0), (0, drift.shape[-1] - n)])[:, None]
        for deviation in deviations.swapaxes(0, 1):
            if len(driven := np.flatnonzero(deviation.any(axis=(0, 2)))):
                matrix = np.zeros((*mesh.widths.shape, STAGES, len(driven), drift.shape[-1]))
                matrix[cells, panels, ..., :n] = deviation[:, None, driven]
                noise.append(Noise(len(noise), driven, matrix))
        for cell in cells[stays].tolist():
            detail = (
                f"What {quote(event.name)} draws moves the system even at the equilibrium, so paths do not "
                "stay there. /v1/exponents with `invaders` says whether states die out, and "
                "/v1/simulations shows the paths."
            )
            faults.setdefault(cell, Fault(f"{event.pointer}/draws", detail, "noise_does_not_vanish"))
        for group, at in product(groups_of(reset), pieces):
            for cell in cells[at][~is_integrable(reset, group, states[at], rows[at])].tolist():
                detail = (
                    f"The slope of {quote(event.name)} may have no finite second moment: it has a pole in a "
                    f"draw, or grows too fast with one. Bound it with `min` and `max`. {_OTHER_ROUTES}"
                )
                faults.setdefault(cell, Fault(f"{event.pointer}/draws", detail, "no_exact_test"))
        for cell in cells[is_rough].tolist():
            detail = f"{quote(event.name)} has no derivative at the equilibrium: {KINK} Use a smooth form."
            faults.setdefault(cell, Fault(f"{event.pointer}/set", detail, "no_derivative"))
    return Slopes(drift, tuple(noise), slopes.kernels), faults


def _moments(
    reset: Reset, states: Floats, errors: Floats, rows: Floats, level: int
) -> tuple[Floats, Floats, Mask, Mask]:
    """Return by point E J; matrices Dₖ with E[J·M·J′] = E J·M·E J′ + Σ Dₖ·M·Dₖ′; and whether J does not
    exist, and h depends on the draws.
    """
    count, n = states.shape
    rules = [rule_of(reset, group, states, rows, level) for group in groups_of(reset)]
    # The draws' means may lie on a switch, which their nodes do not.
    for group, (nodes, weights) in zip(groups_of(reset), rules, strict=True):
        columns = [reset.draws[k].index for k in group.draws]
        rows = rows.copy()
        rows[:, columns] = nodes[np.arange(count), weights.argmax(axis=1)][:, columns]
    base, is_rough = reset.slopes(states, rows)
    usual, usual_error = np.hsplit(reset.model.residual_and_error(states, rows, errors), 2)
    mean, deviations, stays = base.copy(), [np.empty((count, 0, n, n))], np.zeros(count, dtype=np.bool_)
    for group, (nodes, weights) in zip(groups_of(reset), rules, strict=True):
        checkpoint()
        size, columns = weights.shape[1], [reset.draws[k].index for k in group.draws]
        points, moved, bounds = (np.repeat(each, size, axis=0) for each in (states, rows, errors))
        moved[:, columns] = nodes.reshape(count * size, -1)[:, columns]
        is_used = weights > 0
        slopes, rough = reset.slopes(points, moved)
        is_rough |= (rough.reshape(count, size) & is_used).any(axis=1)
        values, error = np.split(
            reset.model.residual_and_error(points, moved, bounds).reshape(count, size, -1), 2, 2
        )
        allowed = SLACK * np.nan_to_num(error + usual_error[:, None], posinf=0)
        stays |= ((abs(values - usual[:, None]) > allowed).any(axis=2) & is_used).any(axis=1)
        changes = np.where(
            is_used[..., None], slopes.reshape(count, size, -1) - base.reshape(count, 1, -1), 0
        )
        shift = weights[:, None] @ changes
        mean += shift.reshape(count, n, n)
        spread = np.sqrt(weights)[..., None] * (changes - shift)
        deviations.append(_fewest(spread, _entries(reset, columns)).reshape(count, -1, n, n))
    return mean, np.concatenate(deviations, axis=1), is_rough, stays


def _entries(reset: Reset, columns: list[int]) -> Mask:
    """Return which entries of J may read some of the parameters."""
    reads = [set(walk([h])) for h in reset.model.drift]
    rows = [any(leaf("parameter", k) in nodes for k in columns) for nodes in reads]
    return np.array(
        [
            is_read and x in nodes
            for is_read, nodes in zip(rows, reads, strict=True)
            for x in reset.model.state_leaves
        ]
    )


def _fewest(vectors: Floats, entries: Mask) -> Floats:
    """Return for each point no more vectors than `entries`, whose outer products have the same sum."""
    if vectors.shape[1] <= entries.sum():
        return vectors
    found = np.zeros((len(vectors), entries.sum(), len(entries)))
    found[..., entries] = np.linalg.qr(vectors[..., entries], mode="r") if entries.any() else 0
    return found
