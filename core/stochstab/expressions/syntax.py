"""The grammar: from text to a list of steps in postfix order, or to an error with a position and a mend."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from math import isfinite
from typing import Literal, NoReturn

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from stochstab.errors import InvalidProblemError, quote
from stochstab.runtime import enforce

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = rf"[^\W\d{_RAISED}₀-₉¼-¾⅐-⅞](?:[^\W{_RAISED}¼-¾⅐-⅞]|[\u0300-\u036f])*"

_GRAMMAR = rf"""
?start: test
?test: sum | sum COMPARE sum -> binary
?sum: product | sum (PLUS | MINUS) product -> binary
?product: signed | product (TIMES | OVER) signed -> binary
?signed: power | (PLUS | MINUS) signed -> unary
?power: atom | atom POWER signed -> binary | atom RAISED -> raised
?atom: NUMBER | NAME | _OPEN test _CLOSE | NAME _OPEN test (_COMMA test)* _CLOSE -> call

NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?/
NAME: /{NAME}/
RAISED: /[⁺⁻]?[{_RAISED}]+/
POWER: "^" | "**"
COMPARE: /[<>=!]=|[<>≤≥≠]/
PLUS: "+"
MINUS: "-"
TIMES: /\*(?!\*)/
OVER: "/"
_OPEN: /[(\[{{]/
_CLOSE: /[)\]}}]/
_COMMA: ","
%ignore /[\s\u200b-\u200d\u2060\ufeff]+/
"""

# One character for one, so that positions still count in the user's text.
_PASTED = str.maketrans("−–—‐‑－·×⋅∙•∗＊÷∕⁄＋（）ˆ", "------*******///+()^")
_CLOSER = {"(": ")", "[": "]", "{": "}"}
_JOIN = "Join conditions as and(a < b, c < d) or or(a < b, c < d)."
_CHOOSE = "Write a choice as piecewise(value, condition, otherwise)."
_REMAINDER = "A remainder is a - b*floor(a/b)."
# What other languages write between two operands.
_INFIX_WORDS = {"and": _JOIN, "or": _JOIN, "if": _CHOOSE, "then": _CHOOSE, "else": _CHOOSE, "mod": _REMAINDER}


@dataclass(frozen=True)
class Step:
    """Push a number or a name, or replace the top `count` values by an operator or a call on them."""

    kind: Literal["number", "name", "operator", "call"]
    text: str
    position: int
    count: int = 0


@dataclass(frozen=True)
class Source:
    """An expression's text, and where in the request it stands."""

    text: str
    pointer: str
    steps: Callable[[], list[Step]] | None = field(default=None, compare=False)
    """Makes its steps, where the text alone does not say what they are, as when it has indices."""

    def fail(self, position: int, message: str) -> NoReturn:
        """Raise an error about the character at `position`, counted from 0."""
        start = max(0, position - 40)
        excerpt = quote("…" * (start > 0) + self.text[start:], 80)
        raise InvalidProblemError(f"In {excerpt}, at position {position + 1}: {message}", self.pointer)


def is_name(text: str) -> bool:
    """Return whether an expression can refer to `text`."""
    return len(text) <= 200 and re.fullmatch(NAME, text) is not None and text.translate(_PASTED) == text


def canonical(name: str) -> str:
    """Return the spelling that names are compared by: the micro sign is μ, and β₁ is β1."""
    return unicodedata.normalize("NFKC", name)


def parse(source: Source, masked: str | None = None) -> list[Step]:
    """Return the expression in postfix order. A `masked` text of the same length is read in its place."""
    if source.steps is not None:
        return source.steps()
    enforce("max_expression_length", len(source.text), source.pointer, "Move parts of it into `definitions`.")
    text = (masked or source.text).translate(_PASTED)
    _check_brackets(text, source)
    try:
        tree = _parser().parse(text)
    except UnexpectedCharacters as error:
        source.fail(error.pos_in_stream or 0, _stray(text[error.pos_in_stream or 0]))
    except UnexpectedToken as error:
        position = len(text.rstrip()) if error.token.type == "$END" else error.token.start_pos or 0
        source.fail(position, _misplaced(error.token, text[:position].rstrip(), text[position:]))
    return _postfix(tree, source)


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", lexer="basic")


