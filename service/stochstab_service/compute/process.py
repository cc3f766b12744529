"""The loop of a computing process."""

import gc
import logging
import os
import pickle
import signal
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from math import inf
from time import monotonic
from typing import Any

from stochstab.errors import InvalidProblemError, LimitExceededError
from stochstab.runtime import Runtime, using
from stochstab_service.compute.wire import HEADER, pack, pack_piece
from stochstab_service.errors import InternalError
from stochstab_worker import logs

log = logging.getLogger(__name__)

GRACE_SECONDS = 1.0


@dataclass(frozen=True)
class Terms:
    """Whose functions a pool's processes call, and on what conditions.

    `seconds` is for each call, and `memory_bytes` bounds a process's resident memory during one.
    """

    module: str
    runtime: Runtime
    seconds: float
    log_level: str
    niceness: int = 0
    memory_bytes: float = inf


def serve(link: socket.socket, terms: Terms) -> None:
    """Answer calls, one at a time, until the API closes the link."""
    logs.configure(terms.log_level, ())
    os.nice(terms.niceness)
    functions = vars(import_module(terms.module))
    gc.freeze()
    link.setblocking(True)
    with link, link.makefile("rb") as calls, suppress(ConnectionError):
        link.sendall(pack("ready"))
        while header := calls.read(HEADER.size):
            name, arguments, request_id = pickle.loads(calls.read(HEADER.unpack(header)[0]))
            # The API kills a process that overruns. The alarm does so if the API is gone.
            signal.setitimer(signal.ITIMER_REAL, terms.seconds + 5 * GRACE_SECONDS)
            link.sendall(pack(_call(functions[name], arguments, request_id, terms, link)))
            signal.setitimer(signal.ITIMER_REAL, 0)


def _call(
    function: Callable[..., object],
    arguments: tuple[Any, ...],
    request_id: str,
    terms: Terms,
    link: socket.socket,
) -> object:
    """Return the function's outcome, or the error for the API to raise. A generator's pieces are sent."""
    try:
        with using(Runtime(terms.runtime.limits, terms.runtime.solver, monotonic() + terms.seconds)):
            outcome = function(*arguments)
            if not isinstance(outcome, Iterator):
                return outcome
            for piece in outcome:
                link.sendall(pack_piece(piece))
            return None
    except ConnectionError:
        raise
    except InvalidProblemError as error:
        return error
    except MemoryError:
        log.exception("A computation ran out of memory", extra={"request_id": request_id})
        return LimitExceededError(
            "The server ran out of memory on this request. Make it smaller.", code="out_of_memory"
        )
    except Exception:
        log.exception("A computation failed", extra={"request_id": request_id})
        return InternalError()
