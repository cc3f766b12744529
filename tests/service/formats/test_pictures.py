import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from stochstab_service.formats import render
from stochstab_service.formats.lettering import typeset
from stochstab_service.formats.pictures import DRAWINGS
from stochstab_service.formats.shading import region_look
from tests.service.formats import made_up

SVG = "{http://www.w3.org/2000/svg}"
UNIT = np.linspace(0, 1.2, 25)


def svg(kind, result):
    return render(kind, made_up.encode(result), "svg")


def texts(picture):
    return [element.text for element in ElementTree.fromstring(picture).iter(f"{SVG}text")]


def drawn(kind, result):
    figure = DRAWINGS[kind](result)
    FigureCanvasAgg(figure).draw()
    return figure


def colour_at(figure, x, y):
    pixels = np.asarray(figure.canvas.buffer_rgba())
    column, row = figure.axes[0].transData.transform((x, y))
    return pixels[len(pixels) - 1 - int(row), int(column), :3] / 255


def fill(criterion):
    return pytest.approx(to_rgb(region_look(criterion, False)["facecolor"]), abs=0.01)


@pytest.mark.parametrize("case", made_up.AWKWARD)
@pytest.mark.slow
def test_an_awkward_result_is_drawn_with_its_legend_clear_of_the_data(case):
    kind, make = made_up.AWKWARD[case]
    figure = drawn(kind, make())
    legend = figure.legends[0].get_window_extent()
    assert 0 <= legend.x0 < legend.x1 <= figure.bbox.x1
    assert not any(legend.overlaps(axes.get_tightbbox()) for axes in figure.axes)
    assert figure.axes[-1].get_xlabel()


def test_regions_are_drawn_where_they_hold():
    result = made_up.sweep(UNIT, UNIT, gain=lambda x, y: x**2 + 2 * y**2, exists=lambda x, y: x < 1.1)
    figure = drawn("sweep", result)
    assert colour_at(figure, 0.6, 0.1) == fill("neutral")
    assert colour_at(figure, 0.1, 0.6) == fill("exact")
    assert colour_at(figure, 0.1, 0.9) == pytest.approx([1, 1, 1])
    hatched = [colour_at(figure, 1.15, y).max() for y in np.linspace(0.2, 0.4, 50)]
    assert min(hatched) < 0.9 < max(hatched)
    entries = [text.get_text() for text in figure.legends[0].get_texts()]
    assert entries == ["stable (exact)", "neutral", "not stable", "no such equilibrium"]


def test_the_exact_boundary_is_where_the_gain_is_one_and_no_criterion_passes_it():
    coarse = np.linspace(0, 1.2, 8)
    result = made_up.sweep(coarse, coarse, gain=lambda x, y: x + 1.3 * y, criteria={"neutral": 0.93})
    patches = DRAWINGS["sweep"](result).axes[0].patches
    exact, neutral = (patch.get_path().vertices @ [1, 1.3] for patch in patches if not patch.get_fill())
    assert exact == pytest.approx(1)
    assert 0.7 < neutral.min() < neutral.max() <= 1 + 1e-12


def test_one_axis_marks_the_stable_stretch():
    result = made_up.sweep([2, 0, 0.5, 3], gain=lambda x: x / 1.25, criteria={})
    top, bottom = DRAWINGS["sweep"](result).axes
    assert top.lines[-1].get_xydata().tolist() == [[0, 0], [0.5, 0.4], [2, 1.6], [3, 2.4]]
    (bar,) = bottom.collections[0].get_paths()
    assert bar.get_extents().intervalx == pytest.approx([0, 1.25])


def test_the_order_and_repeats_of_values_do_not_matter():
    shuffled = np.random.default_rng(0).permutation(np.r_[UNIT, UNIT[:3]])
    assert svg("sweep", made_up.sweep(shuffled, UNIT[::-1])) == svg("sweep", made_up.sweep(UNIT, UNIT))


def test_three_axes_give_evenly_spaced_slices():
    figure = DRAWINGS["sweep"](made_up.sweep(UNIT, UNIT, range(7)))
    assert [axes.get_title() for axes in figure.axes] == [f"jump rate of I = {rate}" for rate in (0, 2, 4, 6)]


def test_a_simulation_shows_paths_bands_the_equilibrium_and_a_logarithmic_deviation():
    result = made_up.simulation()
    figure = drawn("simulation", result)
    assert [(axes.get_ylabel(), axes.get_yscale()) for axes in figure.axes] == [
        ("S", "linear"),
        ("I", "linear"),
        ("mean-square deviation", "log"),
    ]
    paths, band = figure.axes[1].collections
    assert [path.vertices[:, 1].tolist() for path in paths.get_paths()] == result["sample_paths"]["I"]
    assert band.get_paths()[0].vertices[:, 1].max() == max(result["quantiles"]["0.95"]["I"])
    lines = {line.get_label(): list(line.get_ydata()) for line in figure.axes[1].lines}
    assert lines == {
        "median": result["quantiles"]["0.5"]["I"],
        "mean": result["mean"]["I"],
        "equilibrium": [2, 2],
    }
    assert figure.axes[1].yaxis.get_offset_text().get_text() == ""


def test_a_stray_path_does_not_flatten_the_others():
    result = made_up.simulation(["x"])
    result["sample_paths"]["x"][0][5] = 1e9
    assert DRAWINGS["simulation"](result).axes[0].get_ylim()[1] < 10


