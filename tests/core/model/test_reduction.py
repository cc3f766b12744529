"""`reduce` and `invaders` give the answers of the model that one would write by hand."""

import numpy as np
import pytest
from scipy.optimize import fsolve

from stochstab import assess_stability, find_equilibria, linearize, run_sweep
from tests.core.support import example, refusal

SIRS = {
    "equations": {"S": "xi*R - beta*S*I/N", "I": "beta*S*I/N - gamma*I", "R": "gamma*I - xi*R"},
    "parameters": {"beta": 0.4, "gamma": 0.1, "xi": 0.02, "N": 1000},
    "infected": ["I"],
    "initial": {"S": 999, "I": 1},
}
CLOSED = {"model": SIRS, "equilibrium": "endemic", "reduce": True, "criteria": []}
STRAINS = {
    "equations": {"S": "m - (b1*I1 + b2*I2 + m)*S", "I1": "(b1*S - d)*I1", "I2": "(b2*S - d)*I2"},
    "parameters": {"m": 0.02, "b1": 0.4, "b2": 0.32, "d": 0.1},
}


def with_model(request, **changes):
    return request | {"model": request["model"] | changes}


def immunity(kernel):
    """SIRS in which immunity lasts for a time drawn from a kernel."""
    equations = {
        "S": "delayed(gamma*I, K) - beta*S*I/N",
        "I": "beta*S*I/N - gamma*I",
        "R": "gamma*I - delayed(gamma*I, K)",
    }
    parameters = {"beta": 0.3, "gamma": 0.2, "w": 30, "N": 1000}
    initial = {"S": 993, "I": 1, "R": 6}
    return with_model(
        CLOSED, equations=equations, parameters=parameters, delays={"K": kernel}, initial=initial
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_service_reduces_as_substitution_does(seed):
    """A random closed network of conversions and catalysed conversions, with weights, a counter and noise."""
    random = np.random.default_rng(seed)
    n = int(random.integers(3, 6))
    mass, start = random.integers(1, 4, n), random.uniform(0.5, 2, n)
    flows = [(i, (i + 1) % n, f"{random.uniform(0.5, 2):.3f}*x{i}") for i in range(n)]
    for _ in range(2):
        i, j, k = random.choice(n, 3, replace=False)
        flows.append((i, j, f"{random.uniform(0.05, 0.2):.3f}*x{i}*x{k}" + "(t - 0.3)" * (seed % 2)))
    equations = {
        f"x{s}": " ".join(f"{'-' if s == i else '+'} {rate}/{mass[s]}" for i, j, rate in flows if s in (i, j))
        for s in range(n)
    }
    removed = int(random.integers(n))
    kept = [s for s in range(n) if s != removed]
    sigma = {f"x{s}": random.uniform(0.1, 0.5) for s in kept}
    noise = {"sigma": sigma, "calculus": "stratonovich" if seed % 3 == 0 else "ito"}
    whole = {
        "equations": equations | {"count": flows[0][2]},
        "initial": {f"x{s}": start[s] for s in range(n)},
    }
    served = assess_stability({"model": whole, "reduce": True, "noise": noise, "criteria": []})

    rest = " - ".join([repr(float(mass @ start)), *(f"{mass[s]}*x{s}" for s in kept)])
    by_hand = {
        "equations": {f"x{s}": equations[f"x{s}"] for s in kept},
        "definitions": {f"x{removed}": f"({rest})/{mass[removed]}"},
    }
    near = {"near": {f"x{s}": 1.05 * served.equilibrium.state[f"x{s}"] for s in kept}}
    expected = assess_stability({"model": by_hand, "equilibrium": near, "noise": noise, "criteria": []})
    assert served.states == expected.states
    assert mass @ [served.equilibrium.state[f"x{s}"] for s in range(n)] == pytest.approx(mass @ start)
    assert served.mean_square == expected.mean_square != "marginal"
    assert served.noise_gain == pytest.approx(expected.noise_gain, rel=1e-8)
    assert served.critical_sigma == pytest.approx(expected.critical_sigma, rel=1e-6)
    assert served.drift.rightmost_root.re == pytest.approx(expected.drift.rightmost_root.re, rel=1e-8)


def test_the_gain_depends_on_which_state_takes_up_the_noise():
    request = CLOSED | {"noise": {"sigma": {"I": 0.05}}}
    last, first = assess_stability(request), assess_stability(request | {"reduce": ["S"]})
    assert last.reduction.model_dump() == {
        "references": [],
        "eliminated": ["R"],
        "ignored": [],
        "totals": [{"weights": {"S": 1, "I": 1, "R": 1}, "value": 1000, "in_transit": 0}],
    }
    assert (last.states, first.states) == (["S", "I"], ["I", "R"])
    # In (I, R) the drift is [[−a, −a], [γ, −ξ]] with a = 0.05, whose ∫ X₁₁² dt is (det + ξ²)/(2·trace·det).
    assert first.noise_gain == pytest.approx(0.05**2 * (0.006 + 0.02**2) / (2 * 0.07 * 0.006))
    assert last.noise_gain != pytest.approx(first.noise_gain, rel=0.1)
    assert last.equilibrium.state == pytest.approx({"S": 250, "I": 125, "R": 625})


@pytest.mark.parametrize(
    ("kernel", "transform"),
    [
        ({"kind": "discrete", "lag": "w"}, lambda s: np.exp(-30 * s)),
        ({"kind": "gamma", "shape": 3, "mean": "w"}, lambda s: (1 + 10 * s) ** -3),
        (
            {"kind": "mixture", "lags": [20, 40], "weights": [0.5, 0.5]},
            lambda s: (np.exp(-20 * s) + np.exp(-40 * s)) / 2,
        ),
    ],
)
def test_a_total_includes_what_is_in_transit(kernel, transform):
    infected = 1000 / 3 / (1 + 0.2 * 30)
    answer, plain = assess_stability(immunity(kernel)), assess_stability(immunity(kernel) | {"reduce": False})
    for found in (answer, plain):
        assert found.equilibrium.state == pytest.approx({"S": 2000 / 3, "I": infected, "R": 6 * infected})
        assert found.r0 == pytest.approx(1.5)
        for total in found.totals:
            held = sum(weight * found.equilibrium.state[name] for name, weight in total.weights.items())
            assert held + total.in_transit == pytest.approx(total.value, abs=1e-9)
        assert len(found.totals) == 2
    assert (answer.mean_square, plain.mean_square) == ("stable", "marginal")
    s, force = complex(answer.drift.rightmost_root.re, answer.drift.rightmost_root.im), 0.3 * infected / 1000
    assert abs(s * (s + force) + force * 0.2 * (1 - transform(s))) < 1e-12 < abs(s)


def test_a_sweep_over_the_lag_moves_the_total_in_transit():
    request = immunity({"kind": "discrete", "lag": "w"}) | {"noise": {"sigma": {"I": 0.02}}}
    lags = [5, 20, 30]
    swept = run_sweep(request | {"axes": [{"target": "parameters.w", "values": lags}]})
    assert swept.noise_gain == pytest.approx(
        [assess_stability(request | {"parameters": {"w": w}}).noise_gain for w in lags]
    )


def test_a_state_that_is_read_through_its_own_delay_is_held_at_its_total():
    """With a fixed infectious period T, I is what was infected in the last T."""
    equations = {"S": "0.05*R - new", "I": "new - new(t - T)", "R": "new(t - T) - 0.05*R"}
    initial = {"S": 500, "I": 10, "R": 490}
    request = with_model(
        CLOSED, equations=equations, definitions={"new": "0.4*S*I/1000"}, parameters={"T": 5}, initial=initial
    )
    answer = assess_stability(request)
    assert answer.equilibrium.state == pytest.approx({"S": 500, "I": 100, "R": 400})

    def characteristic(parts):
        s = complex(*parts)
        infectious = (1 - np.exp(-5 * s)) / s
        value = 1 - 0.2 * infectious + 0.04 * (infectious + np.exp(-5 * s) / (s + 0.05))
        return value.real, value.imag

    root = answer.drift.rightmost_root
    assert [root.re, root.im] == pytest.approx(fsolve(characteristic, [-0.03, 0.1], xtol=1e-12))
    assert (answer.mean_square, answer.critical_sigma["I"]) == ("stable", None)


def test_new_infections_leave_the_disease_free_state_in_the_domain():
    request = with_model(immunity({"kind": "discrete", "lag": "w"}), initial={"S": 999, "I": 1})
    for reduce in (True, False):
        answer = assess_stability(request | {"equilibrium": "disease_free", "reduce": reduce})
        assert answer.equilibrium.state == pytest.approx({"S": 1000, "I": 0, "R": 0})
        assert answer.mean_square == "unstable"


def test_a_state_that_never_changes_is_a_total():
    model = {"equations": {"x": "k*(2 - x)", "k": "0"}, "initial": {"x": 0, "k": 3}}
    assert linearize({"model": model, "reduce": True}).A == [[-3]]


def test_near_keeps_to_the_totals_and_supplies_them_when_there_is_no_initial():
    near = {"near": {"S": 250, "I": 100, "R": 500}}
    assert assess_stability(CLOSED | {"equilibrium": near}).equilibrium.state["I"] == pytest.approx(125)
    unplaced = with_model(CLOSED, initial={}) | {"equilibrium": near}
    assert assess_stability(unplaced).equilibrium.state["I"] == pytest.approx(100)


def test_a_counter_is_left_out_only_on_request():
    equations = {"S": "m - b*S*I - m*S", "I": "b*S*I - 0.12*I", "cases": "b*S*I", "cost": "3*cases"}
    model = {"equations": equations, "parameters": {"m": 0.02, "b": 0.4}, "infected": ["I"]}
    request = {"model": model, "equilibrium": "endemic"}
    assert '"reduce": true' in refusal(assess_stability, request).detail
    assert '"reduce": true' in " ".join(find_equilibria(request).warnings)
    answer = assess_stability(request | {"reduce": True})
    assert answer.equilibrium.state == pytest.approx({"S": 0.3, "I": 0.02 * 0.7 / 0.12})
    assert answer.mean_square == "stable"


def test_invaders_are_judged_on_a_continuum():
    model = SIRS | {"parameters": SIRS["parameters"] | {"xi": 0}, "initial": {"S": 200, "R": 800}}
    request = {"model": model, "invaders": "infected", "noise": {"sigma": {"I": 0.1, "S": 9}}}
    answer = assess_stability(request)
    assert (answer.states, answer.mean_square) == (["I"], "stable")
    assert answer.noise_gain == pytest.approx(0.01 / (2 * 0.02))
    swept = run_sweep(request | {"axes": [{"target": "parameters.beta", "values": [0.3, 0.47, 0.48, 0.6]}]})
    assert swept.holds["exact"] == [True, True, False, False]


def test_an_outbreak_with_deaths_starts_from_the_end_of_a_line_of_equilibria():
    equations = {"S": "-0.5*S*I", "I": "0.5*S*I - 0.11*I", "R": "0.1*I", "D": "0.01*I"}
    model = {"equations": equations, "infected": ["I"], "initial": {"S": 0.99, "I": 0.01}}
    answer = assess_stability({"model": model, "invaders": "infected"})
    assert (answer.mean_square, answer.r0) == ("unstable", pytest.approx(0.5 / 0.11))
    assert answer.equilibrium.state == pytest.approx({"S": 1, "I": 0, "R": 0, "D": 0})


def test_a_fixed_latent_period_keeps_its_r0():
    equations = {
        "S": "0.05*R - new",
        "E": "new - new(t - 3)",
        "I": "new(t - 3) - 0.2*I",
        "R": "0.2*I - 0.05*R",
    }
    request = with_model(
        CLOSED, equations=equations, definitions={"new": "0.5*S*I/1000"}, infected=["E", "I"]
    )
    answer = assess_stability(request)
    assert (answer.mean_square, answer.r0) == ("stable", pytest.approx(2.5))


def test_a_closed_form_is_not_tried_on_the_invaders_alone():
    answer = assess_stability(example("sir_delay", "Example 2", invaders="infected"))
    assert answer.mean_square == "stable"
    assert "closed_form" not in answer.criteria


def test_a_second_strain_invades_by_its_own_block():
    request = {"model": STRAINS, "equilibrium": {"near": {"I1": 0.15}}, "invaders": ["I2"]}
    assert linearize(request).A[0] == pytest.approx([0.32 * 0.25 - 0.1])
    assert [item.drift_stable for item in find_equilibria(request).equilibria] == [True, False]


@pytest.mark.parametrize(
    ("request_", "pointer", "words"),
    [
        (CLOSED | {"noise": {"sigma": [0.1, 0.1, 0.1]}}, "/noise", "S + I + R"),
        (CLOSED | {"noise": {"sigma": {"S": 0.1}}, "reduce": ["S"]}, "/reduce/0", "noise of its own"),
        (CLOSED | {"reduce": ["S", "R"]}, "/reduce/1", "no conserved total is left"),
        (CLOSED | {"reduce": ["s"]}, "/reduce/0", "Did you mean 'S'?"),
        (CLOSED | {"reduce": "yes"}, "/reduce", "boolean"),
        (with_model(CLOSED, initial={}), "/model/initial", "`initial`"),
        (CLOSED | {"invaders": "infected"}, "/invaders", "'I' is not 0"),
        (CLOSED | {"invaders": ["R"]}, "/invaders", "moves 'R' off 0"),
        ({"model": STRAINS, "invaders": "infected"}, "/invaders", "no `infected`"),
        (
            {"model": STRAINS, "invaders": ["I2"], "noise": {"channels": [{"coefficients": {"I2": "S"}}]}},
            "/invaders",
            "/noise/channels/0",
        ),
        ({"model": SIRS | {"initial": {}}, "invaders": "infected"}, "/equilibrium", "`initial`"),
    ],
)
def test_refusals(request_, pointer, words):
    fault = refusal(assess_stability, request_)
    assert fault.pointer == pointer
    assert words in fault.detail


def test_an_axis_that_breaks_a_total_is_refused():
    equations = SIRS["equations"] | {"I": "beta*S*I/N - gamma*I - alpha*I"}
    request = with_model(CLOSED, equations=equations) | {"parameters": {"alpha": 0}}
    fault = refusal(run_sweep, request | {"axes": [{"target": "parameters.alpha", "values": [0, 0.1]}]})
    assert fault.pointer == "/axes/0/target"
