"""libSBML's formula trees, as plain data."""

from decimal import Decimal
from math import isfinite
from typing import Any

from stochstab.model.sbml.document import Math, number
from stochstab.model.sbml.files.library import libsbml

_LARGEST_EXPONENT = 1000  # Of 10: beyond the range of a float, and within that of a Decimal.
_PREFIXES = ("AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_", "AST_CONSTANT_", "AST_NAME_")
_OPERATORS = {
    **{
        getattr(libsbml, key): key.removeprefix(prefix).lower()
        for key in dir(libsbml)
        for prefix in _PREFIXES
        if key.startswith(prefix)
    },
    **{getattr(libsbml, f"AST_{op.upper()}"): op for op in ("plus", "minus", "times", "divide", "power")},
    libsbml.AST_FUNCTION_RATE_OF: "rateOf",
}


def copy_math(root: Any) -> Math:
    """Copy a tree without recursion: libSBML nests a long sum as deep as it has terms."""
    nodes, spans = [root], []
    for node in nodes:
        spans.append((len(nodes), len(nodes) + node.getNumChildren()))
        nodes += [node.getChild(i) for i in range(node.getNumChildren())]
    copies = [Math("")] * len(nodes)
    for i in reversed(range(len(nodes))):
        copies[i] = _node(nodes[i], tuple(copies[slice(*spans[i])]))
    return copies[0]


def _node(node: Any, args: tuple[Math, ...]) -> Math:
    kind = node.getType()
    if kind == libsbml.AST_INTEGER:
        return number(node.getInteger())
    if kind == libsbml.AST_RATIONAL:
        return Math("divide", (number(node.getNumerator()), number(node.getDenominator())))
    if (
        kind == libsbml.AST_REAL_E
        and isfinite(node.getMantissa())
        and abs(node.getExponent()) < _LARGEST_EXPONENT
    ):
        # Rounds once, where mantissa·10^exponent would round twice.
        return number(float(Decimal(repr(node.getMantissa())).scaleb(node.getExponent())))
    if node.isReal():
        return number(node.getReal())
    if kind in (libsbml.AST_NAME, libsbml.AST_FUNCTION):
        return Math("name" if kind == libsbml.AST_NAME else "call", args, node.getName() or "")
    return Math(_OPERATORS.get(kind) or node.getName() or "lambda", args)
