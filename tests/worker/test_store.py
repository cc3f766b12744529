"""The rules of the queue, against a real Valkey. The test plays the workers, so each race runs one way."""

import asyncio
import json
from contextlib import closing
from dataclasses import replace

import pytest

from stochstab.errors import InvalidProblemError
from stochstab_worker.errors import QueueFullError, StoreUnavailableError, UnknownJobError
from stochstab_worker.ledger import Ledger, NotWanted
from stochstab_worker.store import JobStore
from tests.harness import STANDING_KEYS, until
from tests.worker.probe import ABLE, draft, lapse

pytestmark = pytest.mark.anyio


def finish_all(ledger, result=b"{}"):
    while step := ledger.claim(ABLE):
        if step.index < step.chunks:
            ledger.store_part(step, b"part", 0.1)
        else:
            ledger.store_result(step, result)


async def fetch(store, job):
    return b"".join([piece async for piece in store.result(await store.get(job.id, ""))])


async def test_a_job_moves_forward_through_its_chunks_and_its_merge(store, ledger):
    job = await store.submit(draft(chunks=3), "")
    assert (job.status, job.progress, job.started_at, job.expires_at) == ("queued", 0, None, None)
    steps = [ledger.claim(ABLE) for _ in range(3)]
    assert ledger.claim(ABLE) is None
    for done, step in enumerate(reversed(steps), start=1):
        ledger.store_part(step, b"%d" % step.index, 0.1)
        job = await store.get(job.id, "")
        assert (job.status, job.progress) == ("running", done / 4)
    merge = ledger.claim(ABLE)
    assert list(ledger.parts(merge)) == [b"0", b"1", b"2"]
    ledger.store_result(merge, b"[1]")
    job = await store.get(job.id, "")
    assert (job.status, job.progress, await fetch(store, job)) == ("succeeded", 1, b"[1]")
    assert job.created_at <= job.started_at <= job.finished_at
    assert (job.expires_at - job.finished_at).total_seconds() == 3600


async def test_a_chunk_handed_in_twice_counts_once(store, ledger, redis):
    job = await store.submit(draft(chunks=2), "")
    slow = ledger.claim(ABLE)
    assert lapse(redis, ledger) == [f"{job.id}:0"]
    second = ledger.claim(ABLE)
    assert second.index == slow.index
    ledger.store_part(slow, b"first", 1)
    assert not ledger.renew(second, 1)
    for step in (second, slow):
        ledger.store_part(step, b"again", 1)
    assert (await store.get(job.id, "")).progress == 1 / 3
    ledger.store_part(ledger.claim(ABLE), b"other", 1)
    assert list(ledger.parts(ledger.claim(ABLE))) == [b"first", b"other"]
    assert ledger.claim(ABLE) is None


async def test_a_late_part_spares_the_rerun_that_was_waiting(store, ledger, redis):
    await store.submit(draft(chunks=2), "")
    slow = ledger.claim(ABLE)
    lapse(redis, ledger)
    ledger.store_part(slow, b"late", 1)
    assert ledger.claim(ABLE).index == 1
    assert ledger.claim(ABLE) is None


async def test_two_merges_never_mix_their_pieces(store, ledger, redis):
    job = await store.submit(draft(chunks=1), "")
    first = ledger.claim(ABLE)
    lapse(redis, ledger)
    second = ledger.claim(ABLE)
    assert ledger._run("store_result", first, 0, b"aa")
    assert ledger._run("store_result", second, 0, b"bb")
    assert not ledger._run("store_result", first, 1, b"aa", 4, 2)
    for _ in range(2):
        assert ledger._run("store_result", second, 1, b"cc")
    assert ledger._run("store_result", second, 2, b"d", 5, 2)
    assert await fetch(store, job) == b"bbccd"


