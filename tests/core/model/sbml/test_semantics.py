"""Each construct of SBML, against right-hand sides worked out from its specification."""

from pathlib import Path

import pytest

from stochstab.model.sbml import import_sbml
from stochstab.questions.description import find_equilibria, linearize
from stochstab.schema.problem import Problem
from tests.core.model.sbml.documents import (
    TIME,
    assigned,
    compartment,
    drift,
    element,
    function,
    imported,
    math,
    parameter,
    reaction,
    reference,
    species,
    starts,
    variable,
)

DECAY = (compartment(), species("A", initialConcentration=3), reaction("decay", ["A"], [], "2*A"))


def test_amounts_and_concentrations_across_compartments():
    result = imported(
        compartment("out", 2),
        compartment("inner", 5),
        compartment("dot", None, spatialDimensions=0),
        species("A", "out", initialAmount=6),
        species("B", "inner", initialConcentration=1),
        species("C", "inner", initialConcentration=4, hasOnlySubstanceUnits=True),
        species("D", "dot", initialAmount=7),
        reaction("r", [reference("A", 2)], ["B", reference("C", 0.5), "D"], "A*C"),
    )
    assert result.model.initial == {"A": 3, "B": 1, "C": 20, "D": 7}
    assert drift(result) == {"A": -60, "B": 12, "C": 30, "D": 60}
    assert drift(result, inner=10)["B"] == 6
    assert ["overrides of inner, out" in warning for warning in result.warnings] == [True]


def test_species_that_reactions_do_not_change_are_parameters():
    result = imported(
        compartment(size=2),
        species("food", initialAmount=8, boundaryCondition=True),
        species("enzyme", initialConcentration=3),
        species("A", initialConcentration=0),
        reaction("r", ["food"], ["A"], "food*enzyme"),
    )
    assert result.model.parameters == {"food": 4, "enzyme": 3, "cell": 2}
    assert drift(result, food=1) == {"A": 1.5}


def test_local_parameters_shadow_only_in_their_own_reaction():
    result = imported(
        function("twice", "lambda(k, 2*k)"),
        compartment(),
        species("A", initialConcentration=1),
        parameter("k", 100),
        parameter("r1_k", 1e4),
        reaction("r1", [], ["A"], "twice(k) + only", {"k": 1, "only": 0.5}),
        reaction("r2", [], ["A"], "A", {"A": 10}),
        reaction("r3", [], ["A"], "k + r1_k"),
    )
    assert drift(result) == {"A": 10112.5}
    assert result.model.parameters == {"cell": 1, "k": 100, "r1_k": 1e4, "r1_k_2": 1, "only": 0.5, "r2_A": 10}


def test_functions_bind_all_their_arguments_at_once():
    result = imported(
        function("gap", "lambda(a, b, a - b)"),
        function("outer", "lambda(b, a, gap(a, b)/gap(b, 1))"),
        parameter("a", 5),
        parameter("b", 13),
        variable("x", 1, "outer(a, b + x)"),
    )
    assert drift(result) == {"x": (14 - 5) / (5 - 1)}


def test_initial_assignments_stay_expressions_and_read_time_zero():
    result = imported(
        parameter("a", 2),
        parameter("k", 99),
        parameter("total"),
        parameter("slope"),
        assigned("double", "2*x + time"),
        variable("x", 99, "total - k*x"),
        variable("y", 1, "slope"),
        starts("k", "3*a"),
        starts("x", "a + 1"),
        starts("total", "double + 1"),
        starts("slope", "rateOf(x)"),
    )
    assert result.model.initial == {"x": 3, "y": 1}
    assert drift(result, {"x": 1}) == {"x": 7 - 6, "y": 7 - 18}
    assert drift(result, {"x": 1}, a=5)["x"] == 13 - 15
    assert result.model.definitions["double"] == "2*x + t"
    assert "do not follow overridden parameters" in result.warnings[-1]


def test_conversion_factors_of_the_model_and_of_a_species():
    result = imported(
        compartment(),
        species("A", initialAmount=1),
        species("B", initialAmount=1, conversionFactor="own"),
        parameter("usual", 3),
        parameter("own", 7),
        reaction("r", ["A"], ["B"], "2"),
        conversionFactor="usual",
    )
    assert drift(result) == {"A": -6, "B": 14}


def test_stoichiometries_with_ids_and_reactions_as_values():
    result = imported(
        compartment(),
        species("A", initialAmount=4),
        species("B", initialAmount=0),
        element("assignmentRule", math("A/2"), variable="made"),
        starts("used", "3"),
        variable("count", 0, "r*used"),
        reaction("r", [reference("A", None, id="used")], [reference("B", 9, id="made")], "5"),
    )
    assert drift(result) == {"A": -15, "B": 10, "count": 15}


@pytest.mark.parametrize(("formula", "expected"), [("n + A", 7), ('<cn type="rational">3<sep/>2</cn>', 1.5)])
def test_level_2_stoichiometry_math_and_local_parameters(formula, expected):
    product = element("speciesReference", element("stoichiometryMath", math(formula)), species="A")
    law = element("kineticLaw", math("n") + element("listOfParameters", parameter("n", 10)))
    step = element("reaction", element("listOfProducts", product) + law, id="r")
    result = imported(
        compartment(), species("A", initialAmount=4), parameter("n", 3), step, level=2, version=4
    )
    assert drift(result) == {"A": 10 * expected}


