"""Parts and paused states that are too large for one write."""

import random
from contextlib import closing

import pytest

from stochstab_worker import ledger as ledger_module
from stochstab_worker.ledger import Ledger, NotWanted
from stochstab_worker.store import JobStore
from tests.harness import STANDING_KEYS
from tests.worker.network import listening, node, relay
from tests.worker.probe import ABLE, draft, lapse

pytestmark = pytest.mark.anyio

MIB = 2**20


def noise(size):
    return random.Random(size).randbytes(size)


def sizes(redis, job):
    return [len(value) for value in redis.hvals(f"stochstab:job:{job.id}:parts")]


async def test_each_value_replaces_the_last_and_comes_back_whole(store, ledger, redis):
    job = await store.submit(draft(chunks=2), "")
    formats = []
    for size in (MIB, 3 * MIB + 1, 2 * MIB, 5, MIB + 1):
        step = ledger.claim(ABLE)
        ledger.pause(step, noise(size), 0.5, 1)
        assert ledger.state(step) == noise(size)
        assert max(sizes(redis, job)) <= MIB
        assert size <= sum(sizes(redis, job)) < size + 200
        formats.append(int(redis.hget(f"stochstab:job:{job.id}", "format")))
    assert formats == [1, 2, 2, 2, 2]
    for size in (2 * MIB + 7, 0):
        ledger.store_part(ledger.claim(ABLE), noise(size), 1)
    assert sum(sizes(redis, job)) < 2 * MIB + 200
    assert list(ledger.parts(ledger.claim(ABLE))) == [noise(2 * MIB + 7), b""]
    await store.delete(job.id, "")
    assert set(redis.keys()) <= STANDING_KEYS


async def test_an_upload_that_is_cut_short_harms_no_state_and_leaves_nothing(store, ledger, redis):
    job = await store.submit(draft(chunks=1), "")
    ledger.pause(ledger.claim(ABLE), noise(2 * MIB), 0.1, 1)
    slow = ledger.claim(ABLE)
    # The answer to a piece may be lost, and the piece sent again. One may not be skipped.
    assert [ledger._run("store_piece", slow, index, b"stale") for index in (0, 0, 1, 1, 3)] == [1, 1, 1, 1, 0]
    lapse(redis, ledger)
    step = ledger.claim(ABLE)
    assert ledger.state(step) == noise(2 * MIB)
    assert ledger._run("store_piece", step, 0, b"newer")
    with pytest.raises(NotWanted):
        ledger.pause(slow, noise(3 * MIB), 0.9, 1)
    ledger._run("store_part", slow, 2, b"stale", 1, 1000)
    ledger._run("pause", step, 1, b" state", 1, 1, 1000)
    assert ledger.state(ledger.claim(ABLE)) == b"newer state"
    assert sum(sizes(redis, job)) < 200


async def test_a_link_too_slow_for_the_whole_or_even_a_piece_still_carries_it(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger_module, "_SECONDS", 0.05)
    state = noise(6 * MIB)
    with node(tmp_path / "node") as (port, redis), listening(lambda link: relay(link, port, 1e7)) as slow:
        async with JobStore(f"redis://127.0.0.1:{port}", keep_seconds=60, max_unfinished=9) as store:
            await store.submit(draft(chunks=1), "")
        with closing(Ledger(f"redis://127.0.0.1:{port}", lease_seconds=60, max_job_seconds=99)) as near:
            step = near.claim(ABLE)
        with closing(Ledger(f"redis://127.0.0.1:{slow}", lease_seconds=60, max_job_seconds=99)) as far:
            far.pause(step, state, 0.5, 1)
            assert far.state(step) == state
        assert redis.info("stats")["total_net_input_bytes"] < 2.5 * len(state)
