"""A CSV file as the `table` of a sweep's axis."""

import re
from collections.abc import Callable, Collection

from stochstab.errors import quote
from stochstab_service.client.exits import bad_input
from stochstab_service.client.reading.csv_cells import (
    MISSING,
    NUMBER,
    Row,
    decimal_mark,
    number_in,
    read_rows,
)

# What R, readr, pandas and the posterior package call a column that holds no parameter.
_BOOKKEEPING = re.compile(r"|\.\.\.\d+|Unnamed: \d+|\.(chain|iteration|draw)|\w+__")
_COUNTERS = {"x", "v1", "row", "id", "index", "no", "no.", "nr", "#", "draw", "iteration", "sample"}


def read_table(
    content: bytes, parameters: Collection[str], warn: Callable[[str], None]
) -> dict[str, list[float]]:
    """Return the columns by target. A bare name is a parameter's; `parameters` are those known to be."""
    delimiter, (header, *rows) = read_rows(content, least=2)
    names = _names(header, rows)
    columns: dict[str, list[str]] = {}
    for place, name in enumerate(names):
        cells = [row.cells[place] if place < len(row.cells) else "" for row in rows]
        if name not in parameters and _holds_no_target(name, cells, place):
            if name:
                warn(f"The column {quote(name)} holds no parameter, and is left out of the table.")
            continue
        target = name if name.startswith(("parameters.", "noise.")) else f"parameters.{name}"
        if target in columns:
            raise bad_input(f"Line {header.line} names {quote(name)} twice. Keep one of the columns.")
        columns[target] = cells
    if not columns:
        raise bad_input(f"Line {header.line} names no parameter.")
    mark = decimal_mark(columns.values(), rows, delimiter)
    return {
        target: [
            number_in(cell, mark, row.line, target.removeprefix("parameters."))
            for cell, row in zip(cells, rows, strict=True)
        ]
        for target, cells in columns.items()
    }


def _names(header: Row, rows: list[Row]) -> list[str]:
    """Return a name for each column. R's `write.table` leaves out that of the row names."""
    names = [name.strip("'`") for name in header.cells]
    if all(NUMBER.fullmatch(name.replace(",", ".")) for name in names if name):
        raise bad_input(f"Line {header.line} has numbers, where the parameters' names are expected.")
    if all(len(row.cells) == len(names) + 1 and row.cells[-1] for row in rows):
        firsts = [row.cells[0] for row in rows]
        if len(set(firsts)) == len(firsts) and all(re.fullmatch(r"[1-9]\d*", cell) for cell in firsts):
            return ["", *names]
    for row in rows:
        if any(row.cells[len(names) :]) or (len(names) > 1 and not any(names[1:]) and any(row.cells[1:])):
            raise bad_input(
                f"Line {row.line} has more values than line {header.line} has names. Remove any title "
                "above the names. If the numbers have decimal commas, separate the columns with semicolons."
            )
    return names


def _holds_no_target(name: str, cells: list[str], place: int) -> bool:
    if (
        not name
        and any(cells)
        and (place > 0 or any(re.fullmatch(r"[-+]?\d*[.,]\d+", cell) for cell in cells))
    ):
        raise bad_input(f"Column {place + 1} has values and no name. Name it, or remove it.")
    counts = cells[0] in ("0", "1") and cells == [str(int(cells[0]) + k) for k in range(len(cells))]
    filled = [cell for cell in cells if cell.casefold() not in MISSING]
    is_text = bool(filled) and all(cell[0].isalpha() and cell.casefold() != "inf" for cell in filled)
    return (
        bool(_BOOKKEEPING.fullmatch(name))
        or (is_text and "." not in name)
        or (counts and name.casefold() in _COUNTERS)
    )
