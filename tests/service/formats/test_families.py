"""The entries of an indexed state, in figures and on a terminal."""

import numpy as np
import pytest
from matplotlib.collections import QuadMesh

import stochstab
from stochstab_service.client import show
from stochstab_service.formats import render
from stochstab_service.formats.figures.fluctuations import draw_fluctuations
from stochstab_service.formats.figures.simulation import draw_simulation

MODEL = {
    "indices": {"i": ["$a$", "<b>"], "n": 13},
    "equations": {"x[i]": "i - x[i]", "y[n]": "n - y[n]"},
    "initial": {"x": 0, "y": 0},
}


@pytest.fixture(scope="module")
def result():
    return stochstab.run_simulation(
        {"model": MODEL, "t_end": 3, "dt": 0.01, "paths": 1, "report": ["sum(n, y[n])"]}
    )


def test_few_entries_share_a_panel_and_many_a_heat_map(result):
    panels = {axes.get_ylabel(): axes for axes in draw_simulation(result.model_dump()).axes}
    assert list(panels) == ["x", "y", "mean", "sum(n, y[n])"]
    assert [line.get_ydata().tolist() for line in panels["x"].lines] == [
        result.mean[f"x[{a}]"] for a in MODEL["indices"]["i"]
    ]
    (mesh,) = (c for c in panels["y"].collections if isinstance(c, QuadMesh))
    assert np.array_equal(mesh.get_array(), [result.mean[f"y[{n}]"] for n in range(1, 14)])


def test_labels_stay_text(result):
    svg = render("simulation", result.model_dump_json().encode(), "svg").decode()
    assert "[$a$]" in svg
    assert "<b>" not in svg


def test_spectra_share_a_panel():
    answer = stochstab.estimate_fluctuations(
        {"model": MODEL, "noise": {"proportional": {"x": 0.1, "y": 0.1}}}
    )
    assert [len(axes.lines) for axes in draw_fluctuations(answer.model_dump()).axes] == [2, 13]


def test_a_terminal_gives_the_range_of_many_entries():
    rows = [("x[a]", 1.0, None), ("x[b]", 2.0, None), *((f"y[{n}]", float(n), None) for n in range(1, 14))]
    assert show.summarised(rows) == [*rows[:2], ["y[13 entries]", "1 to 13", None]]
