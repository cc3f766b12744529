"""Imported events, simulated, against values worked out from SBML's specification."""

from math import exp

import pytest

from stochstab import assess_stability, run_simulation
from tests.core.model.sbml.documents import (
    assigned,
    compartment,
    document,
    event,
    imported,
    parameter,
    reaction,
    refusal,
    species,
    starts,
    variable,
)

CLOCK = variable("x", 0, "1")


def settable(**values):
    return [parameter(name, value, False) for name, value in values.items()]


def at_end(*parts, t_end=3, report=()):
    model = imported(*parts).model.model_dump()
    run = run_simulation({"model": model, "t_end": t_end, "paths": 1, "seed": 1, "report": list(report)})
    return {name: values[-1] for name, values in run.mean.items()}


def test_a_dose_is_a_set_time_and_follows_its_parameter():
    result = imported(
        variable("x", 0, "-x"), parameter("when", 2), event("dose", "time >= when", {"x": "x + 1"})
    )
    assert result.model.events["dose"].at == "when"
    run = run_simulation(
        {"model": result.model.model_dump(), "parameters": {"when": 1}, "t_end": 3, "paths": 1}
    )
    assert run.mean["x"][-1] == pytest.approx(exp(-2), rel=1e-3)


def test_a_parameter_that_a_state_switches_stays_a_parameter():
    result = imported(variable("x", 0, "1 - k*x"), settable(k=1), event("brake", "x > 5", {"k": 3}))
    assert result.model.parameters == {"k": 1}
    assert assess_stability({"model": result.model.model_dump()}).mean_square == "stable"


@pytest.mark.parametrize(("early", "value"), [(True, 1), (False, 2.5)])
def test_values_are_those_at_the_trigger_or_at_the_effect(early, value):
    late = event("e", "x > 1", {"y": "x"}, delay=1.5, early=early)
    assert at_end(CLOCK, settable(y=0), late)["y"] == pytest.approx(value)


@pytest.mark.parametrize(("early", "value"), [(True, (2, 1)), (False, (2, 2))])
def test_events_at_one_instant_read_the_trigger_or_each_other(early, value):
    first = event("first", "time > 1", {"a": "b"}, priority=2, early=early)
    second = event("second", "time > 1", {"b": "a"}, priority=1, early=early)
    end = at_end(settable(a=1, b=2), second, first)
    assert (end["a"], end["b"]) == value


@pytest.mark.parametrize(("persistent", "value"), [(True, 7), (False, 0)])
def test_a_trigger_that_lapses_calls_off_an_event_that_is_not_persistent(persistent, value):
    brief = event("e", "x > 1 && x < 1.5", {"y": 7}, delay=1, persistent=persistent)
    assert at_end(CLOCK, settable(y=0), brief)["y"] == value


@pytest.mark.parametrize("trigger", ["x < 1", "true", "time >= 0", "2"])
@pytest.mark.parametrize(("was_true", "value"), [(True, 0), (False, 1)])
def test_a_trigger_that_holds_at_the_start(trigger, was_true, value):
    assert at_end(CLOCK, event("e", trigger, {"x": "x + 1"}, was_true=was_true))["x"] == pytest.approx(
        3 + value
    )


def test_a_model_in_which_only_events_change_anything():
    tick = event("tick", "time - last >= 0.4", {"last": "time", "count": "count + 1"})
    assert at_end(settable(last=0, count=0), tick) == pytest.approx({"last": 2.8, "count": 7})


def test_a_model_whose_events_set_nothing():
    assert at_end(settable(p=3), event("idle", "time > 1", {})) == {"p": 3}


def test_resizing_a_compartment_keeps_its_amounts():
    cell = compartment(size=0.5, constant=False)
    parts = [species(name, initialConcentration=2) for name in ("kept", "given", "decaying")]
    change = event("e", "time >= 1", {"cell": 0.2, "given": 0.2})
    decay = reaction("decay", ["decaying"], [], "decaying*cell")
    end = at_end(cell, parts, decay, change, report=["kept", "given", "decaying"])
    assert [end[name] for name in ("kept", "given", "decaying")] == pytest.approx(
        [5, 0.5, 5 * exp(-3)], rel=2e-3
    )


def test_a_cell_that_grows_and_divides():
    cell = [compartment(constant=False), variable("cell", 1, "1")[1]]
    made = [species("P", initialConcentration=0), reaction("make", [], ["P"], "1")]
    end = at_end(cell, made, event("divide", "cell > 2", {"cell": "cell/2"}), t_end=1.5)
    assert (end["cell"], end["P"]) == pytest.approx((1.5, 1), rel=2e-3)


def test_an_initial_assignment_reads_the_value_before_any_event():
    parts = [
        CLOCK,
        settable(k=2),
        parameter("twice"),
        starts("twice", "2*k"),
        event("e", "x > 1", {"k": "twice + k"}),
    ]
    assert at_end(*parts)["k"] == 6


def test_a_delay_reads_the_past_of_what_an_event_sets():
    parts = [variable("y", 0, "delay(k, 1)"), CLOCK, settable(k=0), event("e", "x > 1", {"k": 1})]
    assert at_end(*parts)["y"] == pytest.approx(1, rel=0.01)


def test_an_event_that_can_make_a_state_negative_widens_the_domain():
    parts = [variable("x", 1, "-x"), event("take", "time > 1", {"x": "x - 1"})]
    assert imported(*parts).model.domain == "real"
    assert imported(parts[0], event("give", "time > 1", {"x": "x + 1"})).model.domain == "nonnegative"


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (event("e", "time > never", {"x": 2}), "'e' uses 'never', which is not defined"),
        (event("e", "time > 1", {"x": 2}, delay=-1), "the event 'e': A delay must be finite"),
        (event("e", "time > 1", {"never": 2}), "'e' sets 'never', which is not defined"),
        (event("e", "time > 1", {"ruled": 2}), "'e' sets 'ruled', which a rule sets"),
    ],
    ids=range(4),
)
def test_a_refusal_names_the_event(part, words):
    assert words in refusal(document(CLOCK, assigned("ruled", "2*x"), part))
