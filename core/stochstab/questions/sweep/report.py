"""A sweep's result, from its tables."""

from collections import Counter
from dataclasses import replace

import numpy as np

from stochstab.arrays import Floats
from stochstab.certificates.criteria import CRITERIA
from stochstab.certificates.regions import HOLDS, NO_ANSWER
from stochstab.environments.following import Anchor
from stochstab.environments.points import Stage
from stochstab.equilibria import counter_advice
from stochstab.equilibria.instance import ModelInstance, conserves, laws_of
from stochstab.errors import Notice, code_of
from stochstab.expressions.graph import ONE, indices
from stochstab.model.noise.wording import noise_terms
from stochstab.questions.chunked import Part, Plan
from stochstab.questions.shared import reduction_report
from stochstab.questions.sweep import cells, exponents
from stochstab.questions.sweep.boundaries import border_roots, trace_boundary
from stochstab.questions.sweep.grid import Axis, Grid
from stochstab.questions.sweep.quantities import EXPONENT, NEAR_ZERO, WIDE
from stochstab.questions.sweep.sensitivity import partial_rank_correlations, share_of
from stochstab.questions.sweep.tally import worded
from stochstab.schema.base import finite_or_none
from stochstab.schema.routes import sweep as schema
from stochstab.schema.routes.sweep import AxisValues, BorderRoots, SweepCounts, SweepRequest, SweepResult

_STAGES = {
    Stage.OUT_OF_RANGE: Notice(
        "out_of_range", "have a value outside its range, and are marked as not existing."
    ),
    Stage.AMBIGUOUS: Notice(
        "ambiguous_equilibrium",
        "have several equilibria that fit `equilibrium`, and are marked as not existing.",
    ),
    Stage.NO_LINEAR_PART: Notice(
        "no_linear_part", "have no answer: there the drift has no derivative, or the noise does not vanish."
    ),
    Stage.NOT_PERIODIC: Notice(
        "not_periodic", "do not repeat with the model's `period`, and are marked as not existing."
    ),
    Stage.UNRESOLVED: Notice(
        "unresolved_cells", "have no answer: there the discretisation of the period did not converge."
    ),
}
_AS_JSON = np.array([False, True, None], dtype=object)


def report(
    plan: Plan[SweepRequest],
    grid: Grid,
    anchor: Anchor | None,
    tables: Part,
    estimates: Floats,
    counts: tuple[Counter[Notice], Counter[Notice]],
) -> SweepResult:
    """Count the cells and trace the boundaries.

    `tables` have the shape of the result, and `estimates` has a row for each cell's exponent. `counts` are
    those of the warnings on the verdicts, and of those on the exponents.
    """
    stage, gain = tables["stage"], tables["gain"]
    exists, marginal = stage >= Stage.NO_LINEAR_PART, counts[0].pop(cells.MARGINAL_CELLS, 0)
    sorts = {note: (stage == code).sum() for code, note in _STAGES.items()} | {cells.MARGINAL_CELLS: marginal}
    warnings: list[str] = [Notice(note.code, f"{n:,} of the cells {note}") for note, n in sorts.items() if n]
    if not exists.any():
        warnings.append(Notice("no_equilibrium", "The equilibrium exists in none of the cells."))
    if anchor is None:
        warnings.append(
            Notice("no_exact_test", f"No cell has a mean-square verdict. {plan.shared['refusal']}")
        )
    elif (stage == Stage.JUDGED).sum() == marginal:
        warnings += [advice for advice in _advice(grid) if code_of(advice) not in map(code_of, counts[0])]
    warnings += worded(counts[0])
    given = set(map(code_of, warnings))
    warnings += [
        Notice(code, f"At the request's own values: {text}")
        for code, text in plan.shared["warnings"]
        if code not in given
    ]
    outcomes = {"exact": tables["exact"]}
    for name in cells.criteria_of(grid):
        if name in tables or plan.request.criteria is not None:
            outcomes[name] = tables.get(name, np.full(grid.shape, NO_ANSWER))
            if missing := int(((outcomes[name] == NO_ANSWER) & (stage > Stage.NO_LINEAR_PART)).sum()):
                cause = "does not apply" + ", or the solver failed" * CRITERIA[name].needs_solver
                warnings.append(
                    Notice(
                        "criterion_without_answer",
                        f"In {missing:,} of the cells `{name}` {cause}; /v1/stability says why for any one.",
                    )
                )

    quantities = {name: tables.get(name, np.full(grid.shape, np.nan)) for name in grid.quantities}
    if len(estimates):
        quantities[EXPONENT] = estimates[:, exponents.VALUE].reshape(grid.shape)
    warnings += _quantity_warnings(tables, estimates) + worded(counts[1], ", of `exponent`")

    axes = [_axis(spec, axis) for spec, axis in zip(plan.request.axes, grid.axes, strict=True)]
    boundaries = share = prcc = None
    roots = np.full(grid.shape, np.nan)
    if grid.has_table:
        share = {name: share_of(grid, table == HOLDS) for name, table in outcomes.items()}
        prcc = partial_rank_correlations(grid, {"noise_gain": gain} | quantities)
    elif anchor is not None:
        roots = border_roots(grid, anchor, outcomes["exact"], gain, tables.get("root"))
    if len(axes) == 2 and not grid.has_table:
        boundaries = {
            name: trace_boundary(axes, table, (gain, roots) if name == "exact" else None)
            for name, table in outcomes.items()
        }
    beside = np.flatnonzero(np.isfinite(roots))
    # Validating a million cells that were just built would take longer than computing them.
    return SweepResult.model_construct(
        axes=axes,
        exists=exists.tolist(),
        noise_gain=finite_or_none(gain),
        holds={name: _AS_JSON[table].tolist() for name, table in outcomes.items()},
        counts=SweepCounts(
            cells=exists.size,
            exists=int(exists.sum()),
            holds={name: int((table == HOLDS).sum()) for name, table in outcomes.items()},
            no_answer={name: int(((table == NO_ANSWER) & exists).sum()) for name, table in outcomes.items()},
        ),
        boundaries=boundaries,
        border_roots=BorderRoots(cells=beside.tolist(), real_parts=roots.flat[beside].tolist())
        if len(beside)
        else None,
        quantities={name: finite_or_none(values) for name, values in quantities.items()},
        share=share,
        prcc=prcc,
        seed=plan.request.seed,
        noise_terms=_noise_terms(grid),
        reduction=reduction_report(grid.setup, None),
        warnings=warnings,
    )