def test_a_growing_compartment_dilutes():
    result = imported(
        compartment(size=2, constant=False),
        element("rateRule", math("0.5"), variable="cell"),
        species("A", initialConcentration=3),
        species("salt", initialConcentration=5, boundaryCondition=True),
        species("ruled", initialConcentration=1),
        element("rateRule", math("7"), variable="ruled"),
        reaction("r", [], ["A"], "salt"),
    )
    assert drift(result, {"cell": 4}) == {"A": 2.5 / 4 - 3 * 0.5 / 4, "ruled": 7, "cell": 0.5}


def test_a_compartment_set_by_a_rule_makes_the_amount_the_state():
    result = imported(
        compartment(size=None, constant=False),
        variable("x", 1, "-x"),
        element("assignmentRule", math("1 + x"), variable="cell"),
        *DECAY[1:],
    )
    assert result.model.initial == {"x": 1, "A_amount": 6}
    assert drift(result, {"x": 3}) == {"x": -3, "A_amount": -3}
    assert "'A_amount'" in result.warnings[-1]


def test_rate_of():
    result = imported(*DECAY, parameter("k", 4), variable("x", 0, "rateOf(k) - 5*rateOf(A)"))
    assert drift(result) == {"A": -6, "x": 30}


def test_a_delay_becomes_a_kernel_that_follows_its_parameter():
    result = imported(parameter("tau", 0.5), variable("x", 1, "4 - delay(x^2, 2*tau) + delay(tau, 1) - tau"))
    problem = Problem(model=result.model, parameters={"tau": 0.1}, equilibrium={"near": {"x": 2}})
    [term] = linearize(problem).delayed
    assert (term.matrix, term.kernel.lag) == ([[-4]], 0.2)


def test_ids_that_mean_something_in_our_language():
    result = imported(
        parameter("pi", 3),
        parameter("time", 5),
        parameter("lambda", 7),
        parameter("delayed", 0.5),
        variable("t", 2, "<apply><plus/><pi/><ci>pi</ci><ci>time</ci><ci>lambda</ci></apply>"),
        variable("exp", 1, "<apply><times/><ci>exp</ci><apply><exp/><ci>t</ci></apply></apply>"),
        variable("y", 1, "delay(t, delayed)"),
    )
    assert drift(result) == pytest.approx({"t": 18.141592653589793, "exp_": 7.38905609893065, "y": 2})
    assert result.warnings == ["'exp' is renamed 'exp_'."]


def test_defaults_and_omissions_are_reported():
    result = imported(
        compartment(size=None),
        species("A"),
        species("helper", initialAmount=1),
        parameter("unused"),
        assigned("clock", TIME),
        element("constraint", math("A > 0")),
        reaction("r", ["helper"], [reference("A", None), "helper"], "2"),
    )
    assert drift(result) == {"A": 2, "helper": 0}
    text = " ".join(result.warnings)
    expected = [
        "constraint",
        "'cell' has no value",
        "'A' has no value",
        "no stoichiometry",
        "'unused'",
    ]
    assert [words for words in [*expected, "as much of helper"] if words not in text] == []


@pytest.mark.parametrize(
    ("value", "rate", "domain"), [(1, "1 - v", "nonnegative"), (-1, "1 - v", "real"), (1, "-60 - v", "real")]
)
def test_the_domain_admits_negative_variables(value, rate, domain):
    assert imported(variable("v", value, rate)).model.domain == domain


@pytest.mark.parametrize(
    ("rules", "domain", "words"),
    [
        ({"x": "-1 - x"}, "real", "x can be negative"),
        ({"x": "1 - x", "y": "x - 1 - y^2*y"}, "nonnegative", "not seen to"),
        ({"x": "y - 1", "y": "0.6 - x"}, "nonnegative", "not seen to"),
        ({"x": "y - 1", "y": "0.4 - x"}, "real", "x can be negative"),
        ({"x": "1000 - y - x", "y": "1e-3*(2000 - y)"}, "real", "x can be negative"),
        ({"x": "3 - x - y - 2*x", "y": "x - y"}, "nonnegative", "not seen to"),
        ({"x": "sin(time) - x"}, "real", "x can be negative"),
        # The solutions of x′ = −a·x(t − 1) oscillate about 0 exactly when a > 1/e.
        ({"x": "-0.6*delay(x, 1)"}, "real", "x can be negative"),
        ({"x": "-0.3*delay(x, 1)"}, "nonnegative", ""),
        ({"x": "-x*y", "y": "x*y - y"}, "nonnegative", ""),
    ],
)
def test_a_species_is_real_if_its_rule_takes_it_below_zero(rules, domain, words):
    result = imported(
        compartment(),
        *(species(key, initialConcentration=1) for key in rules),
        *(element("rateRule", math(rule), variable=key) for key, rule in rules.items()),
    )
    assert result.model.domain == domain
    assert words in result.warnings[0] if words else result.warnings == []


def test_the_example_is_a_chemostat():
    result = import_sbml((Path(__file__).parents[4] / "examples/sbml/chemostat.xml").read_bytes())
    found = find_equilibria(Problem(model=result.model))
    # Growth balances dilution at nutrient = K·D/(mu_max − D), and the rest of the feed becomes cells.
    assert [(item.state, item.drift_stable) for item in found.equilibria] == [
        (pytest.approx({"nutrient": 0.5, "cells": 4.75}), True),
        (pytest.approx({"nutrient": 10, "cells": 0}), False),
    ]
    assert result.warnings == []