def test_a_diverging_path_does_not_flatten_the_deviation():
    result = made_up.simulation(["x"], points=101) | {"diverged_paths": 1}
    result["mean"]["x"][5], result["mean_square_deviation"][5] = 1e50, 1e100
    state, deviation = DRAWINGS["simulation"](result).axes
    assert state.get_ylim()[1] < 10
    assert deviation.get_ylim()[1] < 1e5


@pytest.mark.parametrize(("value", "shows_zero"), [(-0.3, True), (-30, False)])
def test_an_exponent_is_drawn_against_zero_only_if_that_leaves_it_readable(value, shows_zero):
    bottom, top = DRAWINGS["exponent"](made_up.exponent(value)).axes[0].get_ylim()
    assert bottom < value < top
    assert (top > 0) == shows_zero


def test_a_long_series_keeps_its_spikes():
    result = made_up.simulation(["x"], points=20_001, paths=2, keep=0)
    result["mean"]["x"][12_345] = 2.9
    (mean,) = (line for line in DRAWINGS["simulation"](result).axes[0].lines if line.get_label() == "mean")
    assert len(mean.get_xdata()) < 1500
    assert [result["times"][12_345], 2.9] in mean.get_xydata().tolist()


def test_an_exponent_states_its_verdict():
    assert "−0.3 (−0.35 to −0.25): almost surely stable" in texts(svg("exponent", made_up.exponent()))


def test_a_long_name_that_no_font_has_is_cut_short_only_where_it_must_be_spelled_out():
    name = "\U00030000" * 10
    result = made_up.simulation([name], points=3, rest=None)
    assert name in texts(svg("simulation", result))
    figure = DRAWINGS["simulation"](result)
    typeset(figure, restorable=False)
    assert figure.axes[0].get_ylabel() == "‹30000›‹30000›…‹30000›"


def test_a_name_that_looks_like_a_spelled_out_character_stays_as_it_is():
    names = ["‹FFFFFF›", "‹D800›", "‹0041›", "‹\U00030000›"]
    assert set(names) <= set(texts(svg("simulation", made_up.simulation(names, points=3, rest=None))))


def test_names_stay_plain_text_in_any_script():
    names = ["$x^{$", "<b>&amp;</b>", "β₁", "感染者", "संक्रमित", "مصاب", "a\x00b"]
    result = made_up.simulation(names, points=3, rest=None)
    assert {*names[:-1], "a?b"} <= set(texts(svg("simulation", result)))
    assert imread(io.BytesIO(render("simulation", made_up.encode(result), "png"))).std() > 0.05


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        ("sweep", lambda: made_up.sweep(*[np.linspace(0, 1.2, 1000)] * 2)),
        ("sweep", lambda: made_up.sweep(*[range(300)] * 2, gain=lambda x, y: 1 + np.sin(x * y + 1))),
        ("sweep", lambda: made_up.sweep(range(50_000), gain=lambda x: 1 + np.sin(x * x + 1))),
        ("simulation", lambda: made_up.simulation(points=2001, paths=100, keep=100)),
        pytest.param(
            "simulation",
            lambda: made_up.simulation([f"x{i}" for i in range(64)], 101, 50, 50),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["a million cells", "speckled plane", "speckled line", "long paths", "64 states"],
)
@pytest.mark.slow
def test_a_large_result_gives_a_small_svg(kind, make):
    assert len(svg(kind, make())) < 4e6


def test_threads_draw_the_same_bytes_and_leave_matplotlib_as_it_was():
    before = matplotlib.rcParams.copy()
    result = made_up.encode(made_up.sweep(UNIT, UNIT, exists=lambda x, y: x > 0.1))
    with ThreadPoolExecutor(4) as pool:
        pictures = pool.map(lambda form: render("sweep", result, form), ["svg", "png"] * 2)
    assert len(set(pictures)) == 2
    assert dict.__eq__(matplotlib.rcParams, before)


def test_matplotlib_loads_only_to_draw_and_pyplot_never():
    code = """
import sys
from stochstab_service.formats import render
result = sys.stdin.buffer.read()
render("exponent", result, "csv")
print("matplotlib" in sys.modules)
render("exponent", result, "svg")
print("matplotlib.pyplot" in sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", code], input=made_up.encode(made_up.exponent()))
    assert output.split() == [b"False", b"False"]


# Projections of linear RGB onto the colours that each reader sees.
@pytest.mark.parametrize(
    "projection",
    [
        [[0.11238, 0.88762, 0], [0.11238, 0.88762, 0], [0.00401, -0.00401, 1]],
        [[0.29275, 0.70725, 0], [0.29275, 0.70725, 0], [-0.02234, 0.02234, 1]],
    ],
    ids=["protanopia", "deuteranopia"],
)
def test_colour_blind_readers_can_tell_the_regions_apart(projection):
    names = ["exact", "augmented", "delay_independent", "neutral", "closed_form"]
    fills = np.array([to_rgb(region_look(name, False)["facecolor"]) for name in names])
    seen = np.clip(fills**2.2 @ np.transpose(projection), 0, 1) ** (1 / 2.2)
    assert min(np.linalg.norm(one - other) for one, other in combinations(seen, 2)) > 0.15


@pytest.mark.parametrize("size", [1e-320, 1e-300, 1e-279, 1e308])
def test_an_axis_of_any_size_can_be_drawn(size):
    assert "exact" in " ".join(
        texts(svg("sweep", made_up.sweep([size / 2, size], [0, 1], gain=lambda x, y: 2 * y)))
    )
