from math import acos, pi

import numpy as np
import pytest

from stochstab.errors import LimitExceededError
from stochstab.proofs.period import Periodicity
from stochstab.proofs.pieces import pulse_centres, switching_times
from tests.core.proofs.graphs import graph

VALUES = np.array([0.0, 2.0, 3.0])
HALF = acos(1 - 1e-6) / (2 * pi)


@pytest.mark.parametrize(
    ("text", "t_end", "expected"),
    [
        ("(t - 5)^2 < 1e-12", 1e5, [5 - 1e-6, 5 + 1e-6]),
        ("cos(2*pi*(t - 0.3)) > 1 - 1e-6", 2, [0.3 - HALF, 0.3 + HALF, 1.3 - HALF, 1.3 + HALF]),
        ("t - floor(t) < 1e-7", 1.5, [1e-7, 1, 1 + 1e-7]),
        ("max(0, 1 - 1e6*abs(t - b))", 1e3, [2 - 1e-6, 2, 2 + 1e-6]),
        (
            "floor(2.5*sin(t))",
            pi - 0.1,
            [np.arcsin(0.4), np.arcsin(0.8), pi - np.arcsin(0.8), pi - np.arcsin(0.4)],
        ),
        ("tan(t) > 1", 4, [pi / 4, pi / 2, 5 * pi / 4]),
        ("exp(-((t - 777)*100)^2) > exp(-1)", 1e6, [776.99, 777.01]),
        ("exp(2*t) - exp(t) > 2 + 1e-300*t", 300, [np.log(2)]),
        ("sqrt(1e-6 - (t - 5)^2) > 0", 1e3, [4.999, 5.001]),
        ("a*sin(t) > 0", 10, []),
        ("sin(t)^2 + cos(t)^2 > 0.5", 10, []),
    ],
)
def test_every_switch_is_found(text, t_end, expected):
    assert switching_times([graph(text)], VALUES, t_end) == pytest.approx(expected, abs=1e-9)


def test_too_many_switches_are_refused():
    with pytest.raises(LimitExceededError):
        switching_times([graph("floor(t)")], VALUES, 1e9)


@pytest.mark.parametrize("text", ["2^(-(1e6*(t - c))^2)", "x/(1 + (1e6*(t - c))^2)", "exp(-1e6*abs(t - c))"])
def test_every_pulse_has_its_centre(text):
    assert pulse_centres([graph(text)], VALUES, 1e3) == pytest.approx([3])


def repeats(text, period):
    return Periodicity([graph(text)]).holds(VALUES[None], np.array([period]))[0]


@pytest.mark.parametrize(
    ("text", "period"),
    [
        ("sin(t)^2*x", pi),
        ("sin(t)*cos(t) + abs(cos(t)) + tan(t)", pi),
        ("sin(x - t)", 6.283185),
        ("sign(sin(2*pi*(t - 35)/365))", 365),
        ("t - 7*floor(t/7) >= 5", 14),
        ("t - floor(3*t)/3", 0.3333333),
        ("(-1)^floor(t)", 2),
        ("exp(sin(t)) + exp(-sin(t))", pi),
        ("x*t - x*floor(t)", 1),
        ("sin(max(t, 0))*(t >= 0) + a*t", 2 * pi),
    ],
)
def test_periods_are_proved(text, period):
    assert repeats(text, period)


@pytest.mark.parametrize(
    ("text", "period"),
    [
        ("sin(t)*x", pi),
        ("sin(t)^3", pi),
        ("max(0, sin(t))", pi),
        ("sin(t)", 6.2831),
        ("sin(t) + (t > 1e30)", 2 * pi),
        ("sin(t) + 1e-20*t", 2 * pi),
        ("sin(t + 1e-20*t^2)", 2 * pi),
        ("1.0000001*t - floor(t)", 1),
        ("(-1)^floor(t)", 1),
        ("sin(x*t)", 2 * pi),
    ],
)
def test_near_periods_are_not(text, period):
    assert not repeats(text, period)
