"""Tables and samples: each row against its own verdict, and the summaries against SciPy."""

import numpy as np
import pytest
from scipy import stats

from stochstab import InvalidProblemError, assess_stability, run_sweep
from stochstab.equilibria.branches import rule
from stochstab.moments import reproduction

SIS = {
    "model": {
        "equations": {"I": "beta*I*(1 - I) - (g + m)*I"},
        "parameters": {"beta": 0.2, "g": 0.25, "m": 0.05},
        "infected": ["I"],
    },
    "equilibrium": "disease_free",
    "noise": {"sigma": {"I": 0.3}},
}
SEIR = {
    "equations": {"S": "b - beta*S*I - m*S", "E": "beta*S*I - (k + m)*E", "I": "k*E - (g + m)*I"},
    "parameters": {"b": 1, "beta": 0.1, "m": 0.1, "k": 0.5, "g": 0.4},
    "infected": ["E", "I"],
}
CLOSED = {
    "equations": {"S": "-beta*S*I/N + xi*R", "I": "beta*S*I/N - g*I", "R": "g*I - xi*R"},
    "parameters": {"beta": 0.5, "g": 0.2, "xi": 0.05, "N": 100},
    "infected": ["I"],
    "initial": {"S": 90, "I": 10, "R": 0},
}
BACKWARD = {
    "equations": {"I": "beta*I*(1 + c*I)*(1 - I) - I"},
    "parameters": {"beta": 2, "c": 0},
    "infected": ["I"],
}
CUSP = {
    "equations": {"x": "a + b*x - x^3"},
    "parameters": {"a": 0, "b": 1},
    "domain": "real",
    "initial": {"x": 0.2},
}
CHOICES = {
    "label": ({"model": SEIR, "equilibrium": "endemic"}, {"beta": (0.02, 0.2), "g": (0.1, 1), "b": (0.5, 2)}),
    "given": ({"model": SEIR | {"new_infections": {"E": "beta*S*I"}}}, {"beta": (0.02, 0.1)}),
    "reduced": (
        {"model": CLOSED, "equilibrium": "endemic", "reduce": True},
        {"beta": (0.1, 0.6), "g": (0.1, 0.3)},
    ),
    "removed": ({"model": CLOSED, "equilibrium": {"near": {"R": 15}}, "reduce": True}, {"beta": (0.1, 0.6)}),
    "invaders": ({"model": CLOSED, "parameters": {"xi": 0}, "invaders": "infected"}, {"beta": (0.1, 0.6)}),
    "backward": ({"model": BACKWARD, "equilibrium": "endemic"}, {"beta": (0.5, 2), "c": (0, 4)}),
    "near": ({"model": CUSP, "equilibrium": {"near": {"x": 0.5}}}, {"a": (-1, 1), "b": (-1, 2)}),
    "initial": ({"model": CUSP, "equilibrium": "initial"}, {"a": (-0.5, 0.5)}),
}


def uniform(low, high):
    return {"kind": "uniform", "low": low, "high": high}


def sampled(ranges, points):
    return {
        "sample": {f"parameters.{name}": uniform(*ends) for name, ends in ranges.items()},
        "points": points,
        "seed": 3,
    }


