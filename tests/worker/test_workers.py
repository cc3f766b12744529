"""Real Celery workers, given chunks that die, hang and overrun."""

import json
import os
import signal

import psutil
import pytest

from stochstab_worker.errors import QueueFullError
from tests.harness import STANDING_KEYS, living, until
from tests.worker.probe import SHORT_LEASE, draft, ended, runs, squares, worker

pytestmark = pytest.mark.anyio


@pytest.fixture
def diary(tmp_path):
    return str(tmp_path / "diary")


def starts(diary):
    return sorted(index for index, _ in runs(diary))


async def test_processes_share_a_job_and_celery_leaves_no_keys(store, url, redis, diary):
    job = await store.submit(draft(chunks=20, acts={-1: "dawdle"}, diary=diary), "")
    with worker(url):
        assert await squares(store, job) == [n * n for n in range(20)]
        await store.delete(job.id, "")
        assert set(redis.keys()) <= STANDING_KEYS
    assert starts(diary) == list(range(20))
    assert len({pid for _, pid in runs(diary)}) == 2


@pytest.mark.slow
async def test_spawned_processes_work_as_forked_ones_do(store, url):
    job = await store.submit(draft(), "")
    with worker(url, processes=1, start_method="spawn"):
        assert await squares(store, job) == [0, 1, 4]


@pytest.mark.slow
async def test_a_chunk_whose_process_dies_is_the_only_one_run_again(store, url, diary):
    job = await store.submit(draft(chunks=4, acts={2: "die once"}, diary=diary), "")
    with worker(url, lease=SHORT_LEASE):
        assert await squares(store, job) == [0, 1, 4, 9]
    assert starts(diary) == [0, 1, 2, 2, 3]


@pytest.mark.slow
async def test_a_chunk_that_always_kills_its_process_fails_only_its_job(store, url, diary):
    job = await store.submit(draft(acts={1: "die"}, diary=diary), "")
    with worker(url, processes=1, lease=1):
        job = await ended(store, job)
        assert await squares(store, await store.submit(draft(), "")) == [0, 1, 4]
    assert job.status == "failed"
    assert "Chunk 2 of 3 was tried 5 times" in job.error["detail"]
    assert "process died" in job.error["detail"]
    assert job.error["code"] == "worker_lost"
    assert starts(diary).count(1) == 5


@pytest.mark.slow
async def test_a_slow_chunk_keeps_its_lease_and_a_frozen_one_counts_once(store, url, diary):
    job = await store.submit(draft(acts={0: "freeze once", 1: "outlast a lease"}, diary=diary), "")
    with worker(url, processes=3, lease=SHORT_LEASE):
        until(lambda: starts(diary).count(0) == 2)
        os.kill(next(pid for index, pid in runs(diary) if index == 0), signal.SIGCONT)
        assert await squares(store, job) == [0, 1, 4]
    assert starts(diary) == [0, 0, 1, 2]


@pytest.mark.slow
async def test_a_process_stuck_in_native_code_is_replaced(store, url, diary):
    job = await store.submit(draft(acts={0: "hold the interpreter once"}, diary=diary), "")
    with worker(url, processes=1, lease=1):
        assert await squares(store, job) == [0, 1, 4]


async def test_errors_in_a_chunk_fail_the_job_and_tell_no_secrets(store, url, capfd):
    refused = await store.submit(draft(acts={1: "refuse"}), "")
    broken = await store.submit(draft(acts={1: "raise"}), "")
    with worker(url):
        refused, broken = await ended(store, refused), await ended(store, broken)
    assert refused.error["errors"] == [
        {"pointer": "/dt", "detail": "The step is too long.", "code": "invalid_value"}
    ]
    assert (refused.error["code"], broken.error["code"]) == ("invalid_value", "internal_error")
    assert "internal error" in broken.error["detail"]
    assert "private" not in broken.error["detail"]
    logged = [json.loads(line) for line in capfd.readouterr().err.splitlines()]
    assert any(line.get("job_id") == broken.id and "private" in line.get("traceback", "") for line in logged)


async def test_a_cancel_stops_work_with_or_without_checkpoints(store, url, tmp_path):
    with worker(url, processes=1):
        for act, survives in [("go on", True), ("ignore checkpoints", False)]:
            diary = str(tmp_path / act)
            job = await store.submit(draft(acts={-1: act}, diary=diary), "")
            process = psutil.Process(until(lambda diary=diary: runs(diary))[0][1])
            await store.cancel(job.id, "")
            assert await squares(store, await store.submit(draft(), "")) == [0, 1, 4]
            assert starts(diary) == [0]
            assert bool(living([process])) == survives


async def test_a_job_past_its_time_fails(store, url):
    job = await store.submit(draft(acts={-1: "go on"}), "")
    with worker(url, max_job_seconds=0.5):
        assert "max_job_seconds" in (await ended(store, job)).error["detail"]


async def test_a_job_past_its_memory_fails_at_once_and_alone(store, url, diary):
    job = await store.submit(draft(chunks=1, acts={0: "swell"}, diary=diary), "")
    with worker(url, processes=1, max_job_bytes=400 * 2**20):
        error = (await ended(store, job)).error
        assert await squares(store, await store.submit(draft(), "")) == [0, 1, 4]
    assert (error["code"], "max_job_bytes" in error["detail"], starts(diary)) == ("limit_exceeded", True, [0])


@pytest.mark.slow
async def test_a_small_job_passes_a_large_one(store, url, diary):
    large = await store.submit(draft(chunks=6000, acts={-1: "dawdle"}, diary=diary), "")
    with worker(url, processes=1):
        until(lambda: runs(diary))
        small = await store.submit(draft(acts={-1: "dawdle"}), "")
        before = len(runs(diary))
        assert await squares(store, small) == [0, 1, 4]
        assert len(runs(diary)) - before < 20
    assert (await store.get(large.id, "")).status == "running"


async def test_a_full_redis_refuses_new_jobs_and_finishes_accepted_ones(store, url, redis):
    job = await store.submit(draft(padding=3_000_000), "", "once")
    redis.script_flush()
    redis.config_set("maxmemory", 1)
    with pytest.raises(QueueFullError, match="out of memory"):
        await store.submit(draft(), "")
    with worker(url):
        assert await squares(store, job) == [0, 1, 4]
    assert (await store.submit(draft(padding=3_000_000), "", "once")).id == job.id
    assert redis.info()["evicted_keys"] == 0
    await store.delete(job.id, "")


async def test_a_job_begun_by_an_older_release_is_split_again(store, url, ledger, diary):
    job = await store.submit(draft(revision=0, diary=diary), "")
    ledger.store_part(ledger.claim({"probe": 0}), b"what that release wrote", 1)
    with worker(url):
        assert await squares(store, job) == [0, 1, 4]
    assert starts(diary) == [0, 1, 2]


async def test_lost_repeated_and_pickled_calls_do_no_harm(store, url, ledger, redis, diary, tmp_path):
    ledger.tend("gone", 1, 1, reap=False)
    job = await store.submit(draft(diary=diary), "")
    call = json.loads(redis.rpop("stochstab:calls"))
    # Unpickling this would make a folder.
    pickled = {"content-type": "application/x-python-serialize", "body": f"cos\nmkdir\n(V{tmp_path}/ran\ntR."}
    redis.lpush("stochstab:calls", json.dumps(call | pickled), *[json.dumps(call)] * 10)
    with worker(url):
        assert await squares(store, job) == [0, 1, 4]
    assert starts(diary) == [0, 1, 2]
    assert not (tmp_path / "ran").exists()
