"""Tables, figures and terminal text of outbreaks and passages."""

import csv
import io

import pytest
from rich.console import Console

import stochstab
from stochstab_service.client.report import _REPORTS
from stochstab_service.formats import render
from stochstab_service.formats.figures.counts import draw_outbreak, draw_passage
from tests.core.questions.counts.models import births_and_deaths, sis

ASKED = {
    "constant": ("outbreak", {"model": sis(100)}),
    "seasonal": ("outbreak", {"model": sis(100, "2*(1 + 0.5*cos(2*pi*t))", period=1)}),
    "endemic": ("passage", {"model": sis(30), "initial": {"I": 3}, "times": [5, 1]}),
    "at once": ("passage", {"model": sis(30), "initial": {"I": 0}}),
    "never": ("passage", {"model": births_and_deaths(0), "initial": {"I": 1}, "until": "I > 5"}),
}


def answer(name):
    kind, request = ASKED[name]
    return {"outbreak": stochstab.assess_outbreak, "passage": stochstab.find_passage}[kind](request)


def rows(name):
    return list(
        csv.DictReader(
            io.StringIO(render(ASKED[name][0], answer(name).model_dump_json().encode(), "csv").decode())
        )
    )


@pytest.mark.parametrize("name", ASKED)
def test_each_answer_has_a_picture_and_text(name):
    kind, found, console = ASKED[name][0], answer(name), Console(file=io.StringIO(), width=200)
    assert render(kind, found.model_dump_json().encode(), "png").startswith(b"\x89PNG")
    console.print(*_REPORTS[kind](found.model_dump()))
    assert found.summary in console.file.getvalue()


def test_an_outbreak_has_a_bar_or_a_curve():
    assert rows("constant") == [{"probability.I": "0.5"}]
    assert draw_outbreak(answer("constant").model_dump()).axes[0].patches[0].get_width() == 0.5
    (curve,) = draw_outbreak(answer("seasonal").model_dump()).axes[0].lines
    assert [float(row["probability.I"]) for row in rows("seasonal")] == list(curve.get_ydata())


def test_a_passage_has_its_times_in_order_and_its_laws():
    found = answer("endemic")
    by_time, state = draw_passage(found.model_dump()).axes
    assert list(by_time.lines[0].get_ydata()) == found.by_time[::-1]
    chances = [float(row["value"]) for row in rows("endemic") if row["field"] == "quasi_stationary"]
    assert (sum(chances), chances) == (
        pytest.approx(1),
        pytest.approx(list(state.patches[0].get_data().values)),
    )
