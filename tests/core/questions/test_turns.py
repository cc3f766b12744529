"""Pausing by the clock, which must change no number."""

import numpy as np
import pytest

from stochstab.questions import turns
from stochstab.questions.chunked import Paused
from stochstab.questions.sweep import SWEEP
from stochstab.questions.turns import take_turn
from stochstab.schema.validation import validate


@pytest.fixture
def hurried(monkeypatch):
    monkeypatch.setattr(turns, "TURN_SECONDS", 1e-9)


@pytest.mark.usefixtures("hurried")
def test_nested_loops_do_each_round_once_and_report_their_progress():
    done, shares = [], []

    def outer(row, carried, turn):
        base = turn.once(lambda: done.append(row) or {"base": np.array(10 * row)})["base"]

        def inner(column, own, turn):
            done.append((row, column))
            return {"sum": own.get("sum", 0) + base + column}

        return {"sum": carried.get("sum", 0) + turn.fold(2, inner)["sum"]}

    state = None
    while isinstance(outcome := take_turn(lambda turn: turn.fold(3, outer), state), Paused):
        state = outcome.state
        shares.append(outcome.done)
    assert outcome == {"sum": 0 + 1 + 10 + 11 + 20 + 21}
    assert done == [0, (0, 0), (0, 1), 1, (1, 0), (1, 1), 2, (2, 0), (2, 1)]
    assert shares == pytest.approx([1 / 6, 2 / 6, 3 / 6, 4 / 6, 5 / 6])


@pytest.mark.parametrize(("period", "lag"), [({}, 300), ({"period": 1}, 12)], ids=["constant", "periodic"])
def test_a_sweep_with_a_long_lag_pauses_between_its_cells(period, lag, monkeypatch):
    rate = "(3 + 0.1*cos(2*pi*t))" if period else "3"
    model = {"equations": {"x": f"-{rate}*x + b*x(t - {lag})"}, "parameters": {"b": 1}, "domain": "real"}
    axes = [{"target": "parameters.b", "values": [1, 2, 4]}]
    request = {"model": model | period, "axes": axes, "criteria": []}
    plan, shares = SWEEP.split(validate(SWEEP.request, request)), []
    whole = SWEEP.finish(plan)
    assert whole.holds["exact"] == [True, True, False]
    monkeypatch.setattr(turns, "TURN_SECONDS", 1e-9)
    assert SWEEP.finish(plan, shares.append) == whole
    assert shares == sorted(set(shares))
    assert len(shares) > plan.chunks
