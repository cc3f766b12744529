"""From the translated ids to a model object that is known to compile."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from stochstab.errors import InvalidProblemError, LimitExceededError, Notice, listing, quote
from stochstab.expressions.functions import FUNCTIONS
from stochstab.model.checks import check_size
from stochstab.model.equation import Model
from stochstab.model.events.views import followed
from stochstab.model.sbml.document import MOST_NAMED, Document
from stochstab.model.sbml.domain import domain_of
from stochstab.model.sbml.events import Events, with_targets_marked
from stochstab.model.sbml.flow import Flow
from stochstab.model.sbml.history import history_warnings, states_with_history
from stochstab.model.sbml.network import reactions_of
from stochstab.model.sbml.reversibility import NoReactionsError
from stochstab.model.sbml.switches import NoRulesError, without_events
from stochstab.model.sbml.translation import Key, Translation
from stochstab.model.sbml.values import closure, numbers_of, require_translated
from stochstab.model.setup import Setup, prepare
from stochstab.runtime import enforce
from stochstab.schema.model import DiscreteKernel, ModelSpec
from stochstab.schema.problem import Problem
from stochstab.schema.routes.answers import ImportedModel

_MOST_WARNINGS = 40  # About a screenful.


def assemble(document: Document) -> ImportedModel:
    """Return the model object of a document."""
    enforce("max_names", len(document.quantities) + len(document.events), "", "Reduce the model.")
    document = _with_rules_or_events(document)
    translation = Translation(document)
    states = translation.states
    if not states:
        raise InvalidProblemError(
            "Nothing in the model changes: it has no reacting species, rate rule or event."
        )
    enforce("max_states", len(states), "", "Reduce the model.")
    rates: list[Key] = [("rate", state) for state in states]
    starts: list[Key] = [("start", state) for state in states]
    events, needed = _events_and_needs(document, translation, [*rates, *starts])
    if _needs_time(translation, needed):
        translation = Translation(document, timed=True)
        events, needed = _events_and_needs(document, translation, [*rates, *starts])
    require_translated(translation, needed)
    warnings = translation.warnings
    warnings += [note for key in needed if (note := translation.entry(key).note)]
    extras = _extras(translation, needed)
    numbers = numbers_of(translation, [*starts, *needed, *extras])
    for key in needed:
        if not np.isfinite(numbers.get(key, 0.0)):
            raise InvalidProblemError(f"The initial value of {quote(key[1])} is not a finite number.")
    extras = [
        key for key in extras if np.isfinite([numbers.get(k, 0.0) for k in closure(translation, [key])]).all()
    ]

    values = [key for key in needed if key[0] == "value"]
    kept = closure(translation, [*rates, *extras, *values], through_fixed=False)
    spec = _spec(translation, kept, numbers).model_copy(update={"events": events.specs()})
    warnings += _remarks(translation)
    setup = _compiled(spec)
    flow = Flow(setup)
    domain, on_domain = domain_of(translation, flow, setup)
    spec = spec.model_copy(update={"domain": domain})
    if not np.isfinite(flow.at_start(setup.model.drift)).all():
        warnings.append(
            Notice(
                "sbml_rates_not_finite",
                "The rates are not finite at the initial state. Look for a division by 0.",
            )
        )
    if "time" in setup.model.leaves:
        warnings.append(
            Notice(
                "sbml_depends_on_time",
                "The model depends on time, `t`. A simulation takes it as it is. For a verdict, give the "
                "request `at_time` to ask about one phase, or the model its `period` if it repeats.",
            )
        )
    spec, on_reactions = _with_reactions(
        translation, spec, replace(setup.model, nonnegative=domain != "real"), flow
    )
    # What changes an answer comes first, so that it is never cut off.
    warnings = [*history_warnings(translation, needed), *on_domain, *on_reactions, *dict.fromkeys(warnings)]
    if len(warnings) > _MOST_WARNINGS:
        warnings[_MOST_WARNINGS:] = [
            Notice("sbml_more_warnings", f"There are {len(warnings) - _MOST_WARNINGS} more warnings.")
        ]
    return ImportedModel(model=spec, warnings=warnings)


def _with_rules_or_events(document: Document) -> Document:
    """Return the document with rules if its events only switch parameters at set times, else with them."""
    if any(quantity.is_state for quantity in document.quantities.values()):
        with suppress(NoRulesError):
            return without_events(document)
    return with_targets_marked(document)


def _events_and_needs(
    document: Document, translation: Translation, keys: list[Key]
) -> tuple[Events, list[Key]]:
    events = Events(document, translation)
    return events, closure(translation, [*keys, *events.keys, *events.targets])


def _needs_time(translation: Translation, needed: list[Key]) -> bool:
    """An id keeps a name such as `t` or `exp`, unless the equations need the time."""
    if any(translation.entry(key).reads_time for key in needed) or states_with_history(translation, needed):
        return True
    return not any(key == "t" or key in FUNCTIONS for key in translation.quantities)


def _compiled(spec: ModelSpec) -> Setup:
    try:
        setup = prepare(Problem(model=spec), takes=["time", "events"])
        return replace(setup, model=followed(setup.model))
    except InvalidProblemError as error:
        path = error.faults[0].pointer.split("/")
        place = f"the event {quote(path[3])}" if path[2:3] == ["events"] and path[3:] else quote(path[-1])
        raise type(error)(
            f"The model cannot be imported, because of {place}: {error.faults[0].detail}"
        ) from None


def _with_reactions(
    translation: Translation, spec: ModelSpec, model: Model, flow: Flow
) -> tuple[ModelSpec, list[str]]:
    """Return the model with its reactions if they can be right and fit the limits, and warnings."""
    try:
        reactions, warnings = reactions_of(translation, model, flow)
        whole = spec.model_copy(update={"reactions": reactions})
        check_size(whole, list(spec.parameters), Problem(model=whole))
    except NoReactionsError as error:
        reason = str(error)
    except LimitExceededError:
        reason = "with them the model would pass the server's limits on its size."
    else:
        return whole, warnings
    return spec, [
        Notice(
            "sbml_reactions_left_out",
            f"`reactions` is left out, so `noise.demographic` cannot be used: {reason}",
        )
    ]


def _extras(translation: Translation, needed: list[Key]) -> list[Key]:
    """Return the values that the equations do not use but that can be kept, and warn of the others."""
    kept, known = [], set(needed)
    for identifier in translation.quantities:
        key: Key = ("value", identifier)
        if key not in known:
            entries = [translation.entry(used) for used in closure(translation, [key])]
            if fault := next((entry.fault for entry in entries if entry.fault), None):
                reason = fault.split(". ")[0].rstrip(".")
                translation.warnings.append(
                    Notice(
                        "sbml_part_ignored",
                        f"{quote(identifier)} is left out, as no equation uses it. {reason}.",
                    )
                )
            elif not entries[0].note:
                kept.append(key)
    return kept


def _spec(translation: Translation, keys: list[Key], numbers: dict[Key, float]) -> ModelSpec:
    order = {identifier: i for i, identifier in enumerate(translation.quantities)}
    in_order = sorted(keys, key=lambda key: (order.get(key[1], len(order)), key[0]))
    entries = {key: translation.entry(key) for key in in_order}
    used = {key for entry in entries.values() for key in entry.uses}
    names = {state: translation.name(("value", state)) for state in translation.states}
    return ModelSpec(
        equations={
            name: translation.name(("rate", state))
            if ("rate", state) in used
            else entries["rate", state].text
            for state, name in names.items()
        },
        definitions={
            translation.name(key): entry.text
            for key, entry in entries.items()
            if entry.role == "definition" and key[1] in order and (key[0] != "rate" or key in used)
        },
        parameters={translation.name(key): numbers[key] for key, e in entries.items() if e.role == "fixed"},
        delays={
            translation.kernels[lag]: DiscreteKernel(kind="discrete", lag=lag)
            for entry in entries.values()
            for lag in entry.lags
        },
        initial={name: numbers["start", state] for state, name in names.items()},
    )


def _remarks(translation: Translation) -> list[str]:
    quantities = translation.quantities
    remarks: list[str] = []
    if assigned := [
        s for s in translation.states if quantities[s].start and translation.entry(("start", s)).uses
    ]:
        remarks.append(
            Notice(
                "sbml_initial_fixed",
                f"`initial` holds numbers, so the initial assignments to {listing(assigned, MOST_NAMED)} do "
                "not follow overridden parameters.",
            )
        )
    inert = [
        state
        for state in translation.states
        if (flows := quantities[state].flows)
        and all(stoichiometry.op == "number" for _, stoichiometry, _ in flows)
        and not any(sum(s * float(m.text) for s, m, r in flows if r == one) for one in {r for *_, r in flows})
    ]
    if inert:
        remarks.append(
            Notice(
                "sbml_inert_species",
                f"Every reaction gives back as much of {listing(inert, MOST_NAMED)} as it takes, so no "
                "equilibrium is isolated. Move them from `equations` and `initial` to `parameters` to hold "
                "them fixed.",
            )
        )
    return remarks
