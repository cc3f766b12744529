"""A Redis that an operator runs: with users, TLS or a replica to switch over to, and frozen or killed."""

import asyncio
import re
from contextlib import suppress
from importlib.resources import files

import psutil
import pytest
from redis import Redis

from stochstab_service.launch.redis_check import check_redis
from stochstab_service.launch.valkey import embedded
from stochstab_service.settings import StartupError
from stochstab_worker.connections import rights
from stochstab_worker.errors import QueueFullError, StoreUnavailableError
from stochstab_worker.store import JobStore
from tests.harness import ROOT, until
from tests.worker.network import certified, listening, node, relay
from tests.worker.probe import SHORT_LEASE, draft, runs, squares, worker

pytestmark = pytest.mark.anyio


def store_at(url):
    return JobStore(url, keep_seconds=60, max_unfinished=9)


@pytest.fixture
def user(redis, url):
    """Returns the URL of a user with the documented rights, changed by some rules."""

    def make(*rules):
        redis.execute_command(
            "ACL", "SETUSER", "ours", "reset", "on", ">secret", *rights.RULE.split(), *rules
        )
        return url.replace("unix://", "unix://ours:secret@")

    yield make
    redis.acl_deluser("ours")


def test_the_rights_are_documented_and_cover_every_command_of_the_scripts():
    source = "".join(file.read_text("utf-8") for file in (files("stochstab_worker") / "lua").iterdir())
    assert set(re.findall(r"redis\.p?call\('(\w+)'", source)) <= {line.split()[0] for line in rights.COMMANDS}
    assert rights.RULE in (ROOT / "docs/running.md").read_text("utf-8")


async def test_the_documented_rights_are_enough(user, redis):
    url = user()
    check_redis(url)
    redis.acl_log_reset()
    async with store_at(url) as store:
        job = await store.submit(draft(turns=2), "", "once", "label")
        with worker(url, processes=1):
            assert await squares(store, job) == [0, 1, 4]
            assert await store.check_fitness() == 1
        assert await store.request(job)
        assert (await store.census()).store_bytes
        await store.delete(job.id, "")
    assert redis.acl_log() == []


@pytest.mark.parametrize(
    ("rule", "named"),
    [
        ("-info", "INFO"),
        ("resetchannels", "PUBLISH, SUBSCRIBE"),
        ("-@scripting", "EVALSHA"),
        ("resetkeys", "HSET"),
    ],
)
def test_a_missing_right_is_named_at_start(user, rule, named):
    with pytest.raises(StartupError, match=named):
        check_redis(user(rule))


async def test_rights_that_are_lost_later_risk_no_job_and_undo_nothing(user):
    async with store_at(user("resetchannels")) as store:
        first, second = [await store.submit(draft(), "") for _ in range(2)]
        waiting = asyncio.create_task(store.get(first.id, "", wait=60))
        assert (await store.cancel(first.id, "")).status == (await waiting).status == "cancelled"
        await store.delete(second.id, "")
        user("-info")
        for attempt in (store.submit(draft(), ""), store.check_fitness()):
            with pytest.raises(StoreUnavailableError, match="INFO"):
                await attempt


async def test_what_refuses_every_job_fails_the_fitness_check(store, redis):
    assert await store.check_fitness() == 0
    redis.config_set("maxmemory-policy", "allkeys-lru")
    with pytest.raises(StoreUnavailableError, match="noeviction"):
        await store.check_fitness()
    redis.config_set("maxmemory-policy", "noeviction")
    redis.config_set("maxmemory", 1)
    with pytest.raises(QueueFullError, match="out of memory"):
        await store.check_fitness()


async def test_a_frozen_redis_fails_a_whole_crowd_after_one_timeout(store, redis, caplog):
    process = psutil.Process(redis.info()["process_id"])
    process.suspend()
    try:
        async with asyncio.timeout(30):  # A timeout for each in turn would take twice this.
            outcomes = await asyncio.gather(*(store.census() for _ in range(1400)), return_exceptions=True)
    finally:
        process.resume()
    assert {type(outcome) for outcome in outcomes} == {StoreUnavailableError}
    assert [record.cause for record in caplog.records if hasattr(record, "cause")] == ["TimeoutError"]
    assert (await store.census()).queued == 0


async def test_a_valkey_that_is_killed_amid_a_job_loses_no_turn(tmp_path):
    diary = str(tmp_path / "diary")
    with embedded(tmp_path, 2**30) as (server, url), Redis.from_url(url, retry=None) as redis:
        try:
            until(lambda: server.keep_running() or redis.ping())
            async with store_at(url) as store:
                job = await store.submit(draft(turns=3, acts={-1: "dawdle"}, diary=diary), "")
                with worker(url, processes=1, lease=SHORT_LEASE):
                    until(lambda: len(runs(diary)) > 1)
                    server.kill()
                    until(lambda: server.keep_running() or redis.ping())
                    assert await squares(store, job) == [0, 1, 4]
        finally:
            server.kill()
    assert len(runs(diary)) == 9


async def test_a_bad_certificate_is_called_one(tmp_path, caplog):
    tls = certified(tmp_path)

    def shake_hands(link):
        with suppress(OSError):
            tls.wrap_socket(link, server_side=True).close()

    with listening(shake_hands) as port:
        with pytest.raises(StartupError, match="certificate was refused: self"):
            check_redis(f"rediss://127.0.0.1:{port}")
        async with store_at(f"rediss://127.0.0.1:{port}") as store:
            with pytest.raises(StoreUnavailableError):
                await store.census()
    assert any("CERTIFICATE_VERIFY_FAILED" in getattr(record, "cause", "") for record in caplog.records)


async def test_after_a_switchover_behind_one_address_work_goes_on(tmp_path):
    with (
        node(tmp_path / "old") as (primary, old),
        node(tmp_path / "new", "--replicaof", "127.0.0.1", str(primary)) as (successor, new),
        listening(lambda link: relay(link, primary)) as port,
        worker(f"redis://127.0.0.1:{port}", processes=1),
    ):
        async with store_at(f"redis://127.0.0.1:{port}") as store:
            until(lambda: old.info("replication").get("slave0", {}).get("state") == "online")
            assert await squares(store, await store.submit(draft(), "")) == [0, 1, 4]
            await asyncio.gather(*(store.census() for _ in range(8)))  # This opens several connections.
            under_way = await store.submit(draft(turns=3, acts={-1: "dawdle"}), "")
            old.execute_command("FAILOVER")
            until(lambda: new.role()[0] == b"master")
            primary = successor
            for job in [under_way, *await asyncio.gather(*(store.submit(draft(), "") for _ in range(8)))]:
                assert await squares(store, job) == [0, 1, 4]
