"""Small SBML documents, written from parts."""

import numpy as np
import pytest

from stochstab.errors import InvalidProblemError
from stochstab.model.sbml import import_sbml
from stochstab.model.sbml.files.library import libsbml
from stochstab.model.setup import prepare
from stochstab.schema.problem import Problem

MATHML = 'xmlns="http://www.w3.org/1998/Math/MathML"'
TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
LISTS = {
    "functionDefinition": "listOfFunctionDefinitions",
    "compartment": "listOfCompartments",
    "species": "listOfSpecies",
    "parameter": "listOfParameters",
    "initialAssignment": "listOfInitialAssignments",
    **dict.fromkeys(("assignmentRule", "rateRule", "algebraicRule"), "listOfRules"),
    "constraint": "listOfConstraints",
    "reaction": "listOfReactions",
    "event": "listOfEvents",
}


def math(formula):
    """Return MathML for markup, or for a formula in libSBML's infix notation."""
    if formula.startswith("<"):
        return f"<math {MATHML}>{formula}</math>"
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def element(tag, content="", **attributes):
    pairs = (
        (key, str(value).lower() if isinstance(value, bool) else value) for key, value in attributes.items()
    )
    return (
        f"<{tag} "
        + " ".join(f'{key}="{value}"' for key, value in pairs if value is not None)
        + f">{content}</{tag}>"
    )


def compartment(name="cell", size=1, **attributes):
    return element("compartment", id=name, size=size, **{"constant": True} | attributes)


def species(name, place="cell", **attributes):
    defaults = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
    return element("species", id=name, compartment=place, **defaults | attributes)


def parameter(name, value=None, constant=True):
    return element("parameter", id=name, value=value, constant=constant)


def variable(name, value, rate):
    return parameter(name, value, False), element("rateRule", math(rate), variable=name)


def assigned(name, formula):
    return parameter(name, None, False), element("assignmentRule", math(formula), variable=name)


def starts(name, formula):
    return element("initialAssignment", math(formula), symbol=name)


def function(name, formula):
    return element("functionDefinition", math(formula), id=name)


def reference(name, stoichiometry=1, **attributes):
    return element("speciesReference", species=name, stoichiometry=stoichiometry, constant=True, **attributes)


def reaction(name, reactants, products, law, local=None, **attributes):
    sides = {"listOfReactants": reactants, "listOfProducts": products}
    own = "".join(element("localParameter", id=key, value=value) for key, value in (local or {}).items())
    content = "".join(
        element(tag, "".join(item if item.startswith("<") else reference(item) for item in side))
        for tag, side in sides.items()
        if side
    )
    if law is not None:
        content += element("kineticLaw", math(law) + (own and element("listOfLocalParameters", own)))
    return element("reaction", content, id=name, **{"reversible": False} | attributes)


def event(name, trigger, assignments, delay=None, priority=None, was_true=True, persistent=True, early=True):
    content = element("trigger", math(trigger), initialValue=was_true, persistent=persistent)
    for tag, formula in (("delay", delay), ("priority", priority)):
        content += "" if formula is None else element(tag, math(str(formula)))
    items = (element("eventAssignment", math(str(value)), variable=key) for key, value in assignments.items())
    content += element("listOfEventAssignments", "".join(items))
    return element("event", content, id=name, useValuesFromTriggerTime=early)


def document(*parts, level=3, version=2, root="", **attributes):
    flat = [item for part in parts for item in ([part] if isinstance(part, str) else part)]
    groups = dict.fromkeys(LISTS.values(), "")
    for item in flat:
        groups[LISTS[item[1:].split()[0]]] += item
    model = element(
        "model", "".join(element(tag, body) for tag, body in groups.items() if body), **attributes
    )
    namespace = f"http://www.sbml.org/sbml/level{level}/version{version}" + "/core" * (level == 3)
    header = '<?xml version="1.0" encoding="UTF-8"?>\n'
    return f'{header}<sbml xmlns="{namespace}" level="{level}" version="{version}" {root}>{model}</sbml>'


def imported(*parts, **options):
    return import_sbml(document(*parts, **options).encode())


def drift(result, at=None, time=0.0, **overrides):
    """Return the right-hand side by state, at `initial` unless a point is given."""
    setup = prepare(Problem(model=result.model.model_dump(), parameters=overrides), takes=("time",))
    point = np.array([(result.model.initial | (at or {}))[name] for name in setup.model.states], dtype=float)
    rates = setup.model.residual(point, setup.parameters, environment=np.array([time, 0.0]))
    return dict(zip(setup.model.states, rates.tolist(), strict=True))


def refusal(text):
    with pytest.raises(InvalidProblemError) as caught:
        import_sbml(text.encode() if isinstance(text, str) else text)
    return str(caught.value)
