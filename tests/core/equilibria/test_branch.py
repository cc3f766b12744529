import json
from dataclasses import replace

import numpy as np
import pytest
from numpy import linspace

from stochstab import run_sweep
from stochstab.equilibria import choose_equilibrium, reproduction_number
from stochstab.equilibria.branches import Atlas, chart, choose_rows
from stochstab.runtime import Limits, Runtime, using
from tests.core.equilibria.models import (
    BACKWARD,
    CLOSED_SIR,
    CLOSED_SIS,
    VACCINE,
    backward_infected,
    built_in,
    example_parameters,
    problem,
    refusal,
    written_out,
)


def charted(setup, varied):
    return chart(setup, [{column: values} for column, values in varied.items()], "grid")


def follow_branch(setup, anchor, rows):
    return choose_rows(Atlas.from_json(setup, anchor), rows).states


def plane(setup, **axes):
    """Return the anchor, after a trip through JSON, and each cell's parameters."""
    varied = {
        setup.model.parameters.index(name): np.array(values, dtype=float) for name, values in axes.items()
    }
    rows = np.tile(setup.parameters, (int(np.prod([len(values) for values in varied.values()])), 1))
    for column, values in zip(varied, np.meshgrid(*varied.values(), indexing="ij"), strict=True):
        rows[:, column] = values.ravel()
    return json.loads(json.dumps(charted(setup, varied).as_json(), allow_nan=False)), rows


def follow(setup, **axes):
    anchor, rows = plane(setup, **axes)
    return rows.T, follow_branch(setup, anchor, rows)


@pytest.mark.parametrize(
    ("name", "example", "label", "axes"),
    [
        ("sairp", 1, "endemic", {"beta": linspace(0, 4, 40), "nu": linspace(0, 1, 40)}),
        ("sairp", 0, "endemic", {"beta": linspace(0, 2.6, 40), "delta": linspace(0, 1, 30)}),
        ("sairp", 0, "disease_free", {"psi": linspace(0, 4, 30), "p": linspace(0, 1, 30)}),
        ("sairp", 1, "endemic", {"mu": np.geomspace(1e-6, 10, 200)}),
        ("sairp", 1, "endemic", {"beta": linspace(1, 4, 11), "u": linspace(0, 1, 11), "psi": [0, 1, 5]}),
        ("cryptosporidiosis", 0, "endemic", {"rho": linspace(0, 5, 32), "theta": linspace(0, 3, 32)}),
        ("sir_delay", 0, "endemic", {"beta": linspace(0.001, 0.3, 50), "h": [0, 1, 2]}),
    ],
)
def test_a_model_object_follows_the_catalogues_closed_forms(name, example, label, axes):
    parameters = example_parameters(name, example)
    expected = follow(built_in(name, parameters, label), **axes)[1]
    assert np.isfinite(expected).any()
    assert np.isnan(expected).any() == (label == "endemic")
    np.testing.assert_allclose(follow(written_out(name, parameters, label), **axes)[1], expected, rtol=1e-10)


def test_a_cell_does_not_depend_on_its_company():
    equations = {"S": "1 - b*S*I*exp(-I) - m*S", "I": "b*S*I*exp(-I) - I*(1 + I)^1.1 - I"}
    setup = problem(equations, {"b": 2, "m": 0.5}, "endemic", infected=["I"])
    anchor, rows = plane(setup, b=linspace(0, 3, 30), m=linspace(0.1, 1, 30))
    together = follow_branch(setup, anchor, rows)
    assert np.isfinite(together).any()
    for cells in np.split(np.random.default_rng(0).permutation(len(rows)), [1, 2, 3, 4, 6, 9, 200]):
        np.testing.assert_array_equal(follow_branch(setup, anchor, rows[cells]), together[cells])


