"""Diffusions of small counts: when they are warned of, and that the advice is right."""

import numpy as np
import pytest

from tests.core.questions.simulation.runs import chosen, own, simulate, warning, wiener

WORDS = "pushes them against a root"
DEMOGRAPHIC = {"demographic": {}}
GENE = {
    "on": {"rate": "Off", "change": {"Off": -1, "On": 1}},
    "off": {"rate": "3*On", "change": {"Off": 1, "On": -1}},
    "made": {"rate": "40*On", "change": {"M": 1}},
    "lost": {"rate": "M/2", "change": {"M": -1}},
}


def network(reactions, initial, t_end, paths=256, **fields):
    return chosen({}, initial, t_end, paths, "nonnegative", model={"reactions": reactions}, **fields)


@pytest.mark.parametrize("steps", [{"dt": 0.01}, {"dt": 0.01, "scheme": "splitting"}])
def test_small_counts_under_demographic_noise_are_warned_of(steps):
    result = simulate(network(GENE, {"Off": 1, "On": 0, "M": 0}, 5, noise=DEMOGRAPHIC, **steps))
    assert "Off, On, M" in warning(result, WORDS)


def test_the_poisson_channels_that_it_advises_give_the_exact_moments():
    """The telegraph model's stationary mean is 20, and its Fano factor 1 + 40·3/(4·4.5)."""
    channels = [{"kind": "poisson", "rate": r["rate"], "coefficients": r["change"]} for r in GENE.values()]
    result = simulate(network(GENE, {"Off": 1, "On": 0, "M": 0}, 20, 4096, noise={"channels": channels}))
    assert result.mean["M"][-1] == pytest.approx(20, abs=4 * 12.4 / 64)
    assert result.std["M"][-1] == pytest.approx(np.sqrt(20 * (1 + 120 / 18)), rel=0.05)
    assert warning(result, WORDS) is None


def test_additive_noise_beside_a_root_is_warned_of():
    request = own({"x": "1 - x"}) | {"initial": {"x": 1}, "t_end": 5, "dt": 0.01, "paths": 256}
    assert warning(simulate(request | {"noise": wiener({"x": "sqrt(x)"}, {"x": 0.5})}), WORDS)
    assert warning(simulate(request | {"noise": wiener({"x": "sqrt(x)"})}), WORDS) is None


@pytest.mark.parametrize(
    ("initial", "noise"),
    [(0, DEMOGRAPHIC), (1e6, DEMOGRAPHIC | {"proportional": {"M": 1}})],
    ids=["from nothing", "widely spread"],
)
def test_large_counts_are_not(initial, noise):
    reactions = {"made": {"rate": "1e6", "change": {"M": 1}}, "lost": {"rate": "M", "change": {"M": -1}}}
    result = simulate(network(reactions, {"M": initial}, 5, noise=noise, dt=0.005))
    assert warning(result, WORDS) is None


OUTBREAK = {
    "infection": {"rate": "1.5*S*I/1e5", "change": {"S": -1, "I": 1}},
    "recovery": {"rate": "0.1*I", "change": {"I": -1}},
}


@pytest.mark.parametrize(("cases", "size", "is_warned"), [(1, 1, True), (200, 1, False), (200, 0.01, True)])
def test_a_diffusion_from_a_handful_of_cases_is_warned_of(cases, size, is_warned):
    request = network(OUTBREAK, {"S": 1e5, "I": cases}, 150, noise={"demographic": {"size": size}}, dt=0.05)
    assert ("few_individuals" in simulate(request).warning_codes) == is_warned
