"""Time, events and history, against values worked out from SBML's specification."""

import json
import random
from math import cos, exp, nan, sin

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from stochstab.expressions.program import Program
from stochstab.expressions.syntax import Source
from stochstab.model.compile import read_expression
from stochstab.model.setup import prepare
from stochstab.schema.problem import Problem
from tests.core.model.sbml.documents import (
    TIME,
    assigned,
    compartment,
    document,
    drift,
    element,
    event,
    function,
    imported,
    math,
    parameter,
    reaction,
    refusal,
    species,
    starts,
    variable,
)

CONSTANTS = (parameter("a", 2), parameter("b", 4), parameter("k", 1, False), parameter("q", 10, False))
READS_K = (*CONSTANTS, *variable("x", 0, "k"))


def values(result, **overrides):
    """Return x′ at t = 0.5, 1.5, …, 5.5."""
    return [drift(result, time=time + 0.5, **overrides)["x"] for time in range(6)]


SCHEDULES = {
    "in time order": (
        [event("e", "time > 4", {"k": 3}), event("f", "2 <= time", {"k": 2})],
        [1, 1, 2, 2, 3, 3],
    ),
    "arithmetic": ([event("e", "(time - a)/b >= 0.25", {"k": 2})], [1, 1, 1, 2, 2, 2]),
    "negative slope": ([event("e", "b - 2*time < 0", {"k": 2})], [1, 1, 2, 2, 2, 2]),
    "a clock": ([assigned("day", "time + 1"), event("e", "day > b", {"k": 2})], [1, 1, 1, 2, 2, 2]),
    "a function": (
        [function("after", "lambda(u, v, u > v + 1)"), event("e", "after(time, a)", {"k": 2})],
        [1, 1, 1, 2, 2, 2],
    ),
    "equality": ([event("e", "time == a", {"k": 2})], [1, 1, 2, 2, 2, 2]),
    "delay": ([event("e", "time >= 1", {"k": 2}, delay="a")], [1, 1, 1, 2, 2, 2]),
    "true before 0": ([event("e", "time >= 0", {"k": 2})], [1] * 6),
    "false before 0": ([event("e", "time >= 0", {"k": 2}, was_true=False)], [2] * 6),
    "just after 0": ([event("e", "time > 0", {"k": 2})], [2] * 6),
    "long past": ([event("e", "time > -a", {"k": 2}, delay=1, was_true=False)], [1, 2, 2, 2, 2, 2]),
    "a window does not switch back": ([event("e", "time >= a && time < b", {"k": 2})], [1, 1, 2, 2, 2, 2]),
    "an empty window": ([event("e", "time >= b && time < a", {"k": 2})], [1] * 6),
    "two windows": ([event("e", "(time >= 1 && time < a) || time > b", {"k": "2*k"})], [1, 2, 2, 2, 4, 4]),
    "overlapping windows": ([event("e", "lt(1, time, b) || time > a", {"k": "2*k"})], [1, 2, 2, 2, 2, 2]),
    "switched off": ([event("e", "time > 1 && a > b", {"k": 2})], [1] * 6),
    "called off": ([event("e", "time > 1 && time < a", {"k": 2}, delay=2, persistent=False)], [1] * 6),
    "persistent": ([event("e", "time > 1 && time < a", {"k": 2}, delay=2)], [1, 1, 1, 2, 2, 2]),
    "read at the trigger": (
        [event("e", "time >= 1", {"k": "q + time"}, delay=2), event("f", "time >= 2", {"q": 20})],
        [1, 1, 1, 11, 11, 11],
    ),
    "read after the delay": (
        [
            event("e", "time >= 1", {"k": "q + time"}, delay=2, early=False),
            event("f", "time >= 2", {"q": 20}),
        ],
        [1, 1, 1, 23, 23, 23],
    ),
    "a swap": (
        [event(key, f"time >= {key[1]}", {"k": "q", "q": "k"}) for key in ("ea", "eb")],
        [1, 1, 10, 10, 1, 1],
    ),
    "through a rule": (
        [
            assigned("sum", "k + q + time"),
            event("f", "time > 1", {"q": 20}),
            event("e", "time > 3", {"k": "sum"}),
        ],
        [1, 1, 1, 24, 24, 24],
    ),
    "priority": (
        [
            event("e", "time >= a", {"k": "k + 1"}, priority=1, early=False),
            event("f", "time >= 2", {"k": "k*5"}, priority=2, early=False),
        ],
        [1, 1, 6, 6, 6, 6],
    ),
}


