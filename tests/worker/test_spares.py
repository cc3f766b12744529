"""Small jobs pass steps that cannot pause."""

import os

import psutil
import pytest

from stochstab_worker.processes.spares import MOST_SPARES
from tests.harness import living, until
from tests.worker.probe import ABLE, draft, runs, squares, worker

pytestmark = pytest.mark.anyio


def overrun(redis):
    """Make every step that is leased an old one."""
    for key in redis.keys("stochstab:job:*:leases"):
        for step, token in redis.hgetall(key).items():
            redis.hset(key, step, token.partition(b"@")[0] + b"@0")


async def test_only_a_job_with_no_process_is_held_up_and_only_once_every_step_overruns(store, ledger, redis):
    await store.submit(draft(chunks=9), "")
    ledger.claim(ABLE)
    overrun(redis)
    assert not ledger.is_held_up(ABLE, 1, takes_long=True)
    ledger.claim(ABLE)
    older, newer = [await store.submit(draft(chunks=1), "") for _ in range(2)]
    assert not ledger.is_held_up(ABLE, 2, takes_long=True)
    overrun(redis)
    assert not ledger.is_held_up(ABLE, 3, takes_long=True)
    assert not ledger.is_held_up({"other": 1}, 2, takes_long=True)
    assert ledger.claim_held_up(ABLE, 2, takes_long=True, newest_first=True).job_id == newer.id
    assert ledger.claim_held_up(ABLE, 2, takes_long=True, newest_first=False) is None
    overrun(redis)
    assert ledger.claim_held_up(ABLE, 2, takes_long=True, newest_first=False).job_id == older.id


async def test_a_step_makes_way_once_and_at_no_cost(store, ledger, redis):
    job = await store.submit(draft(chunks=1), "")
    ledger.claim(ABLE)
    overrun(redis)
    ledger.make_way(os.getpid() + 1)
    assert ledger.claim(ABLE) is None
    ledger.make_way(os.getpid())
    assert not ledger.is_held_up(ABLE, 0, takes_long=False)
    assert ledger.claim_held_up(ABLE, 0, takes_long=True, newest_first=True).job_id == job.id
    assert (await store.census()).retries == {}


@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
async def test_a_spare_runs_a_small_job_and_then_ends(store, url, tmp_path, method):
    long, small = str(tmp_path / "long"), str(tmp_path / "small")
    await store.submit(draft(chunks=5, acts={-1: "hold the interpreter"}, diary=long), "")
    with worker(url, processes=1, start_method=method):
        until(lambda: runs(long))
        assert await squares(store, await store.submit(draft(turns=2, diary=small), "")) == [0, 1, 4]
        until(lambda: not any(psutil.pid_exists(pid) for _, pid in runs(small)))
        [(_, pid)] = runs(long)
        assert living([psutil.Process(pid)])


@pytest.mark.slow
async def test_small_jobs_pass_more_long_ones_than_there_are_spares(store, url, tmp_path):
    diaries = [str(tmp_path / str(number)) for number in range(MOST_SPARES + 2)]
    jobs = [await store.submit(draft(chunks=1, acts={0: "ignore checkpoints"}, diary=d), "") for d in diaries]
    with worker(url, processes=1):
        until(lambda: all(map(runs, diaries)))
        for _ in range(2):
            assert await squares(store, await store.submit(draft(), "")) == [0, 1, 4]
        started = [runs(diary) for diary in diaries]
        assert [len(starts) for starts in started] == [1] * len(diaries)
        assert sum(psutil.pid_exists(starts[0][1]) for starts in started) == MOST_SPARES
        # When a long step ends, one that made way begins again.
        await store.cancel(jobs[0].id, "")
        until(lambda: sum(len(runs(diary)) for diary in diaries) == len(diaries) + 1)
    assert (await store.census()).retries == {}
