"""Numbers, roots, verdicts and tables as a terminal shows them."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from stochstab_service.client.api import Json
from stochstab_service.client.terminal import plain
from stochstab_service.formats.entries import families

_COLOURS = {"stable": "green", "certified": "green", "unstable": "red"}
_MOST_COLUMNS = 7
# A name with more entries is summarised, and so is a matrix with more that are not 0.
_MOST_ENTRIES, _MOST_OF_A_MATRIX = 12, 400


def number(value: object) -> str:
    """Return a value to five digits, or a dash for None."""
    if value is None:
        return "-"
    if isinstance(value, float):
        return f"{value + 0.0:.5g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def gain(gain: float | None) -> str | None:
    """Return a noise gain, with every digit if it would round to 1."""
    if gain is None:
        return None
    shown = repr(gain) if number(gain) == "1" and gain != 1 else number(gain)
    return f"{shown} (stable below 1)"


def root(root: Json) -> str:
    """Return a root together with its conjugate."""
    return number(root["re"]) + (f" ± {number(abs(root['im']))}i" if root["im"] else "")


def label(equilibrium: Json) -> str | None:
    """Return an equilibrium's label, if it has one."""
    return equilibrium["label"].replace("_", "-") if equilibrium["label"] else None


def remark(outcome: Json) -> str:
    """Return a criterion's margin, or why it gave no answer."""
    if outcome["status"] in ("not_applicable", "undecided"):
        return outcome["reason"] or ""
    return f"margin {outcome['margin']:.3g}" if outcome["status"] == "certified" and outcome["margin"] else ""


def share(share: Json | None) -> str | None:
    """Return a proportion with its interval."""
    if share is None:
        return None
    return f"{share['fraction']:.1%} (95% interval {share['low']:.1%} to {share['high']:.1%})"


def kernel(kernel: Json) -> str:
    """Return a kernel's kind and numbers."""
    numbers = [f"{name} {number(value)}" for name, value in kernel.items() if name != "kind"]
    return ", ".join([kernel["kind"], *numbers])


def status(status: str) -> Text:
    """Return a criterion's status in its colour."""
    return plain(status.replace("_", " "), _COLOURS.get(status, ""))


def verdict(sense: str, verdict: str) -> Text:
    """Return a verdict in its colour, after the sense in which it holds."""
    return Text.assemble(f"{sense}: ", plain(verdict, _COLOURS.get(verdict, "yellow")), style="bold")


def point(state: Json) -> Text:
    """Return named numbers on one line."""
    return plain(",  ".join(f"{name}={number(value)}" for name, value in summarised(state.items())))


def summarised(rows: Iterable[Sequence[Any]]) -> list[Sequence[Any]]:
    """Return rows that start with a name. Those of a name with many entries become one, of ranges."""
    by_name = {row[0]: row for row in rows}
    found: list[Sequence[Any]] = []
    for name, entries in families(by_name).items():
        if len(entries) <= _MOST_ENTRIES:
            found += [by_name[entry] for entry in entries]
        else:
            columns = zip(*(by_name[entry][1:] for entry in entries), strict=True)
            found.append([f"{name}[{len(entries)} entries]", *map(_range, columns)])
    return found


def _range(values: Sequence[float | None]) -> str | None:
    known = sorted(value for value in values if value is not None)
    return " to ".join(dict.fromkeys(number(known[k]) for k in (0, -1))) if known else None


def facts(*facts: tuple[str, object]) -> Table:
    """Return named values, leaving out those that are None."""
    table = Table.grid(padding=(0, 2))
    table.add_column()
    table.add_column(overflow="fold")
    for name, value in facts:
        if value is not None:
            table.add_row(name, plain(number(value)))
    return table


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], justify_right: bool = True) -> Table:
    """Return rows under their headings."""
    table = Table(box=None, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(
            plain(heading), justify="right" if index and justify_right else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(cell if isinstance(cell, Text) else plain(number(cell)) for cell in row))
    return table


def matrix(title: str, states: list[str], matrix: list[list[float]]) -> RenderableType:
    """Return a matrix with its rows and columns named."""
    if len(states) > _MOST_COLUMNS:
        return entries(title, states, matrix)
    rows = [(name, *row) for name, row in zip(states, matrix, strict=True)]
    return Group(plain(title, "bold"), table(["", *states], rows))


def entries(title: str, states: list[str], matrix: list[list[float]]) -> RenderableType:
    """Return the entries that are not zero, for a matrix too wide or too sparse to show whole."""
    entries: Json = {
        f"[{states[i]},{states[j]}]": value
        for i, row in enumerate(matrix)
        for j, value in enumerate(row)
        if value
    }
    if len(entries) > _MOST_OF_A_MATRIX:
        entries = {f"{len(entries):,} entries that are not 0": _range(list(entries.values()))}
    return Text.assemble(plain(f"{title}:  ", "bold"), point(entries) if entries else "zero")