@pytest.mark.parametrize("case", SCHEDULES)
def test_a_schedule(case):
    parts, expected = SCHEDULES[case]
    assert values(imported(READS_K, *parts)) == expected


def test_overrides_move_and_reorder_events():
    result = imported(READS_K, event("e", "time >= a", {"k": 2}), event("f", "time >= b", {"k": 3}))
    assert values(result, a=5, b=1) == [1, 3, 3, 3, 3, 2]
    assert values(result, a=-1, k_before=7, k_f=8) == [7, 7, 7, 7, 8, 8]


def test_an_event_that_happens_twice_has_one_value_to_override():
    twice = event("e", "(time >= 1 && time < a) || time >= b", {"k": 2})
    assert values(imported(READS_K, twice, event("f", "time >= 3", {"k": 0})), k_e=7) == [1, 7, 7, 0, 7, 7]


def test_an_override_that_breaks_a_chain_of_readings_is_undefined_and_never_wrong():
    result = imported(READS_K, event("e", "time >= a", {"k": "q"}), event("f", "time >= b", {"q": "k"}))
    assert values(result, a=3) == [1, 1, 1, 10, 10, 10]
    assert values(result, a=5) == pytest.approx([1, 1, 1, 1, 1, nan], nan_ok=True)
    assert "undefined if an override" in " ".join(result.warnings)


def test_initial_assignments_come_before_the_events_at_time_zero():
    result = imported(
        READS_K, starts("x", "k"), starts("k", "3*a"), event("e", "true", {"k": 2}, was_true=False)
    )
    assert (result.model.initial, drift(result)) == ({"x": 6}, {"x": 2})


def test_a_level_2_event_reads_at_its_trigger_and_never_fires_at_the_start():
    def plain(name, trigger, value, delay):
        assignment = element("eventAssignment", math(value), variable="k")
        content = element("trigger", math(trigger)) + element("delay", math(delay))
        return element("event", content + element("listOfEventAssignments", assignment), id=name)

    events = plain("e", "time >= 0", "9", "0"), plain("f", "time > 2 && time < 3", "time", "2")
    assert values(imported(READS_K, events, level=2, version=3)) == [1, 1, 1, 1, 2, 2]


@pytest.mark.parametrize("other", [{"k": 3}, {"q": "k"}])
def test_events_that_nothing_orders_are_reported(other):
    result = imported(READS_K, event("e", "time >= a", {"k": 2}), event("f", "time >= 2", other, early=False))
    assert "no priority orders them" in " ".join(result.warnings)


def test_a_path_under_a_switched_boundary_species():
    result = imported(
        compartment(size=2),
        species("food", initialAmount=2, boundaryCondition=True),
        species("A", initialConcentration=1),
        reaction("r", ["A", "food"], [], "cell*food*A*time"),
        event("feed", "time > 1", {"food": 3}),
    )
    setup = prepare(Problem(model=result.model), takes=("time",))
    rates = Program(setup.model.drift)
    path = solve_ivp(
        lambda t, x: rates(x, setup.parameters, environment=np.array([t, 0])),
        (0, 2),
        [1],
        rtol=1e-9,
        atol=1e-12,
    )
    assert path.y[0, -1] == pytest.approx(exp(-0.5 - 4.5), rel=1e-6)


def test_an_id_t_does_not_hide_the_time():
    rule = f"<apply><plus/><ci>t</ci><ci>exp</ci><apply><exp/>{TIME}</apply></apply>"
    result = imported(parameter("t", 100), variable("exp", 1, "-exp"), variable("x", 0, rule))
    assert drift(result, time=2) == {"exp_": -1, "x": 101 + exp(2)}
    assert "'t' is renamed 't_'." in result.warnings


def test_an_id_t_stays_if_no_equation_reads_the_time():
    result = imported(variable("t", 1, "-t"), assigned("clock", TIME))
    assert result.model.equations == {"t": "-t"}


def test_time_inside_a_function_and_under_at_time():
    result = imported(function("f", "lambda(u, u*cos(time))"), variable("x", 2, "f(x)"))
    setup = prepare(Problem(model=result.model, at_time=3))
    assert setup.model.residual(np.array([2.0]), setup.parameters)[0] == 2 * cos(3)


