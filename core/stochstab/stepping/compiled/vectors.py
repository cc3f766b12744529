"""LLVM instructions on a vector of paths."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

type Value = Any
"""An LLVM value. Where a vector is expected, a Python number stands for a constant one."""

WIDTH = 8
"""The fewest paths in a vector. LLVM splits it where the processor's are shorter."""
NUMBER, INDEX = ir.DoubleType(), ir.IntType(32)


class Code:
    """Appends instructions to a function. None is reordered, and NaN and infinity keep their meaning."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.width, self.type = builder, width, ir.VectorType(NUMBER, width)
        self._integers = ir.VectorType(ir.IntType(64), width)
        # Writing a vector's numbers as text is slow, and a constant keeps its text.
        self._constants: dict[str, Value] = {}

    def _vector(self, value: Value) -> Value:
        if not isinstance(value, int | float):
            return value
        if (key := repr(value)) not in self._constants:
            kind = self._integers if isinstance(value, int) else self.type
            self._constants[key] = kind([value] * self.width)
        return self._constants[key]

    def exact(self, instruction: str, *args: Value) -> Value:
        """Return the result of an instruction such as "fadd" or "shl", rounded on its own."""
        return getattr(self.builder, instruction)(*map(self._vector, args))

    def fusable(self, instruction: str, a: Value, b: Value) -> Value:
        """Return a sum, difference, product or quotient. A product and a sum may be rounded as one."""
        return getattr(self.builder, instruction)(self._vector(a), self._vector(b), flags=("contract",))

    def compare(self, a: Value, sign: str, b: Value) -> Value:
        """Return a mask. NaN meets only "!="."""
        emit = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        return emit(sign, self._vector(a), self._vector(b))

    def choose(self, mask: Value, yes: Value, no: Value) -> Value:
        """Return `yes` where the mask is set, else `no`."""
        return self.builder.select(mask, self._vector(yes), self._vector(no))

    def multiply_add(self, a: Value, b: Value, c: Value) -> Value:
        """Return a·b + c, rounded once if the processor can do that. Emulating it would be far too slow."""
        return self.intrinsic("fmuladd", a, b, c)

    def intrinsic(self, name: str, *args: Value) -> Value:
        """Call one of LLVM's own functions, such as "sqrt"."""
        function = self._declared(f"llvm.{name}.v{self.width}f64", self.type, len(args))
        return self.builder.call(function, [*map(self._vector, args)])

    def library(self, name: str, *args: Value) -> Value:
        """Call a function of the C library on each path in turn."""
        function, result = self._declared(name, NUMBER, len(args)), args[0]
        for lane in map(INDEX, range(self.width)):
            number = self.builder.call(function, [self.builder.extract_element(x, lane) for x in args])
            result = self.builder.insert_element(result, number, lane)
        return result

    def if_any(self, mask: Value, compute: Callable[[], list[Value]]) -> list[Value]:
        """Return what `compute` appends, in a branch taken if any of the mask is set. Otherwise, 0."""
        builder = self.builder
        usual, lanes = builder.block, builder.bitcast(mask, ir.IntType(self.width))
        with builder.if_then(builder.icmp_unsigned("!=", lanes, lanes.type(0)), likely=False):
            values, rare = compute(), builder.block
        results = [builder.phi(self.type) for _ in values]
        for result, value in zip(results, values, strict=True):
            result.add_incoming(self._vector(0.0), usual)
            result.add_incoming(value, rare)
        return results

    def or_library(self, is_right: Value, value: Value, name: str, *args: Value) -> Value:
        """Return `value` where the mask is set, which is expected everywhere, and else the C library's."""
        builder = self.builder
        usual, lanes = builder.block, builder.bitcast(is_right, ir.IntType(self.width))
        with builder.if_then(builder.icmp_unsigned("!=", lanes, lanes.type(-1)), likely=False):
            mended, rare = self.choose(is_right, value, self.library(name, *args)), builder.block
        result = builder.phi(self.type)
        result.add_incoming(value, usual)
        result.add_incoming(mended, rare)
        return result

    def polynomial(self, x: Value, coefficients: Sequence[float]) -> Value:
        """Return a polynomial, lowest power first. Its even and odd halves are evaluated side by side."""
        square, halves = self.exact("fmul", x, x), []
        for half in (coefficients[0::2], coefficients[1::2]):
            value: Value = half[-1]
            for coefficient in reversed(half[:-1]):
                value = self.multiply_add(value, square, coefficient)
            halves.append(value)
        return self.multiply_add(halves[1], x, halves[0])

    def bits(self, x: Value) -> Value:
        """Return floats as the integers with the same bits."""
        return self.builder.bitcast(x, self._integers)

    def floats(self, bits: Value) -> Value:
        """Return integers as the floats with the same bits."""
        return self.builder.bitcast(bits, self.type)

    def broadcast(self, number: Value) -> Value:
        """Return one number on every path."""
        first = self.builder.insert_element(self.type(ir.Undefined), number, INDEX(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(INDEX, self.width)(None))

    def _declared(self, name: str, kind: Any, arguments: int) -> Any:
        module = self.builder.module
        if name in module.globals:
            return module.globals[name]
        return ir.Function(module, ir.FunctionType(kind, [kind] * arguments), name)
