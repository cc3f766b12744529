"""The vector functions against mpmath, and against NumPy where they are not finite."""

import ctypes
import platform

import mpmath
import numpy as np
import pytest

from stochstab.expressions.graph import apply, leaf, total
from stochstab.stepping.compiled import codegen
from stochstab.stepping.compiled.codegen import compile_routines
from stochstab.stepping.layout import LANES, rows

X, Y = leaf("state", 0), leaf("state", 1)
POINTER, NUMBER = ctypes.c_void_p, ctypes.c_double
SPECIAL = [
    0,
    1,
    -1,
    0.5,
    -0.5,
    2,
    -2,
    3,
    -3,
    5e-324,
    1e-310,
    1e308,
    709.9,
    -745.2,
    1e22,
    np.inf,
    -np.inf,
    np.nan,
]


def evaluate(graph, x, y=0):
    compiled, work = compile_routines((((2, graph),),)), rows(3)
    function = ctypes.CFUNCTYPE(None, POINTER, POINTER, ctypes.c_int, NUMBER, NUMBER, NUMBER)(
        *compiled.addresses
    )
    found = []
    for start in range(0, len(x), LANES):
        block = [np.broadcast_to(values, len(x))[start : start + LANES] for values in (x, y)]
        work[:2, : len(block[0])] = block
        function(work.ctypes.data, None, LANES, 0, 0, 0)
        found += work[2, : len(block[0])].tolist()
    return np.array(found)


def ulps(found, function, *arguments):
    with mpmath.workdps(40):
        exact = [function(*map(mpmath.mpf, point)) for point in zip(*arguments, strict=True)]
        return max(abs(a - b) / np.spacing(abs(float(b))) for a, b in zip(found.tolist(), exact, strict=True))


def samples(low, high, seed=0):
    return np.random.default_rng(seed).uniform(low, high, 300)


ANGLES = np.r_[samples(-7, 7), 10 ** samples(-20, 12), np.pi / 2 * np.arange(1, 300)]


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("exp", np.r_[samples(-745, 709), samples(-2, 2)]),
        ("log", np.r_[10 ** samples(-320, 308), samples(0.5, 2), 1 + samples(-1e-9, 1e-9)]),
        ("sin", ANGLES),
        ("cos", ANGLES),
        ("tanh", np.r_[samples(-25, 25), samples(-1, 1), 10 ** samples(-20, 0)]),
    ],
)
def test_a_function_is_right_to_a_few_ulps_and_at_its_ends(name, x):
    assert ulps(evaluate(apply(name, X), x), getattr(mpmath, name), x) < 3
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(evaluate(apply(name, X), SPECIAL), getattr(np, name)(SPECIAL), rtol=1e-15)


def test_a_power_is_right_to_a_few_ulps_and_at_its_ends():
    x = np.r_[10 ** samples(-30, 30), samples(0.5, 2)]
    y = np.r_[samples(-9, 9, 1), samples(-300, 300, 1)]
    assert ulps(evaluate(apply("pow", X, Y), x, y), mpmath.power, x, y) < 3
    x, y = (grid.ravel() for grid in np.meshgrid([v for v in SPECIAL if v != -np.inf], SPECIAL))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(evaluate(apply("pow", X, Y), x, y), x**y, rtol=1e-15, atol=1e-323)


def test_many_functions_in_one_routine_are_called_and_give_the_same():
    terms = [X]
    for _ in range(30):
        terms.append(apply("cos", terms[-1]))
    x = expected = value = samples(-3, 3)
    for _ in range(30):
        value = np.cos(value)
        expected = expected + value
    assert evaluate(total(terms), x) == pytest.approx(expected, rel=1e-14)


def test_a_processor_without_fused_multiply_adds_calls_no_library_for_them(monkeypatch):
    """Emulating them is hundreds of times slower. Without, a power loses an ulp of its logarithm."""
    if platform.machine() not in ("x86_64", "AMD64"):
        pytest.skip("Other processors all have them.")
    modules, parse = [], codegen.llvm.parse_assembly
    monkeypatch.setattr(codegen, "_PROCESSOR", "nehalem")
    monkeypatch.setattr(codegen, "_FEATURES", "")
    monkeypatch.setattr(
        codegen.llvm, "parse_assembly", lambda text, *rest: modules.append(text) or parse(text, *rest)
    )
    x, y = samples(0.1, 20), samples(-3, 3, 1)
    graph = total([apply("pow", X, Y), apply("exp", Y), apply("log", X), apply("sin", X), apply("tanh", Y)])
    found = evaluate(graph, x, y)
    assert found == pytest.approx(x**y + np.exp(y) + np.log(x) + np.sin(x) + np.tanh(y), rel=1e-13, abs=1e-13)
    machine = codegen.llvm.Target.from_default_triple().create_target_machine("nehalem")
    assert "fma" not in machine.emit_assembly(parse(modules[0]))
