"""MathML as equation text."""

from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import factorial, isfinite, pi
from typing import Protocol

from stochstab.errors import LimitExceededError, quote
from stochstab.expressions.printing import ATOM, COMPARISON, POWER, PRODUCT, SUM
from stochstab.model.sbml.document import Function, Math
from stochstab.runtime import checkpoint, current

_MOST_STEPS = 300_000  # Above the elements that a model may have: only expanded functions get there.
_STEPS_PER_CHECKPOINT = 1024  # A few milliseconds' work.
_DEEPEST_CALL = 100  # As deep as an expression's brackets may nest.
_LARGEST_FACTORIAL = 170  # The next one overflows.
_FACTORIALS_IN_A_TABLE = 31  # Enough for the shape of a chain of stages, and short enough to read.
_UNDEFINED = "0/0"


class UnsupportedError(Exception):
    """A formula has no counterpart in our language. The message continues "The rule for 'x' …"."""


@dataclass(frozen=True)
class Text:
    """An expression, and how tightly its outermost operator binds. `identifier` is set for a bare id."""

    text: str
    level: int = ATOM
    varies: bool = False
    identifier: str | None = None

    def at(self, level: int) -> str:
        """Return the text as an operand that must bind at least as tightly as `level`."""
        return self.text if self.level >= level else f"({self.text})"


class Names(Protocol):
    """What the symbols mean in one formula."""

    def value(self, identifier: str, /, *, local: bool) -> Text:
        """Return an id's value. `local` says whether a reaction's own parameters are in sight."""

    def time(self) -> Text:
        """Return the time."""

    def rate(self, identifier: str, /) -> Text:
        """Return an id's rate of change."""

    def delayed(self, expression: Text, lag: Text, /) -> Text:
        """Return the value that an expression had `lag` ago."""


_CONSTANTS = {"pi": repr(pi), "e": "exp(1)", "true": "1", "false": "0", "avogadro": "6.02214179e23"}
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_TEMPLATES: dict[tuple[str, int], tuple[str, int, tuple[int, ...]]] = {
    **{(op, 1): (op + "({0})", ATOM, (0,)) for op in ("abs", "exp", "ln", "floor", "not", *_TRIGONOMETRIC)},
    **{("arc" + op, 1): (f"a{op}({{0}})", ATOM, (0,)) for op in _TRIGONOMETRIC},
    **{(op, 1): (f"1/{base}({{0}})", PRODUCT, (0,)) for op, base in _RECIPROCALS.items()},
    **{("arc" + op, 1): (f"a{base}(1/{{0}})", ATOM, (POWER,)) for op, base in _RECIPROCALS.items()},
    ("ceiling", 1): ("ceil({0})", ATOM, (0,)),
    ("minus", 1): ("-{0}", SUM, (PRODUCT,)),
    ("minus", 2): ("{0} - {1}", SUM, (SUM, PRODUCT)),
    ("divide", 2): ("{0}/{1}", PRODUCT, (PRODUCT, POWER)),
    ("power", 2): ("{0}^{1}", POWER, (ATOM, ATOM)),
    ("root", 1): ("sqrt({0})", ATOM, (0,)),
    ("root", 2): ("{1}^(1/{0})", POWER, (POWER, ATOM)),
    ("log", 1): ("log10({0})", ATOM, (0,)),
    ("log", 2): ("log({1}, {0})", ATOM, (0, 0)),
    ("implies", 2): ("or(not({0}), {1})", ATOM, (0, 0)),
    ("quotient", 2): ("sign({0}/{1})*floor(abs({0}/{1}))", PRODUCT, (PRODUCT, POWER)),
    ("rem", 2): ("{0} - {1}*sign({0}/{1})*floor(abs({0}/{1}))", SUM, (PRODUCT, POWER)),
}
"""By operator and number of arguments: the text, how tightly it binds, and how tightly each argument must."""

type _Visit = tuple[Math, Mapping[str, Text] | None, tuple[str, ...]]