@pytest.mark.parametrize("size", [2**20 - 1, 2**20, 3 * 2**20 + 1])
async def test_a_large_result_comes_back_whole(store, ledger, size):
    job = await store.submit(draft(chunks=1), "")
    result = (bytes(range(251)) * (size // 251 + 1))[:size]
    finish_all(ledger, result)
    assert await fetch(store, job) == result


async def test_nothing_moves_a_job_that_has_ended(store, ledger, redis):
    job = await store.submit(draft(chunks=2), "")
    step = ledger.claim(ABLE)
    cancelled = await store.cancel(job.id, "")
    assert not ledger.renew(step, 0)
    ledger.store_part(step, b"late", 1)
    ledger.give_back(step)
    ledger.refuse(step, InvalidProblemError("late"))
    ledger.replan(step, draft())
    with pytest.raises(NotWanted):
        ledger.store_result(replace(step, index=2), b"{}")
    assert ledger.claim(ABLE) is None
    assert await store.cancel(job.id, "") == cancelled
    assert cancelled.status == "cancelled"
    assert redis.keys("stochstab:job:*") == [f"stochstab:job:{job.id}".encode()]

    done = await store.submit(draft(), "")
    finish_all(ledger)
    assert (await store.cancel(done.id, "")).status == "succeeded"


async def test_a_step_fails_its_job_on_the_fifth_lapse(store, ledger, redis):
    job = await store.submit(draft(chunks=2), "")
    for _ in range(5):
        assert not (await store.get(job.id, "")).ended
        assert ledger.claim(ABLE).index == 0
        lapse(redis, ledger)
    assert "Chunk 1 of 2 was tried 5 times" in (await store.get(job.id, "")).error["detail"]


async def test_worker_time_is_summed_over_chunks(store, ledger):
    job = await store.submit(draft(), "")
    ledger.store_part(ledger.claim(ABLE), b"", 600)
    step = ledger.claim(ABLE)
    assert ledger.renew(step, 399)
    assert not ledger.renew(step, 401)
    assert "max_job_seconds, which is 1000" in (await store.get(job.id, "")).error["detail"]


async def test_jobs_take_turns_and_a_new_one_goes_first(store, ledger):
    large = [await store.submit(draft(chunks=1000), "") for _ in range(2)]
    turns = []
    for _ in range(6):
        turns.append(ledger.claim(ABLE).job_id)
        await asyncio.sleep(0.002)
    assert turns == turns[:2] * 3
    assert set(turns) == {job.id for job in large}
    small = await store.submit(draft(chunks=1), "")
    assert ledger.claim(ABLE).job_id == small.id


async def test_calls_are_bounded_by_workers_and_made_good_when_lost(store, ledger, redis):
    ledger.tend("worker", 2, 60, reap=False)
    for _ in range(5):
        await store.submit(draft(chunks=1000), "")
    calls = [json.loads(call) for call in redis.lrange("stochstab:calls", 0, -1)]
    assert [call["content-type"] for call in calls] == ["application/json"] * 2
    redis.delete("stochstab:calls")
    ledger.tend("worker", 2, 60, reap=False)
    assert redis.llen("stochstab:calls") == 2


@pytest.mark.parametrize("stage", ["queued", "running", "succeeded", "cancelled"])
async def test_delete_leaves_no_keys(store, ledger, redis, stage):
    ledger.tend("worker", 2, 60, reap=False)
    job = await store.submit(draft(chunks=4), "me", "once")
    if stage != "queued":
        ledger.store_part(ledger.claim(ABLE), b"part", 1)
        ledger.give_back(ledger.claim(ABLE))
        late = ledger.claim(ABLE)
    if stage == "succeeded":
        ledger.give_back(late)
        finish_all(ledger)
    if stage == "cancelled":
        await store.cancel(job.id, "me")
    assert (await store.get(job.id, "me")).status == stage
    await store.delete(job.id, "me")
    if stage != "queued":
        ledger.store_part(late, b"late", 1)
    assert set(redis.keys()) <= STANDING_KEYS
    with pytest.raises(UnknownJobError):
        await store.get(job.id, "me")


async def test_expiry_leaves_no_keys_and_spares_unfinished_jobs(url, ledger, redis):
    async with JobStore(url, keep_seconds=0.05, max_unfinished=9) as store:
        job = await store.submit(draft(), "me", "once")
        await asyncio.sleep(0.1)
        assert (await store.get(job.id, "me")).status == "queued"
        finish_all(ledger)
        until(lambda: not ledger.tend("worker", 1, 60, reap=True) and set(redis.keys()) <= STANDING_KEYS)
        assert (await store.submit(draft(), "me", "once")).id != job.id


async def test_an_idempotency_key_makes_one_job_for_each_owner(store):
    jobs = await asyncio.gather(*(store.submit(draft(), "me", "once") for _ in range(10)))
    assert len({job.id for job in jobs}) == 1
    assert (await store.submit(draft(), "you", "once")).id != jobs[0].id
    with pytest.raises(InvalidProblemError, match="another body"):
        await store.submit(draft(chunks=9), "me", "once")


async def test_a_full_queue_refuses_until_a_job_ends(url):
    async with JobStore(url, keep_seconds=60, max_unfinished=1) as store:
        job = await store.submit(draft(), "", "once")
        with pytest.raises(QueueFullError, match="max_queued_jobs"):
            await store.submit(draft(), "")
        assert (await store.submit(draft(), "", "once")).id == job.id
        await store.cancel(job.id, "")
        assert (await store.submit(draft(), "")).status == "queued"


async def test_a_redis_that_may_evict_is_given_no_job(store, redis):
    redis.config_set("maxmemory-policy", "allkeys-lru")
    with pytest.raises(StoreUnavailableError, match="noeviction"):
        await store.submit(draft(), "")
    redis.config_set("maxmemory", 0)
    assert (await store.submit(draft(), "")).status == "queued"


async def test_a_wait_is_woken_by_the_end_and_does_not_poll(store, redis):
    job = await store.submit(draft(), "")
    waiting = asyncio.create_task(store.get(job.id, "", wait=600))
    while not redis.pubsub_numsub("stochstab:ended")[0][1]:
        await asyncio.sleep(0.01)
    redis.config_resetstat()
    await asyncio.sleep(1)
    # It looks once at the start, and once more when its subscription is confirmed.
    assert redis.info("commandstats").get("cmdstat_hget", {"calls": 0})["calls"] <= 2
    await store.cancel(job.id, "")
    assert (await asyncio.wait_for(waiting, 30)).status == "cancelled"


async def test_a_wait_hears_of_an_end_that_came_while_it_was_cut_off(store, ledger, redis):
    job = await store.submit(draft(), "")
    waiting = asyncio.create_task(store.get(job.id, "", wait=600))
    while not redis.client_kill_filter(_type="pubsub"):
        await asyncio.sleep(0.01)
    finish_all(ledger)
    assert (await asyncio.wait_for(waiting, 30)).status == "succeeded"


async def test_a_worker_leaves_a_newer_releases_job_to_others(store, ledger):
    newer = await store.submit(draft(revision=2, chunks=1), "")
    older = await store.submit(draft(chunks=1), "")
    assert ledger.claim(ABLE).job_id == older.id
    assert ledger.claim(ABLE) is None
    assert ledger.claim({"probe": 2}).job_id == newer.id


async def test_parts_of_an_old_plan_are_not_mixed_into_a_new_one(store, ledger):
    job = await store.submit(draft(), "")
    ledger.store_part(ledger.claim(ABLE), b"old", 1)
    straggler = ledger.claim(ABLE)
    ledger.replan(ledger.claim({"probe": 2}), draft(revision=2, chunks=2))
    ledger.store_part(straggler, b"old", 1)
    assert (await store.get(job.id, "")).progress == 0
    for _ in range(2):
        ledger.store_part(ledger.claim({"probe": 2}), b"new", 1)
    assert list(ledger.parts(ledger.claim({"probe": 2}))) == [b"new", b"new"]


async def test_renewing_keeps_a_lease(store, url):
    await store.submit(draft(), "")
    with closing(Ledger(url, lease_seconds=600, max_job_seconds=9)) as ledger:
        step = ledger.claim(ABLE)
        ledger._redis.zadd("stochstab:leases", {f"{step.job_id}:0": 0})
        assert ledger.renew(step, 0)
        assert ledger.tend("worker", 1, 60, reap=True) == []
