"""Margins, tables and quantities as CSV, as figures and in words."""

import csv
import io
import json

import numpy as np
import pytest
from matplotlib.contour import ContourSet
from rich.console import Console

from stochstab import find_margins, run_sweep
from stochstab_service.client.report import report
from stochstab_service.formats import render
from stochstab_service.formats.pictures import DRAWINGS

SIS = {
    "model": {"equations": {"I": "b*I*(1 - I) - g*I"}, "parameters": {"b": 0.2, "g": 0.3}, "infected": ["I"]},
    "equilibrium": "disease_free",
    "criteria": [],
}
TABLE = {"table": {"parameters.b": [0.1, 0.5, 0.2, 0.7, 0.3], "parameters.g": [0.3, 0.1, 0.6, 0.9, 0.2]}}


def along(target, *values):
    return {"target": target, "values": list(values)}


def as_json(result):
    return json.loads(result.model_dump_json())


def rows_of(kind, result):
    return list(csv.DictReader(io.StringIO(render(kind, result.model_dump_json().encode(), "csv").decode())))


@pytest.fixture(scope="module")
def margins():
    targets = ["noise.proportional.I", "parameters.b", "parameters.g"]
    return find_margins(SIS | {"targets": targets, "noise": {"sigma": [0.1]}})


def test_margins_have_a_row_a_target(margins):
    _, b, g = rows_of("margins", margins)
    assert (b["target"], b["lower.value"], b["upper.cause"]) == ("parameters.b", "", "noise")
    assert [float(g[field]) for field in ("lower.value", "elasticity.r0")] == pytest.approx([0.205, -1])


def test_the_tornado_has_the_tightest_margin_on_top(margins):
    axes = DRAWINGS["margins"](as_json(margins)).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()][:2] == ["g = 0.3", "b = 0.2"]
    assert axes.patches[0].get_x() == pytest.approx(np.log10(0.205 / 0.3))


def test_the_client_ranks_the_elasticities(margins):
    console = Console(file=io.StringIO(), width=100)
    console.print(*report("margins", as_json(margins)))
    words = console.file.getvalue().partition("Elasticity of the noise gain")[2].split()
    assert words[:4] == ["parameters.g", "-3", "parameters.b", "+2"]


def test_a_table_has_a_column_a_target_and_a_quantity():
    rows = rows_of(
        "sweep", run_sweep(SIS | {"axes": [TABLE, along("noise.sigma.I", 0, 1)], "quantities": ["r0"]})
    )
    assert [float(row["quantities.r0"]) for row in rows] == pytest.approx(
        [float(row["parameters.b"]) / float(row["parameters.g"]) for row in rows]
    )
    assert len(rows) == 10


def test_the_drawn_border_and_contour_lie_on_the_threshold():
    axes = [along("parameters.b", 0.1, 0.35, 0.9), along("parameters.g", 0.12, 0.5, 0.6, 1)]
    figure = DRAWINGS["sweep"](as_json(run_sweep(SIS | {"axes": axes, "quantities": ["second_moment_rate"]})))
    (contour,) = figure.findobj(ContourSet)
    for path in (figure.axes[0].patches[-1].get_path(), *contour.get_paths()):
        assert path.vertices[:, 0] == pytest.approx(path.vertices[:, 1])


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ([TABLE], "60.0% stable"),
        ([{"table": {"parameters.b": [0.1]}}], "100.0% stable"),
        ([TABLE, along("noise.sigma.I", 0, 1)], "share of the rows that are stable"),
        ([along("noise.sigma.I", 0, 1), TABLE, along("noise.proportional.I", 0, 1)], "that are not stable"),
        ([along("parameters.b", 0.1, 0.5)], "equilibrium I"),
        (
            [along("parameters.b", 0.1, 0.5), along("parameters.g", 0.2, 1), along("noise.sigma.I", 0, 1)],
            "R₀ = 1",
        ),
    ],
)
def test_each_shape_of_sweep_is_drawn_and_told(axes, words):
    result = run_sweep(SIS | {"axes": axes, "quantities": ["r0", "state.I"]})
    assert words in render("sweep", result.model_dump_json().encode(), "svg").decode()
    console = Console(file=io.StringIO())
    console.print(*report("sweep", as_json(result)))
    assert ("Share of all rows" in console.file.getvalue()) == (result.share is not None)


@pytest.mark.parametrize("scale", [1e303, 1e-303, -1e303])
def test_the_tornado_is_the_same_in_any_units(margins, scale):
    usual, scaled = as_json(margins), as_json(margins)
    for margin in scaled["margins"]:
        margin["value"], margin["searched"] = (
            scale * margin["value"],
            [scale * end for end in margin["searched"]],
        )
    spans = [[bar.get_width() for bar in DRAWINGS["margins"](r).axes[0].patches] for r in (usual, scaled)]
    assert spans[1] == pytest.approx(spans[0])
    assert render("margins", json.dumps(scaled).encode(), "png").startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("value", "searched", "label"), [(1e303, [0, None], "inf"), (-1e303, [None, 0], "-inf")]
)
def test_a_search_that_ran_past_the_largest_number_is_drawn_and_told(margins, value, searched, label):
    result = as_json(margins)
    result["margins"][0] |= {"value": value, "searched": searched, "lower": None, "upper": None}
    assert label in [text.get_text() for text in DRAWINGS["margins"](result).axes[0].texts]
    assert render("margins", json.dumps(result).encode(), "svg")
    console = Console(file=io.StringIO(), width=100)
    console.print(*report("margins", result))
    assert "none to 0" in console.file.getvalue()
