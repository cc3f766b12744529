"""docs/codes.md lists every code in the source, and no other."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent.parent
SOURCES = [
    path.read_text("utf-8")
    for package in ("core", "worker", "service")
    for path in (ROOT / package).rglob("*.py")
]


def in_column(page, row):
    cells = re.findall(row, (ROOT / "docs" / page).read_text("utf-8"), re.MULTILINE)
    return {code for cell in cells for code in re.findall(r"`(\w+)`", cell)}


LISTED = in_column("codes.md", r"^\| (`.*?) \|")
# The service makes some of its codes from a job's status, and its tests hold them to this table.
OF_THE_SERVICE = in_column("api.md", r"^\| \d{3} \| (.*?) \|") | {"worker_lost"}


def texts(node, constants):
    """Return the strings that an expression can be, as far as it shows."""
    if isinstance(node, ast.IfExp):
        return texts(node.body, constants) | texts(node.orelse, constants)
    if isinstance(node, ast.Name):
        return constants.get(node.id, set())
    return {node.value} if isinstance(node, ast.Constant) and isinstance(node.value, str) else set()


def codes_in(sources):
    """Return the first argument of each `Notice`, the third of each `Fault`, and each `code`."""
    places, constants = [], {}
    for node in (node for source in sources for node in ast.walk(ast.parse(source))):
        if isinstance(node, ast.Call):
            places += [keyword.value for keyword in node.keywords if keyword.arg == "code"]
            places += {"Notice": node.args[:1], "Fault": node.args[2:3]}.get(getattr(node.func, "id", ""), [])
        elif isinstance(node, ast.Assign):
            names, values = (getattr(side, "elts", [side]) for side in (node.targets[0], node.value))
            assigned = {getattr(name, "id", ""): value for name, value in zip(names, values, strict=False)}
            constants |= {name: texts(value, {}) for name, value in assigned.items() if name.isupper()}
            places += [assigned["code"]] if "code" in assigned else []
    return set().union(*(texts(place, constants) for place in places))


def test_every_code_is_listed():
    found = codes_in(source for source in SOURCES if re.search(r"Notice\(|Fault\(|\bcode ?=|_CODES", source))
    assert {"unstable_residents", "limit_exceeded", "imprecise_gain", "no_equilibrium"} < found
    assert (found | OF_THE_SERVICE) - LISTED == set()


def test_every_listed_code_is_in_the_source():
    assert LISTED - OF_THE_SERVICE - set(re.findall(r'"(\w+)"', "".join(SOURCES))) == set()
