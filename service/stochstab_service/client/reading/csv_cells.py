"""The cells of a CSV file and their numbers: however a spreadsheet or R saved it, but never by guessing."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from math import isfinite

from stochstab.errors import InvalidProblemError, quote
from stochstab_service.client.exits import bad_input
from stochstab_service.decoding import decode

_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?[^\n]*')
# A spreadsheet's #N/A, #DIV/0! or ##### is a missing value, and no comment.
_COMMENT = re.compile(r" *#( |$|[A-Z]?[a-z])")
MISSING = ("", "na", "nan", "n/a", "#n/a", "null")
_QUOTED = re.compile(r'"[^"]*"')
_INVISIBLE = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None})
_SPACED_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}([ '’\xa0\u202f\u2009]\d{3})+([.,]\d*)?")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# 1,234 and 1.234 are each a thousand in some countries, and a little over one in others.
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_BOTH_MARKS = re.compile(r"[-+]?[1-9]\d{0,2}(?:(\.)\d{3})+(,)\d*|[-+]?[1-9]\d{0,2}(?:(,)\d{3})+(\.)\d*")
_PLAINLY = "Save the numbers without thousands separators, and with one kind of decimal mark."


@dataclass(frozen=True)
class Row:
    """A line's number and cells."""

    line: int
    cells: list[str]


def read_rows(content: bytes, least: int) -> tuple[str, list[Row]]:
    """Return the delimiter, and at `least` so many rows that are neither empty nor comments."""
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise bad_input("This is a workbook or an archive. Save the sheet as CSV.")
    try:
        text = decode(content).rstrip("\x00\x1a")
    except InvalidProblemError as error:
        raise bad_input(str(error).replace("The body", "The file")) from None
    return _split(re.sub(r"\r+\n|\r", "\n", text), least)


def _split(text: str, least: int) -> tuple[str, list[Row]]:
    declared = _SEPARATOR_LINE.match(text)
    lines = ["" if _COMMENT.match(line) else line for line in _SEPARATOR_LINE.sub("", text).split("\n")]
    filled = [line for line in lines if line.strip(' \t,;"')]
    if len(filled) < least:
        names = "a line of parameter names, then " * (least > 1)
        raise bad_input(f"Expected {names}a line of numbers for each row.")
    header, first = (_QUOTED.sub('""', line).strip(" ") for line in (filled * 2)[:2])
    marks = [mark for mark in "\t;,| " if mark in header]
    # One name may stand over R's quoted row names and a column of numbers. If not, a comma is a decimal one.
    after_row_name = first[2:3] if first.startswith('""') else ""
    delimiter = declared[1] if declared else marks[0] if marks else after_row_name or ";"
    stream = io.StringIO("\n".join(line.strip(" ") for line in lines))
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.translate(_INVISIBLE).strip() for cell in row]) for row in reader]
    except csv.Error:
        raise bad_input(f"Line {reader.line_num} is not CSV. Check its quotes.") from None
    rows = [row for row in rows if any(row.cells)]
    if len(rows) < least:
        raise bad_input("There are no rows of numbers. Check that every quote is closed.")
    if (
        not marks
        and len(rows) > 1
        and not after_row_name
        and all(r.cells[0].startswith(f"{k},") for k, r in enumerate(rows[1:], 1))
    ):
        raise bad_input(
            f"Line {rows[1].line}: {quote(rows[1].cells[0])} could be a number with a decimal comma, or a "
            "row's number and its value. Name both columns, or write decimal points."
        )
    return delimiter, rows


def decimal_mark(columns: Iterable[list[str]], rows: list[Row], delimiter: str) -> str:
    """Return the mark that the numbers show to be the decimal one, or that goes with the delimiter."""
    shown: dict[str, str] = {}
    doubtful: dict[str, str] = {}
    for cells in columns:
        for cell, row in zip(cells, rows, strict=True):
            if marks := [mark for mark in cell if mark in ".,"]:
                seen = doubtful if _EITHER_WAY.fullmatch(cell) else shown
                if marks[-1] not in seen and NUMBER.fullmatch(_with_point(cell, marks[-1])):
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


def number_in(cell: str, mark: str, line: int, column: str) -> float:
    """Return a cell's number, given the file's decimal mark."""
    text = _with_point(cell, mark)
    if NUMBER.fullmatch(text) and isfinite(value := float(text)):
        return value
    where = f"Line {line}, column {quote(column)}"
    if cell.casefold() in MISSING:
        raise bad_input(f"{where}: the value is missing. Fill it in, or remove the row.")
    raise bad_input(f"{where}: {quote(cell)} is not a finite number. Write it as in 1500.25 or 2e-3.")
