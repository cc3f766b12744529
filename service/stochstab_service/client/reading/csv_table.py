"""A CSV file as the `table` of a sweep's axis: however a spreadsheet or R saved it, but never by guessing."""

import csv
import io
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from math import isfinite

from stochstab.errors import InvalidProblemError, quote
from stochstab_service.client.exits import bad_input
from stochstab_service.decoding import decode

_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?[^\n]*')
# A spreadsheet's #N/A, #DIV/0! or ##### is a missing value, and no comment.
_COMMENT = re.compile(r" *#( |$|[A-Z]?[a-z])")
_MISSING = ("", "na", "nan", "n/a", "#n/a", "null")
_QUOTED = re.compile(r'"[^"]*"')
# What R, readr, pandas and the posterior package call a column that holds no parameter.
_BOOKKEEPING = re.compile(r"|\.\.\.\d+|Unnamed: \d+|\.(chain|iteration|draw)|\w+__")
_COUNTERS = {"x", "v1", "row", "id", "index", "no", "no.", "nr", "#", "draw", "iteration", "sample"}
_INVISIBLE = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None})
_SPACED_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}([ '’\xa0\u202f\u2009]\d{3})+([.,]\d*)?")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# 1,234 and 1.234 are each a thousand in some countries, and a little over one in others.
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_BOTH_MARKS = re.compile(r"[-+]?[1-9]\d{0,2}(?:(\.)\d{3})+(,)\d*|[-+]?[1-9]\d{0,2}(?:(,)\d{3})+(\.)\d*")
_PLAINLY = "Save the numbers without thousands separators, and with one kind of decimal mark."


@dataclass(frozen=True)
class _Row:
    line: int
    cells: list[str]


def read_table(
    content: bytes, parameters: Collection[str], warn: Callable[[str], None]
) -> dict[str, list[float]]:
    """Return the columns by target. A bare name is a parameter's; `parameters` are those known to be."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise bad_input("This is a workbook or an archive. Save the sheet as CSV.")
    try:
        text = decode(content).rstrip("\x00\x1a")
    except InvalidProblemError as error:
        raise bad_input(str(error).replace("The body", "The file")) from None
    delimiter, (header, *rows) = _split(re.sub(r"\r+\n|\r", "\n", text))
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
    mark = _decimal_mark(columns, rows, delimiter)
    return {
        target: [_number(cell, mark, row.line, target) for cell, row in zip(cells, rows, strict=True)]
        for target, cells in columns.items()
    }


def _split(text: str) -> tuple[str, list[_Row]]:
    """Return the delimiter, and the rows that are neither empty nor comments."""
    declared = _SEPARATOR_LINE.match(text)
    lines = ["" if _COMMENT.match(line) else line for line in _SEPARATOR_LINE.sub("", text).split("\n")]
    filled = [line for line in lines if line.strip(' \t,;"')]
    if len(filled) < 2:
        raise bad_input("Expected a line of parameter names, then a line of numbers for each row.")
    header, first = (_QUOTED.sub('""', line).strip(" ") for line in filled[:2])
    marks = [mark for mark in "\t;,| " if mark in header]
    # One name may stand over R's quoted row names and a column of numbers. If not, a comma is a decimal one.
    after_row_name = first[2:3] if first.startswith('""') else ""
    delimiter = declared[1] if declared else marks[0] if marks else after_row_name or ";"
    stream = io.StringIO("\n".join(line.strip(" ") for line in lines))
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [_Row(reader.line_num, [cell.translate(_INVISIBLE).strip() for cell in row]) for row in reader]
    except csv.Error:
        raise bad_input(f"Line {reader.line_num} is not CSV. Check its quotes.") from None
    rows = [row for row in rows if any(row.cells)]
    if len(rows) < 2:
        raise bad_input("There are no rows of numbers. Check that every quote is closed.")
    if (
        not marks
        and not after_row_name
        and all(r.cells[0].startswith(f"{k},") for k, r in enumerate(rows[1:], 1))
    ):
        raise bad_input(
            f"Line {rows[1].line}: {quote(rows[1].cells[0])} could be a number with a decimal comma, or a "
            "row's number and its value. Name both columns, or write decimal points."
        )
    return delimiter, rows


def _names(header: _Row, rows: list[_Row]) -> list[str]:
    """Return a name for each column. R's `write.table` leaves out that of the row names."""
    names = [name.strip("'`") for name in header.cells]
    if all(_NUMBER.fullmatch(name.replace(",", ".")) for name in names if name):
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
    filled = [cell for cell in cells if cell.casefold() not in _MISSING]
    is_text = bool(filled) and all(cell[0].isalpha() and cell.casefold() != "inf" for cell in filled)
    return (
        bool(_BOOKKEEPING.fullmatch(name))
        or (is_text and "." not in name)
        or (counts and name.casefold() in _COUNTERS)
    )


def _decimal_mark(columns: dict[str, list[str]], rows: list[_Row], delimiter: str) -> str:
    """Return the mark that the numbers show to be the decimal one, or that goes with the delimiter."""
    shown: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for cells in columns.values():
        for cell, row in zip(cells, rows, strict=True):
            if marks := [mark for mark in cell if mark in ".,"]:
                seen = doubtful if _EITHER_WAY.fullmatch(cell) else shown
                if marks[-1] not in seen and _NUMBER.fullmatch(_with_point(cell, marks[-1])):
                    seen[marks[-1]] = f"{quote(cell)} on line {row.line}"
    if len(shown) > 1:
        raise bad_input(f"There is a decimal point in {shown['.']}, and a comma in {shown[',']}. {_PLAINLY}")
    mark = next(iter(shown), "," if delimiter == ";" else ".")
    if where := doubtful.get("." if mark == "," else ","):
        raise bad_input(f"The mark in {where} could be a decimal one or a thousands separator. {_PLAINLY}")
    return mark


def _with_point(cell: str, mark: str) -> str:
    """Return a number as Python writes it, if its decimal mark is `mark`."""
    if _SPACED_GROUPS.fullmatch(cell) or _BOTH_MARKS.fullmatch(cell):
        cell = re.sub(rf"[^-+\d{mark}]", "", cell)
    return cell.replace(mark, ".")


def _number(cell: str, mark: str, line: int, target: str) -> float:
    text = _with_point(cell, mark)
    if _NUMBER.fullmatch(text) and isfinite(value := float(text)):
        return value
    where = f"Line {line}, column {quote(target.removeprefix('parameters.'))}"
    if cell.casefold() in _MISSING:
        raise bad_input(f"{where}: the value is missing. Fill it in, or remove the row.")
    raise bad_input(f"{where}: {quote(cell)} is not a finite number. Write it as in 1500.25 or 2e-3.")