@pytest.mark.parametrize("side", [-1, 0, 1])
def test_each_branch_of_a_switch_ends_at_its_folds(side):
    setup = problem({"x": "a + b*x - x^3"}, {"a": 0, "b": 1}, {"near": {"x": side}}, domain="real")
    (a, b), found = follow(setup, a=linspace(-1, 1, 41), b=linspace(0.05, 1, 24))
    fold = 2 * (b / 3) ** 1.5
    exists = (abs(a) if side == 0 else -side * a) < fold
    roots = [np.roots([1, 0, -q, -p]) for p, q in zip(a[exists], b[exists], strict=True)]
    real = [np.sort(r[r.imag == 0].real) for r in roots]
    np.testing.assert_array_equal(np.isfinite(found[:, 0]), exists)
    np.testing.assert_allclose(found[exists, 0], [r[{-1: 0, 0: 1, 1: -1}[side]] for r in real], atol=1e-12)


def test_a_narrow_loop_between_two_cells_is_not_stepped_over():
    setup = problem({"x": "a + 1e-3*(x - 50) - (x - 50)^3"}, {"a": -1}, {"near": {"x": 49}})
    assert np.isnan(follow(setup, a=[-1, 1])[1][:, 0]).tolist() == [False, True]


def test_a_way_around_a_cusp_does_not_change_sheet():
    setup = problem({"x": "a + b*x - x^3"}, {"a": -1, "b": 1}, {"near": {"x": -1.3}}, domain="real")
    (a, b), found = follow(setup, a=linspace(-1, 1, 31), b=linspace(-1, 1, 30))
    assert (found[(b > 0) & (a < 2 * (abs(b) / 3) ** 1.5)] < 0).all()
    assert np.isnan(found[(b > 0) & (a > 2 * (abs(b) / 3) ** 1.5)]).all()


def test_the_branch_is_followed_around_a_hole():
    setup = problem({"x": "a^2 + b^2 - 1 - x^2"}, {"a": -2, "b": 0}, {"near": {"x": 1.7}}, domain="real")
    (a, b), found = follow(setup, a=linspace(-2, 2, 24), b=linspace(-2, 2, 24))
    np.testing.assert_allclose(
        found[:, 0] ** 2, np.where(a**2 + b**2 > 1, a**2 + b**2 - 1, np.nan), rtol=1e-12
    )
    assert not (found < 0).any()


@pytest.mark.parametrize(
    ("phi", "choice", "root"), [(0.05, "endemic", 0), (0.5, "endemic", 0), (0.14, {"near": {"I": 0.03}}, 1)]
)
def test_the_branches_of_a_backward_bifurcation(phi, choice, root):
    setup = problem(BACKWARD, VACCINE | {"phi": phi}, choice, infected=["I"])
    columns, found = follow(setup, phi=linspace(0, 0.5, 40), sigma=linspace(0.005, 0.2, 25))
    expected = backward_infected(*columns)[root]
    assert 0 < np.isfinite(expected).sum() < len(expected)
    np.testing.assert_allclose(found[:, 0], expected, rtol=1e-10)


def test_the_endemic_state_is_resolved_right_up_to_the_threshold():
    setup = problem({"I": "I*(r - 1 - I)"}, {"r": 2}, "endemic", infected=["I"])
    (r,), found = follow(setup, r=[0.5, 1 - 1e-9, 1, 1 + 1e-9, 1 + 1e-5, 3])
    np.testing.assert_allclose(found[:, 0], np.where(r > 1, r - 1, np.nan), rtol=1e-5)


def test_a_cell_on_the_threshold_has_no_endemic_dust():
    setup = written_out("sir_delay", example_parameters("sir_delay", 0), "endemic")
    columns, found = follow(setup, beta=linspace(0, 0.3, 101), b=linspace(1, 30, 30))
    r0 = columns[0] * columns[1] / 0.6
    assert np.isclose(r0, 1, rtol=1e-14).sum() >= 3
    np.testing.assert_array_equal(np.isfinite(found[:, 0]), r0 > 1 + 1e-14)


