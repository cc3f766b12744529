"""A wrong request is told which field is wrong and what would work."""

import pytest

from stochstab.errors import InvalidProblemError
from tests.core.support import at_origin, example, refusal, stability

SIR = example("sir_delay", "Example 2", criteria=[])
OWN = at_origin({"x": "-a*x"}, {"a": 1})


def own(**changes):
    return OWN | {"model": OWN["model"] | changes}


def sir(**parameters):
    return SIR | {"parameters": SIR["parameters"] | parameters}


@pytest.mark.parametrize(
    ("request_", "pointer", "words"),
    [
        ({}, "/model", "required"),
        ({"model": 3}, "/model", "catalogue name"),
        (SIR | {"model": "sirp"}, "/model", "Did you mean 'sairp'?"),
        (SIR | {"nosie": {}}, "/nosie", "Did you mean 'noise'?"),
        (sir(betta=1), "/parameters/betta", "Did you mean 'beta'?"),
        (sir(mu1=0), "/parameters/mu1", "(0, inf)"),
        (sir(beta="0,2"), "/parameters/beta", "decimal comma"),
        (sir(beta=True), "/parameters/beta", "number"),
        (sir(beta=float("nan")), "/parameters/beta", "finite"),
        (sir(**{"a/b": 1}), "/parameters/a~1b", "cannot be a name"),
        (SIR | {"equilibrium": "endemc"}, "/equilibrium", "endemic"),
        (SIR | {"noise": {"sigma": [1, 2]}}, "/noise/sigma", "3 states"),
        (SIR | {"noise": {"sigma": {"s": 1}}}, "/noise/sigma/s", "Did you mean 'S'?"),
        (SIR | {"noise": {"sigma": {"S": 1}, "half_variance": {"S": 1}}}, "/noise/half_variance", "both"),
        (SIR | {"noise": {"half_variance": [1, -1, 1]}}, "/noise/half_variance/1", "greater than or equal"),
        (SIR | {"noise": {"jumps": {"S": {"rate": 1}}}}, "/noise/jumps/S/size", "required"),
        (SIR | {"noise": {"sigma": {"S": 1e200}}}, "/noise", "other units"),
        (
            SIR | {"noise": {"channels": [{"kind": "poisson", "coefficients": {"S": 0}}]}},
            "/noise/channels/0/rate",
            "needs",
        ),
        (SIR | {"delays": {"L": {"kind": "discrete", "lag": 1}}}, "/delays/L", "kernels are: K"),
        (SIR | {"delays": {"K": {"kind": "normal"}}}, "/delays/K/kind", "'gamma'"),
        (SIR | {"delays": {"K": {"kind": "discrete", "lag": "S"}}}, "/delays/K/lag", "depends on a state"),
        (SIR | {"delays": {"K": {"kind": "discrete", "lag": "-h"}}}, "/delays/K", "negative"),
        (SIR | {"delays": {"K": {"kind": "uniform", "low": 2, "high": 1}}}, "/delays/K", "below"),
        (
            SIR | {"delays": {"K": {"kind": "mixture", "lags": [1, 2], "weights": [1, 1]}}},
            "/delays/K",
            "sum to 1",
        ),
        (
            SIR | {"delays": {"K": {"kind": "mixture", "lags": [1, 2], "weights": [1]}}},
            "/delays/K/weights",
            "2 lags",
        ),
        (OWN | {"parameters": {"A": 2}}, "/parameters/A", "Did you mean 'a'?"),
        (own(equations={"dx/dt": "1"}), "/model/equations/dx~1dt", "state itself"),
        (own(equations={"x": "x(t + 1)"}), "/model/equations/x", "negative"),
        (own(definitions={"a": "2"}), "/model/parameters/a", "already a name"),
        (own(infected=["y"]), "/model/infected/0", "not a state"),
        (own(equations={f"x{i}": 0 for i in range(1025)}), "/model/equations", "max_states"),
    ],
)
def test_refusals(request_, pointer, words):
    fault = refusal(stability, request_)
    assert fault.pointer == pointer
    assert words in fault.detail


def test_every_missing_parameter_is_listed_at_once():
    with pytest.raises(InvalidProblemError) as caught:
        stability({"model": "sairp", "parameters": {"beta": 1}})
    assert len(caught.value.faults) == 9


def test_quoted_numbers_and_another_case_give_the_same_answer():
    quoted = SIR | {"model": "SIR_Delay", "parameters": {k: str(v) for k, v in SIR["parameters"].items()}}
    assert stability(quoted) == stability(SIR)


def test_parameters_override_a_model_and_may_be_added_for_a_channel():
    noise = {"channels": [{"coefficients": {"x": "eps*x"}}]}
    assert stability(OWN | {"parameters": {"a": 4, "eps": 2}, "noise": noise}).noise_gain == pytest.approx(
        0.5
    )
