"""Results as CSV.

A column is named by its path in the JSON result, such as `mean.S`. A user's name is therefore never the
start of a cell, where a spreadsheet would look for a formula.
"""

import csv
import io
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_json

from stochstab_service.formats.values import Json

type Columns = Iterator[tuple[str, list[Any] | NDArray[np.object_]]]

_CELLS_AT_ONCE = 100_000
# A spreadsheet takes a cell that starts so for a formula, unless an apostrophe comes first.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def to_csv(table: Columns) -> Iterator[bytes]:
    """Yield columns as UTF-8 CSV (RFC 4180). Numbers read back exactly, and null is an empty cell."""
    names, columns = zip(*table, strict=True)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(names)
    if any(isinstance(next((cell for cell in column if cell is not None), None), str) for column in columns):
        writer.writerows(map(_cell, row) for row in zip(*columns, strict=True))
        yield text.getvalue().encode()
        return

    yield text.getvalue().encode()
    rows = len(columns[0])
    step = max(1, _CELLS_AT_ONCE // len(columns))
    for start in range(0, rows, step):
        block = list(zip(*(column[start : start + step] for column in columns), strict=True))
        # A JSON list of rows of numbers is CSV but for its brackets, and is written several times faster.
        yield to_json(block)[2:-2].replace(b"],[", b"\r\n").replace(b"null", b"") + b"\r\n"


def _cell(value: object) -> str:
    if isinstance(value, str):
        return "'" + value if value.startswith(_FORMULA_STARTS) else value
    return "" if value is None else to_json(value).decode()


def fluctuations_columns(result: Json) -> Columns:
    """Yield the spectra, with a row for each frequency. There are no rows if the variance is not bounded."""
    spectrum = result["spectrum"] or {"frequencies": [], "power": {state: [] for state in result["states"]}}
    yield "frequency", spectrum["frequencies"]
    for state, power in spectrum["power"].items():
        yield f"power.{state}", power


def outbreak_columns(result: Json) -> Columns:
    """Yield the chances, with a row for each time of a period. Without a period there is one row."""
    if (by_time := result["by_time"]) is not None:
        yield "time", by_time["times"]
    for state, chance in result["probability"].items():
        yield f"probability.{state}", [chance] if by_time is None else by_time["probability"][state]


def passage_columns(result: Json) -> Columns:
    """Yield a row for each figure, each time, and each value of a state in a law."""
    rows = [(field, None, None, result[field]) for field in ("probability", "mean_time", "error")]
    rows += [("by_time", None, *pair) for pair in zip(result["times"], result["by_time"], strict=True)]
    for field in ("at_passage", "quasi_stationary"):
        for state, law in result[field]["histograms"].items() if result[field] else ():
            rows += [(field, state, *pair) for pair in zip(law["values"], law["probabilities"], strict=True)]
    yield from zip(("field", "state", "at", "value"), map(list, zip(*rows, strict=True)), strict=True)


def margins_columns(result: Json) -> Columns:
    """Yield the margins, with a row for each target."""
    margins = result["margins"]
    for field in ("target", "value"):
        yield field, [margin[field] for margin in margins]
    for side in ("lower", "upper"):
        for field in ("value", "cause"):
            yield f"{side}.{field}", [margin[side] and margin[side][field] for margin in margins]
    for index, end in enumerate(("low", "high")):
        yield f"searched.{end}", [margin["searched"][index] for margin in margins]
    for quantity in margins[0]["elasticity"]:
        yield f"elasticity.{quantity}", [margin["elasticity"][quantity] for margin in margins]


def sweep_columns(result: Json) -> Columns:
    """Yield a sweep's columns, with a row for each cell."""
    shape = [len(axis["values"]) for axis in result["axes"]]
    for index, axis in enumerate(result["axes"]):
        for target, values in (axis.get("table") or {axis["target"]: axis["values"]}).items():
            run = np.repeat(np.array(values, dtype=object), prod(shape[index + 1 :]))
            yield target, np.tile(run, prod(shape[:index]))
    grids = {"exists": result["exists"], "noise_gain": result["noise_gain"]}
    grids |= {f"holds.{name}": grid for name, grid in result["holds"].items()}
    grids |= {f"quantities.{name}": grid for name, grid in result.get("quantities", {}).items()}
    for name, grid in grids.items():
        yield name, np.array(grid, dtype=object).ravel()


def simulation_columns(result: Json) -> Columns:
    """Yield a simulation's columns, with a row for each time."""
    yield "time", result["times"]
    for field in ("mean", "std"):
        for state, values in result[field].items():
            yield f"{field}.{state}", values
    for level, by_state in result["quantiles"].items():
        for state, values in by_state.items():
            yield f"quantiles.{level}.{state}", values
    for field in ("mean_square_deviation", "mean_square_deviation_error"):
        yield field, result[field] or [None] * len(result["times"])
    for state, paths in result["sample_paths"].items():
        for index, path in enumerate(paths):
            yield f"sample_paths.{state}.{index}", path
    for field in ("passages", "events"):
        for name, passage in result.get(field, {}).items():
            yield f"{field}.{name}.over_time", passage["over_time"]


def exponent_columns(result: Json) -> Columns:
    """Yield the running estimate of an exponent."""
    yield "time", result["running"]["times"]
    for field in ("exponent", "low", "high"):
        yield f"running.{field}", result["running"][field]
