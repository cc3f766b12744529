"""The histograms, passages and log axes of a simulation's figure."""

import numpy as np
import pytest

import stochstab
from stochstab_service.formats.figures.simulation import draw_simulation
from tests.service.formats import made_up

REQUEST = {
    "model": {"equations": {"x": "1 - x", "y": "-3*y"}},
    "noise": {"proportional": [0.4, 0.4]},
    "initial": {"x": 2, "y": 1},
    "passages": {"low": "x < 0.7", "$high$": "x > 2.2"},
    **{"t_end": 5, "dt": 0.01, "paths": 500, "seed": 1, "keep_paths": 5},
}


@pytest.fixture(scope="module")
def result():
    return stochstab.run_simulation(REQUEST).model_dump()


def test_a_histogram_stands_beside_its_state_on_the_same_scale(result):
    panel = draw_simulation(result).axes[0]
    (side,) = panel.child_axes
    counts, edges, _ = side.patches[0].get_data()
    histogram = result["final"]["histograms"]["x"]
    assert (counts.tolist(), edges.tolist()) == (histogram["counts"], histogram["edges"])
    assert side.get_ylim() == panel.get_ylim()
    assert not draw_simulation(result | {"paths": 50}).axes[0].child_axes


def test_only_the_state_that_dies_out_has_a_log_axis(result):
    x, y, _ = draw_simulation(result).axes
    assert (x.get_yscale(), y.get_yscale()) == ("linear", "log")
    assert y.get_ylim()[0] < np.exp(-15) < 1 < y.get_ylim()[1]


def test_each_passage_has_a_curve(result):
    curves = {line.get_label(): line.get_ydata().tolist() for line in draw_simulation(result).axes[2].lines}
    for name, passage in result["passages"].items():
        assert curves[f"passed: {name}"] == passage["over_time"]


def test_a_result_stored_without_these_fields_is_drawn_without_them():
    stored = {k: v for k, v in made_up.simulation(paths=500).items() if k not in ("final", "passages")}
    assert [len(panel.child_axes) for panel in draw_simulation(stored).axes] == [0, 0, 0]


def test_the_first_path_has_its_events_marked_in_each_panel():
    events = {"$dose$": {"at": [1, 2.5], "set": {"y": "y + 1"}}, "never": {"when": "y > 9", "stop": True}}
    result = stochstab.run_simulation(REQUEST | {"model": REQUEST["model"] | {"events": events}}).model_dump()
    for panel in draw_simulation(result).axes[:2]:
        marks = {line.get_label(): list(line.get_xdata()) for line in panel.lines}
        assert {k: v for k, v in marks.items() if "event" in k} == {"event: $dose$ (first path)": [1, 2.5]}
