"""The computing processes, running the standard library's functions as stand-ins for native code."""

import asyncio
import os
import signal

import psutil
import pytest

from stochstab.errors import LimitExceededError
from stochstab.runtime import Runtime
from stochstab_service.compute.pool import Pool
from stochstab_service.compute.process import Terms
from stochstab_service.errors import BusyError, InternalError
from tests.harness import living, until

pytestmark = pytest.mark.anyio


def pool_of(module, seconds=60, size=2, **others):
    terms = Terms(module, Runtime(), seconds, "error", **others)
    return Pool(terms, size=size, warm=1, busy="busy", overrun="overrun", overweight="overweight")


async def call(pool, *arguments):
    async with pool.place() as function:
        return await function(*arguments)


async def test_a_call_that_never_checkpoints_is_killed_and_stalls_no_other():
    async with pool_of("os", seconds=0.5) as pool:
        pid = await call(pool, "getpid")
        process = psutil.Process(pid)
        frozen = asyncio.create_task(call(pool, "kill", pid, signal.SIGSTOP))
        await asyncio.sleep(0)
        assert await call(pool, "getpid") not in (pid, os.getpid())
        with pytest.raises(LimitExceededError, match="overrun"):
            await frozen
    assert until(lambda: not living([process]))


async def test_a_crash_or_an_exception_costs_only_its_own_call():
    async with pool_of("os") as pool:
        for arguments in [("_exit", 1), ("stat", "/no/such/secret")]:
            with pytest.raises(InternalError) as caught:
                await call(pool, *arguments)
            assert "secret" not in str(caught.value)
        assert len(await call(pool, "urandom", 3_000_000)) == 3_000_000


async def test_an_idle_process_that_died_is_passed_over():
    async with pool_of("os") as pool:
        process = psutil.Process(await call(pool, "getpid"))
        process.kill()
        until(lambda: not living([process]))
        assert await call(pool, "getpid") != process.pid


async def test_a_full_pool_makes_callers_wait_and_then_refuses():
    async with pool_of("os", seconds=0.3, size=1) as pool:
        async with pool.place():
            with pytest.raises(BusyError):
                await call(pool, "getpid")
            waiting = asyncio.create_task(call(pool, "getpid"))
            await asyncio.sleep(0)
        assert await waiting


async def test_idle_processes_go_but_for_the_warm_ones(monkeypatch):
    monkeypatch.setattr("stochstab_service.compute.pool._IDLE_SECONDS", 0.2)
    async with pool_of("os", size=4) as pool:
        pids = set(await asyncio.gather(*(call(pool, "getpid") for _ in range(4))))
        assert len(pids) > 1
        while sum(map(psutil.pid_exists, pids)) > 1:
            await asyncio.sleep(0.05)
        await asyncio.sleep(0.3)
        assert await call(pool, "getpid") in pids


async def test_running_out_of_memory_is_called_that():
    async with pool_of("os") as pool:
        with pytest.raises(LimitExceededError, match="out of memory"):
            await call(pool, "urandom", 2**60)


async def test_a_call_past_its_memory_is_ended_even_in_native_code():
    async with pool_of("builtins", memory_bytes=400 * 2**20) as pool:
        with pytest.raises(LimitExceededError, match="overweight"):
            await call(pool, "list", range(10**8))
        assert await call(pool, "abs", -1) == 1


async def test_a_generator_is_sent_in_pieces_and_a_full_sink_ends_it():
    class Sink(list):
        def write(self, piece):
            if piece == b"too much":
                raise BusyError("full")
            self.append(piece)

    pieces = [b"a", bytes(2**20), b"", b"z"]
    async with pool_of("builtins") as pool, pool.place() as function:
        with pytest.raises(BusyError, match="full"):
            await function("iter", [b"too much", *pieces], sink=Sink())
        assert await function("iter", pieces, sink=(sink := Sink())) is None
        assert sink == pieces