def test_a_predator_that_leaves_the_orthant_is_not_replaced_by_its_absence():
    setup = problem({"x": "x*(K - x - y)", "y": "y*(x - 1)"}, {"K": 3}, {"near": {"x": 1, "y": 2}})
    (K,), found = follow(setup, K=linspace(0.1, 3, 90))
    np.testing.assert_allclose(found[:, 1], np.where(K > 1, K - 1, np.nan), rtol=1e-12)


def test_a_trickle_of_imports_keeps_the_branch_positive():
    setup = problem({"I": "e + I*(r - I)"}, {"e": 1e-9, "r": 1})
    (e, r), found = follow(setup, r=linspace(-1, 1, 30), e=np.geomspace(1e-12, 1e-2, 6))
    root = np.sqrt(r * r + 4 * e)
    np.testing.assert_allclose(
        found[:, 0], np.where(r > 0, (r + root) / 2, 2 * e / (root + abs(r))), rtol=1e-12
    )


def test_real_states_pass_through_an_exact_zero():
    setup = problem({"x": "v", "v": "a - x - v", "y": "x^2 - y"}, {"a": 0}, domain="real")
    (a,), found = follow(setup, a=np.arange(-100, 101) / 50)
    np.testing.assert_allclose(found, np.column_stack([a, 0 * a, a * a]), rtol=1e-13)


def test_conserved_totals_are_held():
    setup = problem(CLOSED_SIS, {"b": 1, "g": 1}, "endemic", infected=["I"], initial={"S": 9, "I": 1})
    (b, g), found = follow(setup, b=linspace(0.013, 1, 12), g=linspace(0.1, 3, 12))
    expected = np.where(g / b < 10, [g / b, 10 - g / b], np.nan).T
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_a_point_of_a_line_stays_where_it_is():
    equations = {state: text.replace("0.3", "b") for state, text in CLOSED_SIR.items()}
    setup = problem(equations, {"b": 0.3}, "disease_free", infected=["I"], initial={"S": 999, "I": 1})
    without_contact, *others = follow(setup, b=[0, 0.1, 2])[1].tolist()
    assert others == [[1000, 0, 0]] * 2
    assert without_contact == choose_equilibrium(replace(setup, parameters=np.zeros(1))).state.tolist()


def test_a_request_that_is_singular_at_its_own_parameters_is_followed_elsewhere():
    equations = {"S": "m*(1 - S) - 3*S*I + I", "I": "3*S*I - I - m*I"}
    setup = problem(equations, {"m": 0}, "endemic", infected=["I"], initial={"S": 4, "I": 1})
    (m,), found = follow(setup, m=linspace(0.1, 1.5, 8))
    np.testing.assert_allclose(found, np.column_stack([(1 + m) / 3, (2 - m) / 3]), rtol=1e-12)


def test_a_sweep_of_noise_alone_repeats_the_equilibrium():
    setup = problem({"x": "a - x"}, {"a": 2})
    anchor, rows = plane(setup)
    assert follow_branch(setup, anchor, np.repeat(rows, 3, axis=0)).tolist() == [[2]] * 3
    assert follow_branch(setup, anchor, rows[:0]).shape == (0, 1)


def test_a_label_that_exists_nowhere_gives_an_empty_plane():
    setup = problem({"I": "I*(r - 1 - I)"}, {"r": 0.5}, "endemic", infected=["I"])
    assert np.isnan(follow(setup, r=linspace(0, 0.9, 5))[1]).all()