@pytest.mark.parametrize("rate", ["-delay(x, 1)", "-late(x)", "-delay(twice, 1)/2"])
def test_a_history_is_handed_to_the_user(rate):
    result = imported(
        function("late", "lambda(u, delay(u, 1))"),
        parameter("t", 3),
        parameter("phase"),
        starts("phase", "1 - time"),
        assigned("twice", "2*x"),
        variable("y", 5, "-y"),
        variable("x", None, rate),
        starts("x", "y + t*sin(phase)"),
    )
    history = json.loads(result.warnings[0].partition('"history": ')[2])
    model = prepare(Problem(model=result.model)).model
    past = Program([read_expression(model, Source(history["x"], ""))])
    assert list(history) == ["x"]
    assert past(np.empty(0), np.empty(0), environment=np.array([-0.5, 0]))[0] == 5 + 3 * sin(1.5)
    assert result.model.initial["x"] == 5 + 3 * sin(1)


def test_a_past_that_no_delay_reads_is_not_mentioned():
    result = imported(variable("x", 1, "-x"), starts("x", "1 + time"), variable("y", 1, "delay(y, 1)"))
    assert "history" not in " ".join(result.warnings)


@pytest.mark.parametrize(
    "parts",
    [
        (parameter("k"), starts("k", "1 + time"), variable("x", 1, "-delay(k*x, 1)")),
        (variable("x", 1, "-x"), starts("x", "time"), variable("y", 1, "-y"), starts("y", "delay(x, 1)")),
    ],
    ids=["of a constant", "read by an initial assignment"],
)
def test_any_other_history_is_refused_by_name(parts):
    assert "before time 0" in refusal(document(*parts))


def run_events(events, constants, end):
    """Return k + q at each half-integer time, by stepping through the specification's rules in half steps."""
    now, pending, found = {"k": 1, "q": 10}, [], []
    was = [e["was_true"] for e in events]
    for time in np.arange(0, end, 0.5):
        is_true = [e["test"](time, *(constants.get(x, x) for x in e["times"])) for e in events]
        pending = [(due, i, seen) for due, i, seen in pending if events[i]["persistent"] or is_true[i]]
        pending += [(time + e["delay"], i, dict(now)) for i, e in enumerate(events) if is_true[i] > was[i]]
        for _, i, seen in sorted((p for p in pending if p[0] == time), key=lambda p: p[1]):
            read = seen if events[i]["early"] else now
            now[events[i]["target"]] = sum(read[key] for key in events[i]["reads"]) + i
        was = is_true
        found.append(now["k"] + now["q"])
    return found[1::2]


def test_random_schedules_against_a_stepper_and_under_overrides():
    triggers = {
        "time >= {0}": lambda t, a, b, c: t >= a,
        "time >= {0} && time < {1}": lambda t, a, b, c: a <= t < b,
        "time < {0} || !(time < {1})": lambda t, a, b, c: t < a or t >= b,
        "(time >= {0} && time < {1}) || time >= {2}": lambda t, a, b, c: a <= t < b or t >= c,
    }
    chance, compared = random.Random(0), 0
    for _ in range(30):
        events, parts = [], []
        for i in range(chance.randint(1, 4)):
            text, test = chance.choice(list(triggers.items()))
            options = {key: chance.random() < 0.5 for key in ("was_true", "persistent", "early")}
            options["delay"] = chance.choice([0, 0, 1.5])
            times, target = chance.choices(["a", "b", 0, 3, 6], k=3), chance.choice("kq")
            reads = chance.choice(["", "", "k", "kq"])
            events.append({"test": test, "times": times, "target": target, "reads": reads, **options})
            parts.append(event(f"e{i}", text.format(*times), {target: "+".join([*reads, str(i)])}, **options))
        result = imported(CONSTANTS, variable("x", 0, "k + q"), *parts)
        for constants in ({"a": 2, "b": 4}, {"a": 5, "b": 1}):
            found = np.array([drift(result, time=time + 0.5, **constants)["x"] for time in range(9)])
            defined = np.isfinite(found) | (constants["a"] == 2)
            assert list(found[defined]) == list(np.array(run_events(events, constants, 9))[defined])
            compared += defined.sum()
    assert compared > 450
