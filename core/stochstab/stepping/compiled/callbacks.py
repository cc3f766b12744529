"""Calling NumPy from compiled code. An exception cannot pass through that code, so it waits outside."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from stochstab.stepping.graphs.calls import Call

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double))
_raised: ContextVar[list[BaseException]] = ContextVar("raised_in_a_call")


def callback(call: Call, arguments: int, width: int) -> Any:
    """Return a C function of rows of `width` paths: the arguments, and then room for the results."""

    def run(address: Any) -> None:
        rows, raised = np.ctypeslib.as_array(address, (arguments + call.results, width)), _raised.get()
        rows[arguments:] = np.nan
        try:
            if not raised:
                # Without noise, all the paths of a vector are the same one.
                are_alike = bool((rows[:arguments] == rows[:arguments, :1]).all())
                with np.errstate(all="ignore"):
                    rows[arguments:] = call.function(rows[:arguments, : 1 if are_alike else width].T.copy()).T
        except BaseException as error:
            raised.append(error)

    return _SIGNATURE(run)


@contextmanager
def raising() -> Iterator[None]:
    """Run compiled code, and then raise what any of its calls did."""
    raised: list[BaseException] = []
    token = _raised.set(raised)
    try:
        yield
    finally:
        _raised.reset(token)
    if raised:
        raise raised[0]