@pytest.mark.parametrize("points", [40, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.slow
def test_each_row_is_answered_as_it_would_be_alone(name, points, monkeypatch):
    problem, ranges = CHOICES[name]
    state = next(iter(problem["model"]["equations"])) if "infected" not in problem["model"] else "I"
    problem = problem | {"noise": {"sigma": {state: 0.2}}, "criteria": []}
    quantities = [f"state.{state}", "second_moment_rate", *["r0"] * (state == "I")]
    searches = []
    for module, function in ((rule, "choose_equilibrium"), (reproduction, "reproduction_number_in")):
        real = getattr(module, function)
        monkeypatch.setattr(module, function, lambda setup, real=real: searches.append(1) or real(setup))
    result = run_sweep(problem | {"axes": [sampled(ranges, points)], "quantities": quantities})
    assert len(searches) < 30 or name == "initial"
    # A verdict with totals is dear, as each row has them found anew.
    for row in range(0, points, points // 8 if problem["model"] is CLOSED else 1):
        values = {key: result.axes[0].table[f"parameters.{key}"][row] for key in ranges}
        try:
            alone = assess_stability(problem | {"parameters": problem.get("parameters", {}) | values})
        except InvalidProblemError:
            assert not result.exists[row]
            continue
        assert result.holds["exact"][row] == (alone.mean_square == "stable")
        expected = [alone.equilibrium.state[state], alone.second_moment_rate, alone.r0]
        assert [result.quantities[q][row] for q in quantities] == pytest.approx(expected[: len(quantities)])


def test_a_row_out_of_range_is_marked():
    table = {"parameters.beta": [0.1, 0.1, 0.28], "noise.half_variance.I": [0.1, -1, 0.1]}
    result = run_sweep(SIS | {"axes": [{"table": table}]})
    assert (result.exists, result.holds["exact"]) == ([True, False, True], [True, None, False])
    assert result.axes[0].table == table
    interval = stats.binomtest(1, 3).proportion_ci(method="wilson")
    assert list(result.share["exact"].model_dump().values()) == pytest.approx([1 / 3, *interval])


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        ({"kind": "normal", "mean": 1, "std": 2}, stats.norm(1, 2)),
        ({"kind": "lognormal", "median": 2, "sigma": 0.5}, stats.lognorm(0.5, scale=2)),
        (uniform(-1, 3), stats.uniform(-1, 4)),
        ({"kind": "loguniform", "low": 0.1, "high": 10}, stats.loguniform(0.1, 10)),
        ({"kind": "exponential", "mean": 3}, stats.expon(scale=3)),
        ({"kind": "gamma", "shape": 2.5, "mean": 5}, stats.gamma(2.5, scale=2)),
    ],
)
def test_a_sample_has_one_draw_in_each_quantile(law, reference):
    axis = run_sweep(SIS | {"axes": [{"sample": {"parameters.beta": law}, "points": 64}]}).axes[0]
    assert sorted((64 * reference.cdf(axis.table["parameters.beta"])).astype(int)) == list(range(64))


def test_a_drawn_seed_is_returned_and_repeats_the_sample():
    axis = {
        "sample": {"parameters.beta": {"kind": "discrete", "values": [5, 1, 2], "weights": [1, 0, 3]}},
        "points": 64,
    }
    first = run_sweep(SIS | {"axes": [axis]})
    assert sorted(first.axes[0].table["parameters.beta"]) == [2] * 48 + [5] * 16
    assert run_sweep(SIS | {"axes": [axis], "seed": first.seed}) == first
    assert run_sweep(SIS | {"axes": [axis | {"seed": first.axes[0].seed}]}).axes == first.axes


def test_prcc_is_the_correlation_of_the_ranks_residuals():
    ranges = {"beta": (0.1, 0.5), "g": (0.1, 0.4), "m": (0, 0.2)}
    result = run_sweep(SIS | {"axes": [sampled(ranges, 100)], "quantities": ["r0", "state.I"]})
    ranks, r0 = (
        stats.rankdata(list(result.axes[0].table.values()), axis=1),
        stats.rankdata(result.quantities["r0"]),
    )
    for k, name in enumerate(ranges):
        others = np.column_stack([np.ones(100), *np.delete(ranks, k, axis=0)])
        residuals = [y - others @ np.linalg.lstsq(others, y)[0] for y in (ranks[k], r0)]
        assert result.prcc["r0"][f"parameters.{name}"] == pytest.approx(np.corrcoef(residuals)[0, 1])
    assert set(result.prcc["state.I"].values()) == {None}


def test_a_table_combines_with_an_axis_of_noise():
    table, sigmas = {"parameters.beta": [0.1, 0.2], "parameters.g": [0.25, 0.65]}, [0.1, 0.5, 0.9]
    axes = [{"target": "noise.sigma.I", "values": sigmas}, {"table": table}]
    result = run_sweep(SIS | {"axes": axes, "quantities": ["second_moment_rate"]})
    assert result.quantities["second_moment_rate"] == pytest.approx(np.square(sigmas)[:, None] - [0.4, 1])
    assert (result.share["exact"].fraction, result.boundaries) == (pytest.approx(5 / 6), None)


def test_a_table_under_seasons_and_regimes():
    axes = [{"table": {"parameters.beta": [0.1, 0.25, 0.5]}}]
    seasonal = SIS["model"] | {
        "equations": {"I": "beta*(1 + cos(2*pi*t))*I*(1 - I) - (g + m)*I"},
        "period": 1,
    }
    result = run_sweep(SIS | {"model": seasonal, "axes": axes, "quantities": ["r0", "second_moment_rate"]})
    assert result.quantities["r0"] == pytest.approx([1 / 3, 5 / 6, 5 / 3], rel=1e-5)
    assert result.quantities["second_moment_rate"] == pytest.approx([-0.31, -0.01, 0.49], rel=1e-3)
    regimes = {"wet": {"to": {"dry": 1}}, "dry": {"parameters": {"g": 0.3}, "to": {"wet": 1}}}
    assert run_sweep(SIS | {"regimes": regimes, "axes": axes}).holds["exact"] == [True, True, False]


@pytest.mark.parametrize(
    ("axis", "words"),
    [
        ({"table": {"parameters.beta": [1, 2], "parameters.g": [1]}}, "/axes/0: .*has 2 values"),
        ({"table": {"parameters.bta": [1]}}, "/axes/0/table/parameters.bta: .*Did you mean 'beta'"),
        ({"table": "draws.csv"}, "stochstab run"),
        ({"sample": {"parameters.beta": uniform(2, 1)}}, "/axes/0/sample/parameters.beta: .*Swap"),
        ({"sample": {"parameters.beta": uniform(1, 2)}, "points": 10**12}, "max_cells"),
    ],
)
def test_a_bad_axis_is_named(axis, words):
    with pytest.raises(InvalidProblemError, match=words):
        run_sweep(SIS | {"axes": [axis]})