def _axis(spec: schema.Axis, axis: Axis) -> AxisValues:
    if not axis.is_table:
        (target,) = axis.written
        return AxisValues(
            target=target.text, values=target.values.tolist(), scale=getattr(spec, "scale", "linear")
        )
    return AxisValues.model_construct(
        target="row",
        values=np.arange(1.0, len(axis) + 1).tolist(),
        scale="linear",
        table={target.text: target.values.tolist() for target in axis.written},
        seed=getattr(spec, "seed", None),
    )


def _advice(grid: Grid) -> list[str]:
    """Return the mend for a sweep that has decided no cell, if counters or conserved totals may be why."""
    setup = grid.setup
    if setup.reduction is not None or setup.model.invaders:
        return []
    advice = [counter_advice(setup)]
    if grid.environment == "constant" and len(laws_of(instance := ModelInstance.of(setup))):
        advice.append(conserves(instance))
    return list(filter(None, advice))


def _quantity_warnings(tables: Part, estimates: Floats) -> list[Notice]:
    wide = (
        f"a state is within {NEAR_ZERO} standard deviations of 0, so `std`, which is for small noise, may "
        "mislead; /v1/simulations shows the true spread"
    )
    notes = {
        Notice("large_fluctuations", wide): tables.get(WIDE, np.empty(0)) == 1,
        Notice("undecided_exponent", "the sign of `exponent` is undecided"): estimates[:, exponents.UNDECIDED]
        == 1,
        Notice("infinite_exponent", "`exponent` is −∞, and is given as null"): np.isneginf(
            estimates[:, exponents.VALUE]
        ),
        Notice("no_exponent", "`exponent` is null; /v1/exponents says why for any one"): estimates[
            :, exponents.REFUSED
        ]
        == 1,
    }
    return [
        Notice(note.code, f"In {marked.sum():,} of the cells {note}.")
        for note, marked in notes.items()
        if marked.any()
    ]


def _noise_terms(grid: Grid) -> dict[str, str]:
    """Return the noise as text, with names for x* and for whatever is swept."""
    model, swept = grid.setup.noise_model, {column for axis in grid.axes for column in axis.columns}
    names = [
        name.removeprefix("noise.").removeprefix("parameters.").replace(".", "_") if column in swept else name
        for column, name in enumerate(model.parameters)
    ]
    channels = [
        replace(c, size=ONE, coefficients={i: c.size * g for i, g in c.coefficients.items()})
        if swept & indices([c.size], "parameter")
        else c
        for c in model.channels
    ]
    named = replace(model, parameters=tuple(names), channels=tuple(channels))
    return noise_terms(named, grid.setup.parameters, None)