class Writer:
    """Writes formulas, expanding function calls in place within a bounded amount of work."""

    def __init__(self, functions: Mapping[str, Function]) -> None:
        self._functions = functions
        self._steps = 0

    def write(self, math: Math, names: Names) -> Text:
        """Return a formula as text. Generators stand in for recursion, since trees can be deep."""
        stack = [self._visit((math, None, ()), names)]
        result: Text | None = None
        while stack:
            try:
                visit = next(stack[-1]) if result is None else stack[-1].send(result)
            except StopIteration as finished:
                result = finished.value
                stack.pop()
                self._spend(finished.value)
            else:
                stack.append(self._visit(visit, names))
                result = None
        assert result is not None
        return result

    def _spend(self, result: Text) -> None:
        self._steps += 1
        if self._steps % _STEPS_PER_CHECKPOINT == 0:
            checkpoint()
        if self._steps > _MOST_STEPS or len(result.text) > current().limits.max_expression_length:
            raise LimitExceededError(
                "The formulas are too long once their functions are expanded. Move repeated parts into "
                "assignment rules."
            )

    def _visit(self, visit: _Visit, names: Names) -> Generator[_Visit, Text, Text]:
        math, bound, callers = visit
        if math.op == "name":
            return (
                bound[math.text]
                if bound and math.text in bound
                else names.value(math.text, local=bound is None)
            )
        args = []
        for arg in math.args:
            blank = math.op == "piecewise" and (arg.op, arg.text) == ("number", "nan")
            args.append(Text(_UNDEFINED, PRODUCT) if blank else (yield arg, bound, callers))
        if math.op == "call":
            function = self._function(math.text, len(args), callers)
            return (
                yield function.body, dict(zip(function.arguments, args, strict=True)), (*callers, math.text)
            )
        if math.op == "time":
            return names.time()
        if math.op == "delay" and len(args) == 2:
            return names.delayed(*args)
        if math.op == "rateOf" and len(args) == 1 and args[0].identifier is not None:
            return names.rate(args[0].identifier)
        if math.op == "number":
            return number_text(float(math.text))
        return Text(*_combine(math.op, args), varies=any(arg.varies for arg in args))

    def _function(self, name: str, count: int, callers: tuple[str, ...]) -> Function:
        function = self._functions.get(name)
        if function is None:
            raise UnsupportedError(f"calls {quote(name)}, which is not defined. Define it.")
        if len(function.arguments) != count:
            raise UnsupportedError(
                f"gives {quote(name)} {count} arguments; it takes {len(function.arguments)}."
            )
        if name in callers or len(callers) > _DEEPEST_CALL:
            raise UnsupportedError(
                f"calls {quote(name)}, which calls itself or is over {_DEEPEST_CALL} calls deep."
            )
        return function


def number_text(value: float) -> Text:
    """Return a finite number as text."""
    if not isfinite(value):
        raise UnsupportedError("holds infinity or not-a-number. Give a finite number.")
    return Text(repr(value + 0.0).removesuffix(".0"), SUM if value < 0 else ATOM)


def _combine(op: str, args: Sequence[Text]) -> tuple[str, int]:
    count = len(args)
    if op in _CONSTANTS:
        return _CONSTANTS[op], ATOM
    if op == "root" and count == 2 and args[0].text == "2":
        return _combine(op, args[1:])
    if (op, count) in _TEMPLATES:
        template, level, levels = _TEMPLATES[op, count]
        return template.format(*map(Text.at, args, levels, strict=True)), level
    if op in ("plus", "times", "and", "or", "xor") and not count:
        return "1" if op in ("times", "and") else "0", ATOM
    if op in ("plus", "times", "and", "or", "xor", "min", "max") and count == 1:
        return args[0].text, args[0].level
    if op == "plus":
        return " + ".join(arg.at(SUM) for arg in args).replace(" + -", " - "), SUM
    if op == "times":
        return "*".join(arg.at(PRODUCT) for arg in args), PRODUCT
    if op in ("and", "or", "min", "max") and count:
        return f"{op}({', '.join(arg.text for arg in args)})", ATOM
    if op == "xor":
        return "*".join(f"(2*not({arg.text}) - 1)" for arg in args) + " < 0", COMPARISON
    if op in _RELATIONS and count >= 2:
        pairs = [f"{a.at(SUM)} {_RELATIONS[op]} {b.at(SUM)}" for a, b in pairwise(args)]
        return (pairs[0], COMPARISON) if count == 2 else (f"and({', '.join(pairs)})", ATOM)
    if op == "piecewise" and count:
        parts = [arg.text for arg in args] + [_UNDEFINED] * (count % 2 == 0)
        return (f"piecewise({', '.join(parts)})", ATOM) if count > 1 else (args[0].text, args[0].level)
    if op == "factorial" and count == 1:
        return _factorial(args[0]), ATOM
    raise UnsupportedError(f"uses {quote(op)} with {count} argument(s), which cannot be represented.")


def _factorial(n: Text) -> str:
    """Return n! for a literal, and a table up to 30! for an expression in parameters."""
    if n.varies:
        raise UnsupportedError("takes the factorial of a changing value, which has no derivative.")
    if n.text.isdigit() and int(n.text) <= _LARGEST_FACTORIAL:
        return number_text(float(factorial(int(n.text)))).text
    table = ", ".join(f"{factorial(k)}, {n.at(SUM)} == {k}" for k in range(_FACTORIALS_IN_A_TABLE))
    return f"piecewise({table}, {_UNDEFINED})"
