import csv
import io
import itertools

import numpy as np
import pytest

from stochstab_service.formats import render
from stochstab_service.formats.tables import to_csv
from tests.service.formats import made_up


def table(kind, result):
    text = render(kind, made_up.encode(result), "csv").decode()
    header, *rows = csv.reader(io.StringIO(text, newline=""), strict=True)
    words = {"": None, "true": True, "false": False}
    columns = [
        [words[cell] if cell in words else float(cell) for cell in column]
        for column in zip(*rows, strict=True)
    ]
    return dict(zip(header, columns, strict=True))


def test_a_sweep_has_a_row_a_cell_in_the_order_of_the_request():
    axes = [0.9, 0.1, 1 / 3], [0.2, 1e-300], [0.0, -0.7, 0.0, 2.5]
    result = made_up.sweep(*axes, exists=lambda x, y, z: z < 2)
    columns = table("sweep", result)

    assert list(columns) == [*made_up.TARGETS, "exists", "noise_gain", "holds.exact", "holds.neutral"]
    expected = []
    for x, y, z in itertools.product(*axes):
        gain = x**2 + y**2 + z**2
        expected.append(
            (x, y, z, *((True, gain, gain < 1, gain < 0.5) if z < 2 else (False, None, None, None)))
        )
    assert list(zip(*columns.values(), strict=True)) == expected


def test_a_large_sweep_loses_no_row_and_no_digit():
    result = made_up.sweep(np.geomspace(1e-9, 1e9, 211), np.linspace(0, 1, 199))
    assert table("sweep", result)["noise_gain"] == np.ravel(result["noise_gain"]).tolist()


def test_a_simulation_has_a_row_a_time():
    result = made_up.simulation(["S", "β"], keep=1, levels=[0.05], diverge_at=4)
    assert table("simulation", result) == {
        "time": result["times"],
        **{f"{field}.{state}": result[field][state] for field in ("mean", "std") for state in "Sβ"},
        **{f"quantiles.0.05.{state}": result["quantiles"]["0.05"][state] for state in "Sβ"},
        "mean_square_deviation": result["mean_square_deviation"],
        "mean_square_deviation_error": result["mean_square_deviation_error"],
        **{f"sample_paths.{state}.0": result["sample_paths"][state][0] for state in "Sβ"},
    }


def test_a_passage_has_a_column():
    result = made_up.simulation(points=3) | {"passages": {"=gone": {"over_time": [0, 0.25, 0.5]}}}
    assert table("simulation", result)["passages.=gone.over_time"] == [0, 0.25, 0.5]


def test_columns_about_the_equilibrium_stay_when_there_is_none():
    assert table("simulation", made_up.simulation(points=3, rest=None))["mean_square_deviation"] == [None] * 3


def test_an_exponent_has_its_running_estimate():
    result = made_up.exponent()
    running = result["running"]
    expected = {"time": running["times"]} | {f"running.{f}": running[f] for f in ("exponent", "low", "high")}
    assert table("exponent", result) == expected


@pytest.mark.parametrize("name", ["=1+1", "@SUM(A1)", '",=1', "a\r\n=1", "null", "],["])
def test_a_name_is_kept_and_never_starts_a_cell(name):
    columns = table("simulation", made_up.simulation([name]))
    assert f"mean.{name}" in columns
    assert all(heading[0].isalpha() for heading in columns)


def test_text_cells_read_back_and_are_no_formulas():
    columns = [("name", [None, 'a,"b"\nnull],[', "=1+1"]), ("value", [-0.1, None, True])]
    rows = list(csv.reader(io.StringIO(b"".join(to_csv(iter(columns))).decode(), newline="")))
    assert rows == [["name", "value"], ["", "-0.1"], ['a,"b"\nnull],[', ""], ["'=1+1", "true"]]
