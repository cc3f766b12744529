"""Indexed models: what each spelling means, and errors that speak of what was written."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import stochstab
from stochstab import assess_stability, find_equilibria, find_margins, linearize, run_simulation, run_sweep
from tests.core.support import refusal

AGES = {"i": ["0-4", "5-64", "65+"], "j": "i"}
CONTACTS, SIZES = np.array([[7.0, 3, 1], [2, 5, 1.5], [0.5, 2, 3]]), np.array([500.0, 6000, 1500])


def sis(**changes):
    model = {
        "indices": AGES,
        "equations": {"I[i]": "force[i]*(N[i] - I[i]) - g*I[i]"},
        "definitions": {"force[i]": "q*sum(j, C[i,j]*I[j]/N[j])"},
        "parameters": {"C": CONTACTS.tolist(), "N": SIZES.tolist(), "q": 0.02, "g": 0.25},
        "infected": ["I"],
    }
    return {"model": model | changes, "equilibrium": "disease_free", "criteria": []}


def radius(contacts=CONTACTS, q=0.02, g=0.25):
    return q / g * abs(np.linalg.eigvals(contacts)).max()


def linear(equations, indices, parameters=None, **fields):
    model = {"indices": indices, "equations": equations, "parameters": parameters or {}, "domain": "real"}
    return {"model": model} | fields


def test_r0_is_the_spectral_radius_of_the_contact_matrix():
    answer = assess_stability(sis())
    assert (answer.states, answer.r0) == (["I[0-4]", "I[5-64]", "I[65+]"], pytest.approx(radius()))


@pytest.mark.parametrize(
    ("equations", "indices", "parameters", "matrix"),
    [
        ({"x[n]": "x[n-1] + 2*x[n + 1] - 5*x[n]"}, {"n": 3}, {}, [[-5, 2, 0], [1, -5, 2], [0, 1, -5]]),
        ({"x[n]": "-n*x[n]", "x[2]": "-9*x[2]"}, {"n": 3}, {}, np.diag([-1, -9, -3])),
        ({"x[n]": "-n*x[n]"}, {"n": [10, 20]}, {}, np.diag([-10, -20])),
        ({"x[i]": "sum(j, (i != j)*x[j]) - 3*x[i]"}, {"i": 2, "j": "i"}, {}, [[-3, 1], [1, -3]]),
        ({"x[i]": "-x[i]", "x[k]": "-2*x[k]"}, {"i": 3, "k": [2, 3]}, {}, np.diag([-1, -2, -2])),
        ({"x[1]": "A[1,2]*x[2] - x[1]", "x[2]": "-x[2]"}, {}, {"A": [[0, 4], [0, 0]]}, [[-1, 4], [0, -1]]),
        ({"x[i]": "-k[i]*x[i]"}, {"i": ["a", "b"]}, {"k": 2, "k[b]": 3}, np.diag([-2, -3])),
        (
            {"x[i]": "-k[i]*x[i]"},
            {"i": ["a", "b"]},
            {"k": {"b": "1/2", "a": "3*k[b]"}},
            np.diag([-1.5, -0.5]),
        ),
        ({"x[i]": "-exp[1]*x[i] - [x[i] + 0]"}, {"i": 1}, {}, [[-np.e - 1]]),
        ({"x[a,p]": "-(10*a + p)*x[a,p]"}, {"a": 2, "p": 2}, {}, np.diag([-11, -12, -21, -22])),
        ({"x[i]": "-x[i]", "y": "sum(i, j, x[j]) - y"}, {"i": 1, "j": "i"}, {}, [[-1, 0], [1, -1]]),
    ],
)
def test_a_spelling_gives_its_matrix(equations, indices, parameters, matrix):
    assert np.array(linearize(linear(equations, indices, parameters)).A) == pytest.approx(np.array(matrix))


def test_square_brackets_around_a_time_are_still_a_lag():
    answer = linearize(linear({"y": "-y[t - 2]", "x[i]": "-x[i](t - h[i])"}, {"i": 2}, {"h": [0.5, 1]}))
    assert [term["kernel"]["lag"] for term in answer.model_dump()["delayed"]] == [2, 0.5, 1]


def test_each_entry_may_have_its_own_kernel():
    request = linear({"x[i]": "-delayed(x[i], K[i])"}, {"i": 2}, {"m": [0.5, 3]})
    request["model"]["delays"] = {"K[i]": {"kind": "gamma", "shape": 1, "mean": "m[i]"}}
    assert assess_stability(request).drift.rightmost_root.re == pytest.approx(-1 / 6)


def test_reactions_keep_a_states_entries_together_and_changes_that_meet_add_up():
    reactions = {
        "decay[i]": {"rate": "X[i]", "change": {"X[i]": -1, "Y[i]": 1}},
        "decay[2]": {"rate": "5*X[2]", "change": {"X[2]": -1}},
        "move[i,j]": {"rate": "3*Y[i]", "change": {"Y[i]": -1, "Y[j]": 1}},
        "age[i]": {"rate": "Y[i]", "change": {"Y[i]": -1, "Y[i+1]": 1}},
    }
    answer = linearize({"model": {"indices": {"i": 2, "j": "i"}, "reactions": reactions}})
    assert answer.states == ["X[1]", "X[2]", "Y[1]", "Y[2]"]
    assert answer.A == [[-1, 0, 0, 0], [0, -5, 0, 0], [1, 0, -4, 3], [0, 0, 4, -4]]


@pytest.mark.parametrize(
    "override", [{"C": (2 * CONTACTS).tolist()}, {"C[i,j]": (2 * CONTACTS).tolist()}, {"q": 0.04}]
)
def test_a_request_overrides_an_array(override):
    assert assess_stability(sis() | {"parameters": override}).r0 == pytest.approx(2 * radius())


def test_a_single_entry_overrides_the_bare_name_in_either_order():
    contacts = np.ones((3, 3))
    contacts[2, 0] = 9
    assert assess_stability(sis() | {"parameters": {"C[65+, 0-4]": 9, "C": 1}}).r0 == pytest.approx(
        radius(contacts)
    )


def test_a_bare_name_within_its_own_key_is_the_same_entry():
    regimes = {"a": {"to": {"b": 1}}, "b": {"parameters": {"k": "3*k"}, "to": {"a": 1}}}
    answer = assess_stability(linear({"x[i]": "-k[i]*x[i]"}, {"i": 2}, {"k": [1, 2]}, regimes=regimes))
    assert answer.second_moment_rate == pytest.approx(np.linalg.eigvals([[-3, 1], [1, -7]]).max())


def test_bare_targets_have_a_margin_each_and_move_together_in_a_sweep():
    request = linear({"x[i]": "(k[i] - 1)*x[i]"}, {"i": 2}, {"k": [0.2, 0.5]})
    margins = find_margins(
        request | {"targets": ["parameters.k"], "ranges": {"parameters.k": [0, 4]}}
    ).margins
    assert [(m.target, m.upper.value) for m in margins] == [
        (f"parameters.k[{i}]", pytest.approx(1)) for i in (1, 2)
    ]
    axes = [
        {"target": "noise.sigma.x", "values": [0.1, 1.2]},
        {"target": "noise.sigma.x[2]", "values": [0.5]},
    ]
    result = run_sweep(request | {"axes": axes, "quantities": ["exponent"], "seed": 1})
    assert [axis.target for axis in result.axes] == ["noise.sigma.x", "noise.sigma.x[2]"]
    assert np.ravel(result.noise_gain) == pytest.approx([0.25, 1.44 / 1.6])
    assert np.ravel(result.quantities["exponent"]) == pytest.approx([-0.625] * 2, abs=0.05)


def test_arrays_come_from_numpy_and_pandas_and_are_matched_by_label():
    order = [2, 0, 1]
    labels = np.array(AGES["i"])[order]
    frame = pd.DataFrame(CONTACTS[order][:, ::-1], labels, ["X65.", "X5.64", "X0.4"])
    given = {"C": frame, "N": pd.Series(SIZES[order], labels), "q": np.float64(0.02)}
    expected = linearize(sis()).A
    assert expected == linearize(sis() | {"parameters": given}).A
    assert expected == linearize(sis() | {"parameters": {"C": pd.DataFrame(CONTACTS), "N": SIZES}}).A
    misspelt = pd.Series(SIZES, ["5-64", "65+", "babies"])
    assert "'babies' is not a label" in refusal(linearize, sis() | {"parameters": {"N": misspelt}}).detail


def test_report_gives_definitions_parameters_and_expressions_path_by_path():
    request = sis(definitions=sis()["model"]["definitions"] | {"all": "sum(i, I[i])"})
    request |= {
        "initial": {"I": 10},
        "t_end": 4,
        "paths": 5,
        "seed": 1,
        "noise": {"proportional": {"I": 0.2}},
    }
    result = run_simulation(request | {"report": ["all", "force", "q*t", "I"], "output_points": 5})
    assert list(result.mean) == [*result.states, "all", *(f"force[{a}]" for a in AGES["i"]), "q*t"]
    paths = np.array([result.sample_paths[x] for x in result.states])
    assert np.array(result.sample_paths["all"]) == pytest.approx(paths.sum(axis=0))
    assert result.std["all"] == pytest.approx(paths.sum(axis=0).std(axis=0, ddof=1))
    assert result.mean["force[65+]"] == pytest.approx(0.02 * CONTACTS[2] / SIZES @ paths.mean(axis=1))
    assert result.mean["q*t"] == pytest.approx(0.02 * np.arange(5))
    assert np.shape(result.final.covariance) == (3, 3)


def test_report_follows_the_regime():
    regimes = {"a": {"to": {"b": 1}}, "b": {"parameters": {"k": 0}}}
    request = linear({"x": "-k*x"}, {}, {"k": 1}, regimes=regimes, initial={"x": 1}, report=["k"])
    result = run_simulation(request | {"t_end": 2, "paths": 4000, "seed": 1, "output_points": 3})
    assert result.mean["k"] == pytest.approx(np.exp([0, -1, -2]), abs=0.03)


def _defining(force):
    return sis(definitions={"force[i]": force})


@pytest.mark.parametrize(
    ("asked", "pointer", "words"),
    [
        (
            _defining("q*C[i,j]*I[j]"),
            "/model/definitions/force[i]",
            "position 3: nothing gives the index j a label. Write sum(j,",
        ),
        (
            _defining("q*sum(j, C[i,j]*I[j])/NN"),
            "/model/definitions/force[i]",
            "I[j])/NN', at position 23: 'NN' is not defined",
        ),
        (
            _defining("sum(j, C[j]*I[j])"),
            "/model/definitions/force[i]",
            "'C' takes 2 indices in its brackets, and has 1",
        ),
        (_defining("q*I"), "/model/definitions/force[i]", "'I' has entries. Name one, as in I[0-4]"),
        (_defining("q*I[65]"), "/model/definitions/force[i]", "no entry for '65'. Did you mean '65+'?"),
        (_defining("sum(i, I[i])"), "/model/definitions/force[i]", "i already has a label here"),
        (_defining("sum(k, I[k])"), "/model/definitions/force[i]", "The indices are: i, j"),
        (_defining("sum(j, D[i,j]*I[j])"), "/model/definitions/force[i]", "position 8: 'D' is not defined"),
        (_defining("2I[i]"), "/model/definitions/force[i]", "an operator is missing"),
        (sis() | {"parameters": {"N": [1, 2]}}, "/parameters/N", "has 2 values, and 'N' has 3 labels"),
        (sis() | {"parameters": {"C": [[1, 2, 3], [1, 2], [1, 2, 3]]}}, "/parameters/C/1", "has 2 values"),
        (sis() | {"parameters": {"C": [1, 2, 3]}}, "/parameters/C", "give a list of lists"),
        (sis() | {"parameters": {"N": [1, 2, "I[65+]"]}}, "/parameters/N/2", "only parameters, not 'I'"),
        (sis() | {"parameters": {"N": []}}, "/parameters/N", "has 0 values"),
        (sis() | {"parameters": {"N": "sizes.csv"}}, "/parameters/N", "Only `stochstab run` reads a file"),
        (
            sis() | {"parameters": {"C[0-4,j]": 1, "C[i,65+]": 2}},
            "/parameters/C[i,65+]",
            "gives 'C[0-4,65+]' a value too",
        ),
        (sis(infected=["I", "J"]), "/model/infected/1", "'J' is not a state"),
        (sis(indices={"i": ["a.b"], "j": "i"}), "/model/indices/i/0", "cannot be a label"),
        (sis(indices={"i": ["a", "a"], "j": "i"}), "/model/indices/i/1", "already a label"),
        (sis(indices={"i": "j", "j": "i"}), "/model/indices/i", "not an index with labels"),
        (sis(indices={"i": 2.5}), "/model/indices/i", "Expected a list of labels"),
        (sis() | {"noise": {"sigma": {"I": [1, 2]}}}, "/noise/sigma/I", "has 2 values"),
        (
            sis()
            | {
                "noise": {
                    "sigma": {"I": 1},
                    "channels": [
                        {"each": ["i"], "coefficients": {"I[i]": 0}},
                        {"kind": "poisson", "coefficients": {"I": 0}},
                    ],
                }
            },
            "/noise/channels/1/rate",
            "needs a `rate`",
        ),
        (linear({"x": "-x"}, {}, noise={"sigma": {"x": [1, 2]}}), "/noise/sigma/x", "'x' has no entries"),
        (
            linear({"x[n+1]": "-x[n]"}, {"n": 2}),
            "/model/equations/x[n+1]",
            "Write the neighbours in its expression",
        ),
        (linear({"x[n]": "-abs(x[n])"}, {"n": 2}), "/model/equations/x[n]", "derivative"),
        (
            linear({"x[i]": "-k[i]*x[i]"}, {"i": 2}, {"k[1]": 1}),
            "/model/equations/x[i]",
            "'k[2]' is not defined",
        ),
        ({"model": "sairp", "parameters": {"beta": [1, 2]}}, "/parameters/beta", "takes one number"),
    ],
)
def test_an_error_speaks_of_what_was_written(asked, pointer, words):
    fault = refusal(assess_stability, asked)
    assert fault.pointer == pointer
    assert words in fault.detail


@pytest.mark.parametrize(
    ("asked", "limit"),
    [
        (linear({"x[i]": "-x[i]"}, {"i": 10**12}), "max_names"),
        (linear({"x[i,j,k]": "-x[i,j,k]"}, {"i": 5000, "j": "i", "k": "i"}), "max_states"),
        (linear({"x": "-sum(i, j, k, x)"}, {"i": 5000, "j": "i", "k": "i"}), "max_model_length"),
        (linear({"x": "-sum(i, j, A[i,j])*x"}, {"i": 5000, "j": "i"}, {"A": 1}), "max_names"),
    ],
)
def test_an_expansion_past_a_limit_is_refused_before_it_is_built(asked, limit):
    with pytest.raises(stochstab.InvalidProblemError, match=limit):
        find_equilibria(asked)


def _patches(count, speed):
    """Return people who move between all patches at once, and the matrix of their equations."""
    moves = speed * np.random.default_rng(1).uniform(0, 1, (count, count))
    equations = {"x[i]": "sum(j, M[j,i]*x[j] - M[i,j]*x[i]) - (i == 1)*x[i]"}
    matrix = moves.T - np.diag(moves.sum(axis=1) + np.eye(count)[0])
    model = {"indices": {"i": count, "j": "i"}, "equations": equations, "parameters": {"M": moves.tolist()}}
    return {"model": model, "initial": {"x": 0, "x[2]": 1000}, "t_end": 50, "paths": 1}, matrix


@pytest.mark.slow
def test_the_implicit_scheme_takes_a_dense_stiff_jacobian():
    request, matrix = _patches(45, 1e3)
    result = run_simulation(request | {"scheme": "implicit_splitting"})
    expected = expm(50 * matrix)[:, 1] * 1000
    assert [result.mean[x][-1] for x in result.states] == pytest.approx(expected, rel=0.01)
    assert result.warnings == []


@pytest.mark.slow
def test_a_large_model_takes_no_more_than_there_is():
    equations = {"S[i]": "1 - 5*i*(S[i] > 0)", "V": "sum(i, 5*i*(S[i] > 0))"}
    request = {"model": {"indices": {"i": 70}, "equations": equations}, "initial": {"S": 10, "V": 0}}
    result = run_simulation(
        request | {"t_end": 7, "dt": 0.7, "accuracy": 0.5, "paths": 1, "scheme": "splitting"}
    )
    ends = np.array([result.mean[x] for x in result.states])
    assert ends.min() == 0
    assert ends.sum(axis=0) == pytest.approx(700 + 70 * np.array(result.times), rel=1e-12)


@pytest.mark.slow
def test_ages_in_patches_have_the_r0_and_the_rate_of_their_kronecker_product():
    rng = np.random.default_rng(2)
    contacts, travel = rng.uniform(0, 3, (15, 15)), rng.uniform(0, 0.1, (10, 10)) + np.eye(10)
    model = {
        "indices": {"a": 15, "b": "a", "p": 10, "r": "p"},
        "equations": {"S[a,p]": "0.01*(1 - S[a,p]) - f[a,p]*S[a,p]", "I[a,p]": "f[a,p]*S[a,p] - 0.2*I[a,p]"},
        "definitions": {"f[a,p]": "0.004*sum(r, M[p,r]*c[a,r])", "c[a,p]": "sum(b, C[a,b]*I[b,p])"},
        "parameters": {"C": contacts, "M": travel},
        "infected": ["I"],
    }
    answer = assess_stability({"model": model, "equilibrium": "disease_free", "noise": {"sigma": {"S": 0.1}}})
    assert answer.r0 == pytest.approx(radius(np.kron(contacts, travel), 0.004, 0.2))
    assert (answer.noise_gain, answer.second_moment_rate) == pytest.approx((0.5, -0.01))