@pytest.mark.parametrize(
    ("setup", "varied"),
    [
        (problem(BACKWARD, VACCINE, "endemic", infected=["I"]), {4: linspace(0, 1, 5)}),
        (problem(BACKWARD, VACCINE | {"phi": 1}, "endemic", infected=["I"]), {4: linspace(0.14, 0.15, 5)}),
        (problem(BACKWARD, VACCINE, "endemic"), {4: linspace(0, 1, 5)}),
        (problem(BACKWARD, VACCINE | {"phi": 1}, "endemic", infected=["I"]), {}),
        (built_in("sairp", example_parameters("sairp", 0), "endemic"), {}),
        (built_in("sairp", example_parameters("sairp", 1)), {9: linspace(0, 1, 5)}),
    ],
)
def test_a_choice_that_names_no_single_branch_is_refused(setup, varied):
    assert refusal(charted, setup, varied).pointer == "/equilibrium"


@pytest.mark.parametrize("seed", range(4))
def test_a_branch_goes_on_through_the_kink_of_a_capacity(seed):
    rate, capacity = np.random.default_rng(seed).uniform([1, 0.2], [30, 2])
    forms = ["min(x, c)", "piecewise(x, x < c, c)", "(x + c - abs(x - c))/2", "(x - max(0, x - c))"]
    equations = {"x": f"a - x - r*{forms[seed]}", "overflow": "max(0, x - c) - overflow"}
    setup = problem(equations, {"a": 0.1, "c": capacity, "r": rate})
    (a, c, r), found = follow(setup, a=linspace(0.1, 70, 23), c=linspace(0.1, 3, 9))
    x = np.maximum(a / (1 + r), a - r * c)
    np.testing.assert_allclose(found, np.column_stack([x, np.maximum(x - c, 0)]), rtol=1e-10)


def test_a_branch_that_turns_back_at_a_kink_ends_there():
    setup = problem({"x": "a - x + 3*max(0, min(x - 1, 1))"}, {"a": 0.5}, {"near": {"x": 0.5}})
    (a,), found = follow(setup, a=linspace(0.1, 3, 20))
    np.testing.assert_allclose(found[:, 0], np.where(a < 1, a, np.nan))


def test_a_negative_equilibrium_that_near_names_is_followed():
    (a,), found = follow(problem({"x": "a*x - x^3"}, {"a": 1}, {"near": {"x": -1}}), a=linspace(0.5, 4, 8))
    np.testing.assert_allclose(found[:, 0], -np.sqrt(a))


@pytest.mark.parametrize("towns", [22, pytest.param(85, marks=pytest.mark.slow)])
def test_a_ring_of_equal_towns_has_the_endemic_state_of_one(towns):
    equations = {}
    for i in range(towns):
        infection = f"b*S{i}*(0.8*I{i} + 0.2*I{(i + 1) % towns})"
        equations[f"S{i}"] = f"0.02*(1 - S{i}) - {infection}"
        equations[f"E{i}"] = f"{infection} - 0.27*E{i}"
        equations[f"I{i}"] = f"0.25*E{i} - 0.12*I{i}"
    with using(Runtime(Limits(max_states=256))):
        setup = problem(equations, {"b": 0.4}, "endemic", infected=[k for k in equations if k[0] != "S"])
    threshold = 0.27 * 0.12 / 0.25
    assert reproduction_number(setup)[0] == pytest.approx(0.4 / threshold)
    (b,), found = follow(setup, b=linspace(0.1, 0.8, 6))
    expected = np.where(b > threshold, threshold / b, np.nan)
    np.testing.assert_allclose(found[:, ::3], np.tile(expected, (towns, 1)).T, rtol=1e-10)


def test_a_branch_is_followed_far_where_the_drift_curves_sharply_in_a_parameter():
    model = {"equations": {"x": "-(x - a) - (x - a)^3"}, "parameters": {"a": 18.0}, "domain": "real"}
    request = {"model": model, "equilibrium": {"near": {"x": 18}}, "quantities": ["state.x"]}
    result = run_sweep(request | {"axes": [{"target": "parameters.a", "values": [90, 5000]}]})
    assert result.quantities["state.x"] == pytest.approx([90, 5000])
