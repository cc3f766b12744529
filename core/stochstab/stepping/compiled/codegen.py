"""From the graphs of routines to machine code.

Each node becomes a few LLVM instructions on a vector of paths. llvmlite, Numba's back end, compiles them.
Going round Numba skips its type inference, which for a large model takes most of a minute. It also gives each
model an engine of its own, which is freed when the cache drops it.
"""

import ctypes
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from math import nan
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features

from stochstab.expressions.graph import Expr, walk
from stochstab.expressions.operations import SMOOTH_FUNCTIONS
from stochstab.runtime import checkpoint
from stochstab.stepping.compiled.callbacks import callback
from stochstab.stepping.compiled.elementary import ELEMENTARY
from stochstab.stepping.compiled.vectors import INDEX, NUMBER, WIDTH, Code, Value
from stochstab.stepping.graphs.calls import Call, Result
from stochstab.stepping.graphs.routines import Routine, is_seldom, usual_nodes
from stochstab.stepping.layout import LANES

# The processor that Numba compiles the kernels for: this one, unless NUMBA_CPU_NAME says otherwise.
_PROCESSOR = llvm.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# As many numbers as registers can hold are loaded once, before the loop over paths.
_IN_REGISTERS = 20
# Past this many, elementary functions are called and not written out, which keeps compiling quick.
_MOST_INLINED = 8
# Up to this many, their long chains of operations leave the processor idle, so vectors are made wider: four
# of the processor's own. More would not fit its registers.
_MOST_WIDENED, _WIDER = 4, 4 if "+avx512f" in _FEATURES else 2
_NODES_A_CHECKPOINT = 4096
# The time that LLVM takes to place values in registers grows as the square of a routine's nodes. Past this
# many it leaves them in memory.
_MOST_OPTIMISED = 20_000
_SIGNS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}


def _extreme(sign: str, code: Code, a: Value, b: Value) -> Value:
    """Return a minimum or maximum that is NaN if either argument is."""
    return code.choose(code.compare(a, "!=", a), a, code.choose(code.compare(a, sign, b), a, b))


def _sign(code: Code, u: Value) -> Value:
    return code.choose(code.compare(u, ">", 0.0), 1.0, code.choose(code.compare(u, "<", 0.0), -1.0, u))


def _named(method: Callable[..., Value], name: str) -> Callable[..., Value]:
    return lambda code, *args: method(code, name, *args)


INSTRUCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _named(Code.library, name) for name in SMOOTH_FUNCTIONS},
    **ELEMENTARY,
    **{name: _named(Code.intrinsic, name) for name in ("sqrt", "floor", "ceil")},
    **{name: _named(Code.fusable, f"f{name}") for name in ("add", "sub", "mul", "div")},
    "neg": _named(Code.exact, "fneg"),
    "abs": _named(Code.intrinsic, "fabs"),
    "min": partial(_extreme, "<"),
    "max": partial(_extreme, ">"),
    "sign": _sign,
    "impulse": lambda code, u: code.choose(code.compare(u, "==", 0.0), nan, 0.0),
    "scale": lambda code, a, b: code.choose(code.compare(a, "!=", 0.0), code.fusable("fmul", a, b), 0.0),
}
"""Each of `operations.OPERATIONS` but `select` and the comparisons, which work on masks."""


@dataclass(frozen=True)
class Compiled:
    """C functions f(work, numbers, lanes, length, start, last_tick), valid while the rest lives."""

    addresses: tuple[int, ...]
    engine: Any
    callbacks: tuple[Any, ...]


@lru_cache(maxsize=64)
def compile_routines(routines: tuple[Routine, ...]) -> Compiled:
    """Compile routines, each to run on the first `lanes` paths of a group."""
    module = ir.Module()
    functions = [_Function(module, f"routine{k}", routine) for k, routine in enumerate(routines)]
    size = max(function.size for function in functions)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(
        _PROCESSOR, _FEATURES, opt=2 if size <= _MOST_OPTIMISED else 0, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module), llvm.create_context()), machine)
    engine.finalize_object()
    addresses = tuple(engine.get_function_address(function.name) for function in functions)
    return Compiled(addresses, engine, tuple(c for function in functions for c in function.callbacks))


