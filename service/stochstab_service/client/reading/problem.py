"""A problem file, read into the body of a request."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from stochstab.errors import InvalidProblemError
from stochstab.schema.labelled import TABLE_SUFFIXES, indices_of
from stochstab_service.client.api import Json
from stochstab_service.client.exits import ClientError, Exit, bad_input
from stochstab_service.client.reading.csv_array import read_array
from stochstab_service.client.reading.csv_table import read_table
from stochstab_service.client.reading.yaml_text import parse_yaml
from stochstab_service.decoding import Bounds, decode, read_json

type Importer = Callable[[bytes], Json]

_MOST_BYTES = 64 * 2**20
_BOUNDS = Bounds(depth=100, values=_MOST_BYTES)  # The server applies its own limits.
_WIDE_PADDING = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"


def read_problem(source: str, importer: Importer, warn: Callable[[str], None]) -> tuple[Json, bool]:
    """Return the problem in a JSON, YAML or SBML file, and whether that was SBML, which has only a model.

    `importer` makes any SBML a model object.
    """
    path = None if source == "-" else Path(source)
    with _about(path):
        content = _read(path)
        if _is_xml(content):
            return {"model": _import(content, importer, warn)}, True
        problem = _parse(content, path.suffix.lower() if path else "")

    model = problem.get("model")
    # No catalogue name has a dot or a slash.
    if isinstance(model, str) and any(mark in model for mark in "./\\") and model.isprintable():
        with _about(named := _beside(path, model)):
            content = _read(named)
            if not _is_xml(content):
                raise bad_input(
                    "This is not SBML. `model` is a catalogue name, a model object or an SBML file."
                )
            problem["model"] = _import(content, importer, warn)
    for axis in axes if isinstance(axes := problem.get("axes"), list) else ():
        if isinstance(axis, dict) and isinstance(table := axis.get("table"), str) and table.isprintable():
            with _about(named := _beside(path, table)):
                axis["table"] = read_table(_read(named), _parameters(problem), warn)
    for values in _fields_of_arrays(problem):
        for name, value in values.items():
            if (
                isinstance(value, str)
                and value.isprintable()
                and value.strip().lower().endswith(TABLE_SUFFIXES)
            ):
                with _about(named := _beside(path, value)):
                    values[name] = read_array(_read(named), indices_of(problem))
    return problem, False


def _fields_of_arrays(problem: Json) -> list[Json]:
    """Return the `parameters` and `initial` of an unchecked problem, of its model and of its regimes."""
    regimes = problem.get("regimes")
    places = [problem, problem.get("model"), *(regimes.values() if isinstance(regimes, dict) else ())]
    fields = [
        place.get(name) for place in places if isinstance(place, dict) for name in ("parameters", "initial")
    ]
    return [field for field in fields if isinstance(field, dict)]


def _beside(problem_file: Path | None, name: str) -> Path:
    """Return the path that a problem names, which is relative to its own file."""
    named = Path(name.strip().replace("\\", "/"))
    folder = problem_file.parent if problem_file else Path()
    return folder / (named.expanduser() if named.parts[:1] == ("~",) else named)


def _parameters(problem: Json) -> set[str]:
    """Return the names that a problem, not yet checked, gives values to."""
    places = [place.get("parameters") for place in (problem, problem.get("model")) if isinstance(place, dict)]
    return {name for place in places if isinstance(place, dict) for name in place}


@contextmanager
def _about(path: Path | None) -> Iterator[None]:
    """Name the file in errors that are its fault."""
    try:
        yield
    except ClientError as error:
        if error.code is not Exit.BAD_INPUT:
            raise
        raise bad_input(f"{path or 'Standard input'}: {error.lines[0]}", *error.lines[1:]) from None


def _read(path: Path | None) -> bytes:
    try:
        with path.open("rb") if path else sys.stdin.buffer as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise bad_input(f"Cannot read it: {error.strerror}.") from None
    if len(content) > _MOST_BYTES:
        raise bad_input(f"It is larger than {_MOST_BYTES >> 20} MiB, which no problem is.")
    return content


def _is_xml(content: bytes) -> bool:
    start = content.lstrip(_WIDE_PADDING)[:4].replace(b"\0", b"")
    return start.startswith(b"<") and not start.startswith(b"<<")


def _import(sbml: bytes, importer: Importer, warn: Callable[[str], None]) -> object:
    imported = importer(sbml)
    for warning in imported["warnings"]:
        warn(warning)
    return imported["model"]


def _parse(content: bytes, suffix: str) -> Json:
    try:
        text = decode(content).rstrip("\x00\x1a")
        if not text.strip():
            raise bad_input("It is empty.")
        is_json = suffix == ".json" or (suffix not in (".yaml", ".yml") and text.lstrip()[0] in "{[/")
        problem = read_json(content, _BOUNDS) if is_json else parse_yaml(text)
    except InvalidProblemError as error:
        raise bad_input(str(error).replace("The body", "The file")) from None
    if not isinstance(problem, dict):
        raise bad_input("Expected a problem: an object with `model` and the other fields.")
    return problem
