"""Finding the state or parameter that a field of the request names."""

from collections.abc import Mapping, Sequence
from typing import Self

from stochstab.errors import InvalidProblemError, listing, pointer_to, quote, suggest
from stochstab.expressions.syntax import Source, canonical


class Written(str):
    """An expression that a rewrite has moved. It keeps the `source` that the request has."""

    source: Source

    def __new__(cls, text: str, source: Source) -> Self:
        """Return `text`, which tells it from other expressions, with its source."""
        written = super().__new__(cls, text)
        written.source = source
        return written


def source_at(expression: str | float, *path: str | int) -> Source:
    """Return an expression's text, with its place in the request."""
    if isinstance(expression, Written):
        return expression.source
    return Source(str(expression), pointer_to(*path))


def state_index(name: str, states: Sequence[str], pointer: str) -> int:
    """Return the number of the state that the field at `pointer` names."""
    return _index(name, states, pointer, "state")


def parameter_index(name: str, parameters: Sequence[str], pointer: str) -> int:
    """Return the number of the parameter that the field at `pointer` names. The user's own come first."""
    return _index(name, [known for known in parameters if "." not in known], pointer, "parameter")


def by_state[Value](
    values: Mapping[str, Value] | Sequence[Value], states: Sequence[str], *path: str | int
) -> dict[int, Value]:
    """Return the field at `path`, an object by state or a list in state order, by state number."""
    if isinstance(values, Mapping):
        return {
            states.index(name)
            if name in states
            else state_index(name, states, pointer_to(*path, name)): value
            for name, value in values.items()
        }
    if len(values) != len(states):
        raise InvalidProblemError(
            f"The list has {len(values)} values for the {len(states)} states {listing(states)}. "
            "Give one for each, or an object by state.",
            pointer_to(*path),
        )
    return dict(enumerate(values))


def _index(name: str, known: Sequence[str], pointer: str, noun: str) -> int:
    if name in known:
        return known.index(name)
    for index, other in enumerate(known):
        if canonical(other) == canonical(name):
            return index
    detail = f"{quote(name)} is not a {noun}.{suggest(name, known)} The {noun}s are: {listing(known)}."
    raise InvalidProblemError(detail, pointer)
