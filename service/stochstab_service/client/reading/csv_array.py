"""A CSV file as a vector or a matrix, with or without the names of its rows and columns."""

import re
from collections.abc import Sequence
from typing import Any

from stochstab.schema.labelled import by_label
from stochstab_service.client.exits import bad_input
from stochstab_service.client.reading.csv_cells import MISSING, Row, decimal_mark, number_in, read_rows

_NUMERIC = re.compile(r"[-+]?[\d.,][\d.,' ’\xa0\u202f\u2009]*([eE][-+]?\d+)?")


def read_array(content: bytes, indices: Sequence[Sequence[str]]) -> Any:
    """Return nested lists, or objects by label where the file's names are those of one of `indices`."""
    delimiter, rows = read_rows(content, least=1)
    width = max(max(k for k, cell in enumerate(row.cells, 1) if cell) for row in rows)
    header = _header(rows, width, indices)
    rows = [Row(row.line, (row.cells + [""] * width)[:width]) for row in rows[header is not None :]]
    if not rows:
        raise bad_input("There are no rows of numbers.")
    first = [row.cells[0] for row in rows]
    has_names = width > 1 and (
        any(map(_is_name, first))
        or (header is not None and (not header[0] or any(set(first) == set(own) for own in indices)))
    )
    titles = [(header[k] if header else "") or str(k + 1) for k in range(has_names, width)]
    mark = decimal_mark([[row.cells[k] for row in rows] for k in range(has_names, width)], rows, delimiter)
    values: list[Any] = [
        [
            number_in(cell, mark, row.line, title)
            for cell, title in zip(row.cells[has_names:], titles, strict=True)
        ]
        for row in rows
    ]
    if len(titles) == 1:
        values = [row[0] for row in values]
    elif header is not None:
        values = [by_label(titles, row, indices) for row in values]
    if len(rows) == 1 < len(titles):
        return values[0]
    return by_label(first, values, indices) if has_names else values


def _header(rows: Sequence[Row], width: int, indices: Sequence[Sequence[str]]) -> list[str] | None:
    """Return a name for each column, if the first row has names. R's `write.table` leaves out the first."""
    cells = rows[0].cells[:width]
    if len(cells) == width - 1 and len(rows) > 1:
        return ["", *cells]
    cells += [""] * (width - len(cells))
    if any(map(_is_name, cells[width > 1 :])) or (width > 1 and not cells[0]):
        return cells
    # Names that are numbers show only in that the rest is square without them.
    named = cells[_is_name(cells[0]) :]
    known = [*indices, *([str(start + k) for k in range(len(named))] for start in (0, 1))]
    return cells if len(rows) - 1 == len(named) > 1 and any(named == list(own) for own in known) else None


def _is_name(cell: str) -> bool:
    return cell.casefold() not in MISSING and not _NUMERIC.fullmatch(cell)
