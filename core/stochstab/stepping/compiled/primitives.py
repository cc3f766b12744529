"""How kernels are compiled and cached, and the machine operations that Numba has no name for."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from stochstab.stepping.layout import LANES

type Row = Any
"""A pointer to the `LANES` numbers of one row."""
type Word = Any
"""An unsigned 64-bit integer."""

# Kernels allocate nothing, so they do without reference counting. 1/0 is an infinity, as in NumPy.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_HERE = Path(__file__).parent
_LLVM_ONLY = ("codegen", "elementary", "vectors")
_SOURCES = [*sorted(p for p in _HERE.glob("*.py") if p.stem not in _LLVM_ONLY), _HERE.with_name("layout.py")]
_DIGEST = sha256(b"".join(path.read_bytes() for path in _SOURCES if path.exists())).hexdigest()[:12]


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk if there is anywhere to write.

    Numba notices a change only to the function's own file, so the name that it is cached under carries a
    digest of the files that it calls into.
    """
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def routine[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function into its callers, so that a loop around it can be vectorised."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def _operation(define: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(define))


@_operation
def row(typing: Any, array: Any, index: Any) -> Any:
    """Return a pointer to one row of a (rows, LANES) array. Row 0 is the start of any array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.gep(data, [builder.mul(args[1], args[1].type(LANES))], inbounds=True)

    return types.CPointer(types.float64)(array, types.int64), emit


def _bitcast(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.bitcast(args[0], context.get_value_type(signature.return_type))


@_operation
def singles(typing: Any, pointer: Any) -> Any:
    """Return a pointer to the same memory, as single-precision floats."""
    return types.CPointer(types.float32)(pointer), _bitcast


@_operation
def further(typing: Any, pointer: Any, count: Any) -> Any:
    """Return a pointer `count` numbers further on."""
    return pointer(pointer, types.int64), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@_operation
def reinterpret(typing: Any, value: Any) -> Any:
    """Return the bits of a float as an unsigned integer of the same width, or the reverse."""
    kind = "uint" if isinstance(value, types.Float) else "float"
    return getattr(types, f"{kind}{value.bitwidth}")(value), _bitcast


@_operation
def lowest_bit(typing: Any, mask: Any) -> Any:
    """Return the position of the lowest bit that is set."""
    return types.int64(types.uint64), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(0))


@_operation
def horner(typing: Any, x: Any, coefficients: Any) -> Any:
    """Return a polynomial, highest power first, by multiply-adds that are fused if the processor can."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, kind = builder.extract_value(args[1], 0), args[0].type
        multiply_add = builder.module.declare_intrinsic(
            "llvm.fmuladd", [kind], ir.FunctionType(kind, [kind] * 3)
        )
        for k in range(1, len(coefficients)):
            value = builder.call(multiply_add, [value, args[0], builder.extract_value(args[1], k)])
        return value

    return x(x, coefficients), emit


@_operation
def call_routine(typing: Any, address: Any, work: Any, numbers: Any, lanes: Any, times: Any) -> Any:
    """Call a model's compiled routine by its address, so that the caller is compiled once for all models."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = [
            context.make_array(work)(context, builder, args[1]).data,
            context.make_array(numbers)(context, builder, args[2]).data,
            builder.trunc(args[3], ir.IntType(32)),
            *(builder.extract_value(args[4], k) for k in range(3)),
        ]
        shape = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(builder.inttoptr(args[0], shape.as_pointer()), given)
        return context.get_dummy_value()

    return types.void(types.int64, work, numbers, types.int64, types.UniTuple(types.float64, 3)), emit


def address_of(function: Any, *arguments: Any) -> int:
    """Return where the code of a `kernel` for such arguments is, for `call_kernel`. This compiles it."""
    function.compile(kinds := tuple(map(numba.typeof, arguments)))
    compiled = function.overloads[kinds]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@_operation
def call_kernel(typing: Any, address: Any, arguments: Any) -> Any:
    """Call a `kernel` that returns a bool by its address, so that it is compiled only if it is needed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention, kinds = context.call_conv, [types.unliteral(kind) for kind in arguments]
        function = builder.inttoptr(args[0], convention.get_function_type(types.boolean, kinds).as_pointer())
        given = [builder.extract_value(args[1], k) for k in range(len(kinds))]
        return convention.call_function(builder, function, types.boolean, kinds, given)[1]

    return types.boolean(types.int64, arguments), emit


@inlined
def fill(target: Row, value: float) -> None:
    """target = value"""
    for i in range(LANES):
        target[i] = value


@inlined
def assign(target: Row, weight: float, source: Row) -> None:
    """target = weight·source"""
    for i in range(LANES):
        target[i] = weight * source[i]


@inlined
def accumulate(target: Row, weight: float, source: Row) -> None:
    """target += weight·source"""
    for i in range(LANES):
        target[i] += weight * source[i]