class _Function:
    """One routine, written into a module. What is the same on every path comes before the loop over them."""

    def __init__(self, module: Any, name: str, routine: Routine) -> None:
        pointer = NUMBER.as_pointer()
        shape = ir.FunctionType(ir.VoidType(), [pointer, pointer, INDEX, NUMBER, NUMBER, NUMBER])
        function = ir.Function(module, shape, name)
        work, self._numbers, lanes, *self._times = function.args
        builder = ir.IRBuilder(function.append_basic_block())
        self.name, self.callbacks = name, list[Any]()
        self._values: dict[Expr, Value] = {}
        self._masks: dict[Expr, Value] = {}

        nodes = usual_nodes([value for _, value in routine])
        self.size = len(nodes)
        self._seldom: dict[Expr, list[Expr]] = {}
        for node in filter(is_seldom, nodes):
            self._seldom.setdefault(node.args[0], []).append(node.args[1])
        self._held: dict[tuple[Expr, Expr], Value] = {}
        functions = sum(node.op in ELEMENTARY for node in nodes)
        self._inlines = sum(node.op in ELEMENTARY for node in walk(nodes)) <= _MOST_INLINED
        self._code = Code(builder, _WIDER * WIDTH if 0 < functions <= _MOST_WIDENED else WIDTH)
        for node in nodes:
            if "step" in node.leaves and "state" not in node.leaves:
                self._value(node)
        for node in [node for node in nodes if node.op == "parameter"][:_IN_REGISTERS]:
            self._value(node)
        with cgutils.for_range_slice(builder, INDEX(0), lanes, INDEX(self._code.width)) as (lane, _):
            self._paths = builder.gep(work, [lane])
            for count, node in enumerate(nodes, 1):
                if is_seldom(node):
                    self._values[node] = self._seldom_choice(*node.args)
                self._value(node)
                if count % _NODES_A_CHECKPOINT == 0:
                    checkpoint()
            for row, value in routine:
                builder.store(self._values[value], self._place(row), align=8)
        builder.ret_void()

    def _value(self, node: Expr) -> Value:
        if node not in self._values:
            self._values[node] = self._operation(node) if node.args else self._leaf(node)
        return self._values[node]

    def _seldom_choice(self, test: Expr, yes: Expr, no: Expr) -> Value:
        """Return a choice. The first that hangs on a test computes every `yes` of that test, in a branch."""
        code, mask = self._code, self._masks[test.args[0]]
        if (test, yes) not in self._held:
            wanted, known = self._seldom[test], (dict(self._values), dict(self._masks))

            def branch() -> list[Value]:
                for node in walk(wanted):
                    self._value(node)
                checkpoint()
                return [self._values[root] for root in wanted]

            self._held.update(zip([(test, root) for root in wanted], code.if_any(mask, branch), strict=True))
            self._values, self._masks = known
        return code.choose(mask, self._held[test, yes], self._values[no])

    def _place(self, row: int) -> Value:
        builder = self._code.builder
        return builder.bitcast(builder.gep(self._paths, [INDEX(row * LANES)]), self._code.type.as_pointer())

    def _leaf(self, node: Expr) -> Value:
        code = self._code
        if node.op == "state":
            return code.builder.load(self._place(node.index), align=8)
        if node.op == "step":
            return code.broadcast(self._times[node.index - 1])
        assert node.op == "parameter"
        return code.broadcast(code.builder.load(code.builder.gep(self._numbers, [INDEX(node.index)])))

    def _operation(self, node: Expr) -> Value:
        code, args = self._code, [self._value(arg) for arg in node.args]
        if isinstance(node.op, Call):
            return self._call(node.op, args)
        if isinstance(node.op, Result):
            return args[0][node.op.number]
        if node.op in _SIGNS:
            self._masks[node] = code.compare(args[0], _SIGNS[node.op], args[1])
            return code.choose(self._masks[node], 1.0, 0.0)
        if node.op == "select":
            mask = self._masks.get(node.args[0]) or code.compare(args[0], "!=", 0.0)
            return code.choose(mask, args[1], args[2])
        if node.op in ELEMENTARY and not self._inlines:
            return code.builder.call(_subroutine(code, node.op, len(args)), args)
        return INSTRUCTIONS[node.op](code, *args)

    def _call(self, call: Call, args: list[Value]) -> list[Value]:
        """Hand vectors to NumPy in memory of their own, and return those that come back."""
        code, builder = self._code, self._code.builder
        self.callbacks.append(callback(call, len(args), code.width))
        room = cgutils.alloca_once(builder, code.type, size=len(args) + call.results)
        places = [builder.gep(room, [INDEX(k)]) for k in range(len(args) + call.results)]
        for value, place in zip(args, places, strict=False):
            builder.store(value, place)
        address = ir.IntType(64)(ctypes.cast(self.callbacks[-1], ctypes.c_void_p).value)
        builder.call(
            builder.inttoptr(address, ir.FunctionType(ir.VoidType(), [room.type]).as_pointer()), [room]
        )
        return [builder.load(place) for place in places[len(args) :]]


def _subroutine(caller: Code, op: str, arguments: int) -> Any:
    module, name = caller.builder.module, f"vector_{op}"
    if name not in module.globals:
        function = ir.Function(module, ir.FunctionType(caller.type, [caller.type] * arguments), name)
        function.linkage = "internal"
        code = Code(ir.IRBuilder(function.append_basic_block()), caller.width)
        code.builder.ret(ELEMENTARY[op](code, *function.args))
    return module.globals[name]
