"""Every route that a refusal names takes the request."""

import re

import pytest

from stochstab import InvalidProblemError, assess_stability, estimate_fluctuations
from stochstab.questions import QUESTIONS
from stochstab.schema.validation import validate

SIR = {
    "reactions": {
        "birth": {"rate": "10", "change": {"S": 1}},
        "death": {"rate": "0.01*S", "change": {"S": -1}},
        "infection": {"rate": "b*S*I", "change": {"S": -1, "I": 1}},
        "recovery": {"rate": "0.2*I", "change": {"I": -1}},
    },
    "parameters": {"b": 1e-4},
    "infected": ["I"],
    "initial": {"S": 1000, "I": 1},
}
HEALTHY = {"model": SIR, "equilibrium": "disease_free"}
ENDEMIC = {"model": SIR, "equilibrium": "endemic", "parameters": {"b": 1e-3}}
SEASONAL = SIR | {
    "reactions": SIR["reactions"]
    | {"infection": {"rate": "b*(1 + cos(t))*S*I", "change": {"S": -1, "I": 1}}},
    "period": "2*pi",
}
REGIMES = {"calm": {"to": {"busy": 1}}, "busy": {"parameters": {"b": 2e-4}, "to": {"calm": 1}}}
ON_S, DEMOGRAPHIC = {"noise": {"proportional": {"S": 0.01}}}, {"noise": {"demographic": {}}}
KINKED = {"equations": {"x": "-x - abs(x)/2"}, "domain": "real", "initial": {"x": 1}}
CASES = [
    (HEALTHY | ON_S, "noise_does_not_vanish"),
    (HEALTHY | ON_S | {"invaders": "infected"}, "noise_does_not_vanish"),
    (HEALTHY | ON_S | {"regimes": REGIMES}, "noise_does_not_vanish"),
    (HEALTHY | ON_S | {"model": SEASONAL}, "noise_does_not_vanish"),
    (ENDEMIC | ON_S, "noise_does_not_vanish"),
    ({"model": SIR | {"infected": []}, "equilibrium": {"near": {"I": 0}}} | ON_S, "noise_does_not_vanish"),
    (HEALTHY | DEMOGRAPHIC, "demographic_noise_at_zero"),
    (HEALTHY | DEMOGRAPHIC | {"invaders": "infected"}, "demographic_noise_at_zero"),
    (HEALTHY | DEMOGRAPHIC | {"model": SEASONAL}, "demographic_noise_at_zero"),
    ({"model": KINKED}, "no_derivative"),
]


def start(route, request):
    """Answer a request, or split its job, which is where a job is refused."""
    (question,) = (q for q in QUESTIONS.values() if q.route.endswith(route))
    return question.job.split(validate(question.job.request, request))


def refused(ask, request):
    with pytest.raises(InvalidProblemError) as caught:
        ask(request)
    return caught.value


@pytest.mark.parametrize(("request_", "code"), CASES)
def test_the_routes_that_are_named_take_it(request_, code):
    error = refused(assess_stability, request_)
    assert (error.code, "kink" in str(error)) == (code, code == "no_derivative")
    routes, plain = re.findall(r"/v1/(\w+)", str(error)), request_ | {"invaders": None}
    assert "simulations" in routes
    if "fluctuations" in routes:
        assert estimate_fluctuations(plain).bounded
    if "/v1/exponents with `invaders`" in str(error):
        assert start("exponents", request_ | {"invaders": "infected", "equilibrium": "disease_free"}).chunks
    elif "exponents" in routes:
        assert start("exponents", plain | {"equilibrium": None, "initial": {}}).chunks


@pytest.mark.parametrize(("request_", "code"), [CASES[k] for k in (0, 2, 4, 6, 7, 9)])
def test_exponents_are_refused_in_their_own_words(request_, code):
    error = refused(lambda request: start("exponents", request), request_)
    assert error.code == code
    assert not re.search("/v1/exponents|[Ss]tability", str(error))
