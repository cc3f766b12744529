"""From an SBML file to a `Document`, refusing by name what no system of delay equations can express."""

from typing import Any

from stochstab.errors import Fault, InvalidProblemError, Notice, listing, quote, raise_faults
from stochstab.model.sbml.document import MOST_NAMED, Document, Event, Function, Math, Quantity, name, number
from stochstab.model.sbml.files.library import libsbml
from stochstab.model.sbml.files.markup import clean
from stochstab.model.sbml.files.mathml import copy_math
from stochstab.runtime import checkpoint

# A file with one mistake often repeats it on every line.
_MOST_ERRORS = 1000
_MOST_WARNINGS = 10


def read(data: bytes) -> Document:
    """Return what the file says."""
    text, warnings = clean(data)
    document = libsbml.readSBMLFromString(text)  # Owns every object below, so it must outlive them.
    raise_faults(_errors(document, warnings))
    model = document.getModel()
    if model is None:
        raise InvalidProblemError("The SBML document holds no <model>.")
    raise_faults(_unsupported(model))
    if count := model.getNumConstraints():
        warnings.append(
            Notice(
                "sbml_part_ignored",
                f"The model's {count} constraint(s) are not checked. They do not change the equations.",
            )
        )
    reader = _Reader(model, warnings)
    return Document(reader.quantities, reader.functions, warnings, _events(model, warnings))


def _events(model: Any, warnings: list[str]) -> tuple[Event, ...]:
    """Return the events. libSBML gives level 2 the attributes that it implies."""
    events = []
    for count, event in enumerate(model.getListOfEvents(), 1):
        checkpoint()
        label, trigger = event.getId() or f"number {count}", event.getTrigger()
        if (condition := _formula(trigger)) is None:
            warnings.append(
                Notice("sbml_part_ignored", f"The event {quote(label)} has no trigger, so it never happens.")
            )
        if event.isSetTimeUnits():
            warnings.append(
                Notice("sbml_units", f"The event {quote(label)} has time units of its own, not converted.")
            )
        formulas = ((item.getVariable(), _formula(item)) for item in event.getListOfEventAssignments())
        events.append(
            Event(
                label,
                condition or Math("false"),
                assignments={target: math for target, math in formulas if math and condition},
                delay=_formula(event.getDelay()) or number(0),
                priority=_formula(event.getPriority()),
                was_true=trigger.getInitialValue(),
                persistent=trigger.getPersistent(),
                reads_at_trigger=event.getUseValuesFromTriggerTime(),
            )
        )
    return tuple(events)


def _formula(element: Any) -> Math | None:
    return copy_math(element.getMath()) if element is not None and element.isSetMath() else None


def _errors(document: Any, warnings: list[str]) -> list[Fault]:
    """Return libSBML's errors as faults: it leaves out what it cannot read, which could be a term."""
    faults = []
    for error in map(document.getError, range(min(document.getNumErrors(), _MOST_ERRORS))):
        if error.getSeverity() < libsbml.LIBSBML_SEV_ERROR:
            continue
        particular = error.getMessage().strip().rpartition("\n")[2].strip()
        text = f"line {error.getLine()}: {error.getShortMessage()}. {quote(particular, 240)}"
        if error.getErrorId() in (
            libsbml.EmptyListElement,
            libsbml.EmptyListInReaction,
            libsbml.EmptyListInKineticLaw,
        ):
            continue
        if error.getErrorId() == libsbml.IncorrectOrderInModel:
            warnings += [Notice("sbml_invalid", f"The file is not strictly valid SBML at {text}")] * (
                len(warnings) < _MOST_WARNINGS
            )
        else:
            faults.append(Fault("", f"The SBML is not valid at {text}"))
    return faults


def _unsupported(model: Any) -> list[Fault]:
    found = []
    if lines := [f"line {rule.getLine()}" for rule in model.getListOfRules() if rule.isAlgebraic()]:
        found.append(
            f"The model has algebraic rules ({listing(lines, MOST_NAMED)}), which cannot be represented. "
            "Solve each for its variable and write an assignment rule."
        )
    reactions = list(model.getListOfReactions())
    if fast := [r.getId() for r in reactions if r.isSetFast() and r.getFast()]:
        found.append(
            f"The model has fast reactions ({listing(fast, MOST_NAMED)}), which cannot be represented. "
            'Set fast="false" and give them large rate constants.'
        )
    if lawless := [
        r.getId() for r in reactions if not (r.isSetKineticLaw() and r.getKineticLaw().isSetMath())
    ]:
        found.append(
            f"These reactions have no kinetic law: {listing(lawless, MOST_NAMED)}. Give each a rate."
        )
    return [Fault("", detail) for detail in found]