def _check_brackets(text: str, source: Source) -> None:
    opened: list[re.Match[str]] = []
    for bracket in re.finditer(r"[][(){}]", text):
        if bracket[0] in _CLOSER:
            opened.append(bracket)
            enforce("max_expression_depth", len(opened), source.pointer, "Name inner parts in `definitions`.")
        elif not opened:
            source.fail(bracket.start(), f"this '{bracket[0]}' closes nothing. Remove it or add its partner.")
        elif (expected := _CLOSER[opened.pop()[0]]) != bracket[0]:
            source.fail(bracket.start(), f"expected '{expected}' to close the bracket before it.")
    if opened:
        source.fail(opened[-1].start(), f"this bracket is never closed. Add '{_CLOSER[opened[-1][0]]}'.")


def _stray(character: str) -> str:
    mends = {
        "=": "Give only the right-hand side; the key names the state.",
        "'": "Give only the right-hand side, with no derivatives in it.",
        "|": f"Write abs(x) for |x|. {_JOIN}",
        "&": _JOIN,
        "?": _CHOOSE,
        "√": "Write sqrt(x).",
        "\\": "Write plain text and not LaTeX: beta or β, a/b, exp(x).",
        ".": "A name holds only letters, digits and underscores; a product is a*b.",
        "%": f"Write a percentage as a fraction: 0.05. {_REMAINDER}",
    }
    mend = mends.get(character, "Use numbers, names, + - * / ^, brackets and functions.")
    return f"{quote(character)} has no meaning here. {mend}"


def _misplaced(token: Token, before: str, rest: str) -> str:
    if token.type == "$END":
        return (
            "the expression ends where a number or a name should follow."
            if before
            else "it is empty. Write 0."
        )
    if token.type == "_COMMA":
        if before[-1:].isdigit() and rest[1:2].isdigit():
            return "this looks like a decimal comma. Write a point, as in 0.5, and no thousands separators."
        return "a comma belongs only between the arguments of a function."
    if mend := _INFIX_WORDS.get(token.lower()):
        return f"{quote(token)} cannot stand between two things. {mend}"
    if token.type in ("NAME", "NUMBER", "_OPEN"):
        return f"an operator is missing before {quote(token)}. For a product, write '*'."
    if token.type == "COMPARE" and before[-1:].isalnum():
        return "comparisons cannot be chained. Write and(a < b, b < c)."
    return f"a number, a name or a bracket should come before {quote(token)}."


def _postfix(tree: Tree[Token] | Token, source: Source) -> list[Step]:
    """Flatten without recursion: a long sum is a tree as deep as it has terms."""
    steps: list[Step] = []
    stack: list[Tree[Token] | Token | Step] = [tree]
    while stack:
        item = stack.pop()
        if isinstance(item, Step):
            steps.append(item)
        elif isinstance(item, Token):
            steps.append(_atom(item, source))
        else:
            operands = list(item.children)
            head = operands[1] if item.data == "raised" else operands.pop(1 if item.data == "binary" else 0)
            assert isinstance(head, Token)
            text = "^" if item.data == "raised" else str(head)
            kind: Literal["call", "operator"] = "call" if item.data == "call" else "operator"
            stack += [Step(kind, text, head.start_pos or 0, len(operands)), *reversed(operands)]
    return steps


def _atom(token: Token, source: Source) -> Step:
    position = token.start_pos or 0
    if token.type == "NAME":
        return Step("name", str(token), position)
    digits = canonical(token).replace("−", "-")
    if not isfinite(float(digits)):
        source.fail(position, f"{quote(token)} is too large for a floating-point number.")
    return Step("number", digits, position)