class _Reader:
    def __init__(self, model: Any, warnings: list[str]) -> None:
        self.quantities: dict[str, Quantity] = {}
        self.functions: dict[str, Function] = {}
        self._model, self._warnings = model, warnings
        for definition in model.getListOfFunctionDefinitions():
            self._function(definition)
        for species in model.getListOfSpecies():
            self._species(species)
        for item in model.getListOfCompartments():
            self._add(item, Quantity("compartment", number(item.getSize()) if item.isSetSize() else None))
        for item in model.getListOfParameters():
            self._add(item, Quantity("parameter", _value(item)))
        for reaction in model.getListOfReactions():
            checkpoint()
            self._reaction(reaction)
        for item in model.getListOfInitialAssignments():
            self._assign(item, item.getSymbol(), "start", "initial assignment")
        for rule in model.getListOfRules():
            self._assign(rule, rule.getVariable(), "rate" if rule.isRate() else "rule", "rule")

    def _add(self, element: Any, quantity: Quantity) -> None:
        if element.getId() in self.quantities or not element.getId():
            raise InvalidProblemError(
                f"The id {quote(element.getId())} at line {element.getLine()} is not unique."
            )
        self.quantities[element.getId()] = quantity

    def _function(self, definition: Any) -> None:
        if definition.getId() in self.functions:
            raise InvalidProblemError(f"The function {quote(definition.getId())} is defined twice.")
        if definition.isSetMath() and definition.getBody() is not None:
            arguments = map(definition.getArgument, range(definition.getNumArguments()))
            names = tuple(argument.getName() or "" for argument in arguments)
            self.functions[definition.getId()] = Function(names, copy_math(definition.getBody()))

    def _species(self, species: Any) -> None:
        place = self._model.getCompartment(species.getCompartment())
        if place is None:
            raise InvalidProblemError(f"The compartment of species {quote(species.getId())} does not exist.")
        pointlike = place.getSpatialDimensionsAsDouble() == 0
        amount = species.getHasOnlySubstanceUnits() or pointlike
        value = None
        if species.isSetInitialAmount():
            value = number(species.getInitialAmount())
            value = value if amount else Math("divide", (value, name(place.getId())))
        elif species.isSetInitialConcentration():
            value = number(species.getInitialConcentration())
            value = Math("times", (value, name(place.getId()))) if amount else value
        factor = species.getConversionFactor() or self._model.getConversionFactor() or None
        self._add(
            species, Quantity("species", value, volume=None if amount else place.getId(), conversion=factor)
        )

    def _reaction(self, reaction: Any) -> None:
        law, identifier = reaction.getKineticLaw(), reaction.getId()
        own = law.getListOfLocalParameters() if law.getLevel() == 3 else law.getListOfParameters()
        local = {item.getId(): _value(item) for item in own}
        # Level 2 calls a reaction reversible unless it is told otherwise.
        reversible = None if law.getLevel() == 2 and reaction.getReversible() else reaction.getReversible()
        quantity = Quantity("reaction", rule=copy_math(law.getMath()), local=local, reversible=reversible)
        self._add(reaction, quantity)
        if law.isSetTimeUnits() or law.isSetSubstanceUnits():
            self._warnings.append(
                Notice(
                    "sbml_units",
                    f"The kinetic law of {quote(identifier)} has units of its own, not converted.",
                )
            )
        for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in references:
                species = self._model.getSpecies(reference.getSpecies())
                if species is None:
                    missing = quote(reference.getSpecies())
                    raise InvalidProblemError(
                        f"Reaction {quote(identifier)} names {missing}, which is no species."
                    )
                stoichiometry = self._stoichiometry(reference, identifier)
                if species.getBoundaryCondition():
                    quantity.held += (species.getId(),)
                    continue
                if species.getConstant():
                    raise InvalidProblemError(
                        f"Reaction {quote(identifier)} changes the constant {quote(species.getId())}. "
                        'Set its boundaryCondition="true".'
                    )
                self.quantities[species.getId()].flows.append((sign, stoichiometry, identifier))

    def _stoichiometry(self, reference: Any, reaction: str) -> Math:
        if reference.getLevel() == 2:
            if formula := _formula(reference.getStoichiometryMath()):
                return formula
            value, denominator = number(reference.getStoichiometry()), reference.getDenominator()
            return value if denominator == 1 else Math("divide", (value, number(denominator)))
        given = number(reference.getStoichiometry()) if reference.isSetStoichiometry() else None
        if reference.isSetId():
            self._add(reference, Quantity("stoichiometry", given))
            return name(reference.getId())
        if given is None:
            species = quote(reference.getSpecies())
            self._warnings.append(
                Notice(
                    "sbml_default_used", f"{species} has no stoichiometry in {quote(reaction)}, so 1 is used."
                )
            )
        return given or number(1)

    def _assign(self, element: Any, target: str, slot: str, kind: str) -> None:
        quantity = self.quantities.get(target)
        if quantity is None or quantity.kind == "reaction":
            raise InvalidProblemError(
                f"The {kind} at line {element.getLine()} sets {quote(target)}, which is no variable."
            )
        if not element.isSetMath():
            self._warnings.append(
                Notice(
                    "sbml_part_ignored",
                    f"The {kind} for {quote(target)} has no formula, so it has no effect.",
                )
            )
        elif quantity.start if slot == "start" else quantity.rule or quantity.rate or quantity.flows:
            raise InvalidProblemError(
                f"{quote(target)} is set twice: by the {kind} at line {element.getLine()}, and by another or "
                "by a reaction. Keep one of them."
            )
        else:
            setattr(quantity, slot, copy_math(element.getMath()))


def _value(parameter: Any) -> Math | None:
    return number(parameter.getValue()) if parameter.isSetValue() else None
