"""The embedded Valkey's files: on a disk that fills up, and damaged."""

import os
import resource
import shutil
import subprocess
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from redis import Redis

from benchmarks.stack import serving
from stochstab_service.launch import rewriting
from stochstab_service.launch.disk import Disk
from stochstab_service.launch.valkey import _binary, embedded
from stochstab_service.settings import StartupError
from stochstab_worker.ledger import Ledger, NotWanted
from stochstab_worker.store import JobStore
from tests.harness import SWEEP, connect, plane, problem, result_of, submit, until, valkey
from tests.worker.probe import ABLE, draft


@pytest.fixture
def small_disk(tmp_path, request):
    """A file system, by default of 32 MiB, mounted in a namespace of its own that it goes with."""
    size = getattr(request, "param", "32m")
    script = f'mount -t tmpfs -o size={size} small "$0" && echo mounted && read -r _'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path]
    if not shutil.which("unshare"):
        pytest.skip("Needs unshare.")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            pytest.skip("Needs the right to make a mount namespace.")
        yield Path(f"/proc/{holder.pid}/root{tmp_path}")


def fill(disk):
    with suppress(OSError), (disk / "filler").open("ab", buffering=0) as file:
        while True:
            file.write(bytes(2**16))


def free(disk):
    return shutil.disk_usage(disk).free


@contextmanager
def supervised(folder):
    """Yield a function that does a round of the supervisor's work and pings Valkey, a client and the URL."""
    with embedded(folder, 2**30) as (server, url), Redis.from_url(url, retry=None) as redis:
        try:
            yield lambda: server.keep_running() or redis.ping(), redis, url
        finally:
            server.kill()


def journal_with_two_changes(folder):
    with valkey(folder) as (redis, _):
        for name in ("first", "second"):
            redis.pipeline().set(name, "kept").set("last", name).execute()
    return next(folder.glob("valkey/appendonlydir/*.incr.aof"))


@pytest.mark.parametrize(
    "rubbish", [bytes(4096), b"rubbish\n", b"*1\r\n$5\r\nMULTI\r\n*3\r\n$3\r\nSE" + bytes(99)]
)
def test_a_damaged_tail_is_cut_off_and_kept(tmp_path, rubbish):
    journal = journal_with_two_changes(tmp_path)
    journal.write_bytes(journal.read_bytes() + rubbish)
    with supervised(tmp_path) as (tend, redis, _):
        assert until(lambda: tend() and redis.mget("first", "second")) == [b"kept", b"kept"]
    assert [file.read_bytes() for file in tmp_path.glob("valkey/damaged-tail-*")] == [rubbish]


def test_damage_before_an_acknowledged_change_is_left_to_the_operator(tmp_path):
    journal = journal_with_two_changes(tmp_path)
    damaged = journal.read_bytes().replace(b"$5\r\nfirst", b"\0\0\0\0first", 1)
    journal.write_bytes(damaged)
    with supervised(tmp_path) as (tend, _, _), pytest.raises(StartupError, match="backup") as caught:
        until(lambda: tend() and False)
    assert journal.read_bytes() == damaged
    subprocess.run(str(caught.value).partition("run: ")[2], shell=True, check=True)
    with supervised(tmp_path) as (tend, _, _):
        until(tend)


def test_with_no_room_at_all_valkey_is_held_back_until_there_is_some(small_disk, caplog):
    journal_with_two_changes(small_disk)
    leftover = small_disk / "valkey/temp-rewriteaof-bg-1.aof"
    with embedded(small_disk, 2**30) as (server, url), Redis.from_url(url, retry=None) as redis:
        server.keep_running()
        until(redis.ping)
        server.kill()
        leftover.write_bytes(b"cut short")
        (small_disk / "valkey/reserve").write_bytes(b"")
        fill(small_disk)
        for _ in range(5):
            server.keep_running()
        assert caplog.text.count("The disk is full") == 1
        assert not leftover.exists()
        (small_disk / "filler").unlink()
        try:
            assert until(lambda: server.keep_running() or redis.get("last")) == b"second"
            assert server.exits == 0
        finally:
            server.kill()


@pytest.mark.anyio
async def test_a_result_that_does_not_fit_waits_for_room_and_a_deleted_one_gives_it_back(small_disk):
    result = os.urandom(10 * 2**20)
    (small_disk / "filler").write_bytes(bytes(19 * 2**20))
    with supervised(small_disk) as (tend, redis, url):
        process = until(lambda: tend() and redis.exists("stochstab:disk") and redis.info()["process_id"])
        async with JobStore(url, keep_seconds=60, max_unfinished=9) as store:
            job = await store.submit(draft(chunks=1), "")
            with closing(Ledger(url, lease_seconds=60, max_job_seconds=99)) as ledger:
                writer = threading.Thread(
                    target=ledger.store_result, args=(ledger.claim(ABLE), result), daemon=True
                )
                writer.start()
                until(lambda: "errorstat_NOROOM" in redis.info("errorstats"))
                (small_disk / "filler").unlink()
                until(lambda: tend() and not writer.is_alive())
            assert b"".join([piece async for piece in store.result(await store.get(job.id, ""))]) == result
            before = free(small_disk)
            await store.delete(job.id, "")
        until(lambda: tend() and free(small_disk) > before + 0.9 * len(result))
        assert redis.info()["process_id"] == process


@pytest.mark.slow
@pytest.mark.parametrize("small_disk", ["64m"], indirect=True)  # Its jobs and their rewrite must fit.
def test_a_disk_that_another_program_fills_is_explained_and_deleting_jobs_frees_space(small_disk):
    with serving(workers=1, data_dir=small_disk) as stack, connect(stack.url) as client:
        small = submit(client, "sweeps", SWEEP)
        kept = result_of(client, small)
        large = [submit(client, "sweeps", plane(300)) for _ in range(4)]
        assert sum(len(result_of(client, job)) for job in large) > 8 * 2**20
        fill(small_disk)
        until(lambda: (small_disk / "valkey/reserve").stat().st_size == 0, seconds=30)
        until(lambda: "disk" in client.get("/readyz").text, seconds=30)
        assert "disk" in problem(client.post("/v1/sweeps", json=SWEEP), 429)
        assert any("disk" in line["message"] for line in stack.log())
        process = stack.pid("valkey")
        time.sleep(3)
        assert (stack.pid("valkey"), result_of(client, small)) == (process, kept)

        def stored_bytes():
            return sum(file.stat().st_size for file in small_disk.glob("valkey/appendonlydir/*"))

        before = stored_bytes()
        for job in large:
            assert client.delete(job["links"]["self"]).status_code == 204
        until(lambda: stored_bytes() < before / 10, seconds=30)
        os.truncate(small_disk / "filler", 10 * 2**20)
        until(lambda: client.get("/readyz").status_code == 200, seconds=30)
        assert result_of(client, submit(client, "sweeps", SWEEP)) == kept


@pytest.mark.anyio
async def test_jobs_that_together_overfill_the_disk_all_finish_as_results_are_deleted(small_disk):
    """Their parts alone would take all the room, and nothing here can be compressed."""
    part, result, stop = os.urandom(2**19), os.urandom(3 * 2**20), threading.Event()

    def work(ledger):
        while not stop.is_set():
            with suppress(NotWanted):
                if (step := ledger.claim(ABLE)) is None:
                    time.sleep(0.02)
                elif step.index < step.chunks:
                    ledger.store_part(step, part, 0)
                    time.sleep(0.1)
                else:
                    ledger.store_result(step, result)

    with supervised(small_disk) as (tend, redis, url), ExitStack() as stack:
        process = until(lambda: tend() and redis.exists("stochstab:disk") and redis.info()["process_id"])
        async with JobStore(url, keep_seconds=60, max_unfinished=9) as store:
            jobs = [await store.submit(draft(chunks=4), "") for _ in range(7)]
            for _ in range(2):
                ledger = stack.enter_context(closing(Ledger(url, lease_seconds=60, max_job_seconds=99)))
                (thread := threading.Thread(target=work, args=(ledger,), daemon=True)).start()
                stack.callback(thread.join, 5)
            stack.callback(stop.set)
            until(lambda: tend() and "errorstat_NOROOM" in redis.info("errorstats"))
            for job in jobs:
                until(lambda job=job: tend() and redis.hexists(f"stochstab:job:{job.id}", "result_bytes"))
                assert (
                    b"".join([piece async for piece in store.result(await store.get(job.id, ""))]) == result
                )
                await store.delete(job.id, "")
            assert (await store.census()).retries == {}
        assert redis.info()["process_id"] == process


@pytest.mark.skipif(not shutil.which("prlimit"), reason="Needs prlimit.")
def test_a_rewrite_that_cannot_fork_backs_off_and_adds_no_files(monkeypatch, caplog):
    monkeypatch.setattr(rewriting, "_FIRST_PAUSE_SECONDS", 0.05)
    monkeypatch.setattr("stochstab_service.launch.disk._LOOK_SECONDS", 0)
    with TemporaryDirectory(dir="/tmp") as name:
        # The limit on processes does not hold root, so Valkey runs as nobody.
        folder, user = Path(name), None if os.getuid() else 65534
        folder.chmod(0o777)
        options = "--port 0 --unixsocket socket --appendonly yes --auto-aof-rewrite-percentage 0 --save"
        command, url = [shutil.copy(_binary(), folder), *options.split(), ""], f"unix://{folder}/socket"
        with (
            subprocess.Popen(command, cwd=folder, user=user, env={}, stdout=subprocess.DEVNULL) as server,
            ExitStack() as stack,
        ):
            stack.callback(server.kill)
            redis = stack.enter_context(Redis.from_url(url, retry=None))
            watched = stack.enter_context(closing(Disk(folder, url)))
            until(redis.ping)

            def limit_processes(most):
                hard = resource.getrlimit(resource.RLIMIT_NPROC)[1]
                soft = "unlimited" if (most or hard) < 0 else most or hard
                subprocess.run(["prlimit", f"--pid={server.pid}", f"--nproc={soft}:"], user=user, check=True)

            def files():
                return sorted(path.name for path in folder.rglob("*"))

            limit_processes(1)
            redis.pipeline().set("kept", 1).set("dead", bytes(2**23)).delete("dead").execute()
            until(lambda: watched.tend() or caplog.records)
            after_the_first = files()
            until(lambda: watched.tend() or len(caplog.records) == 4)
            assert [record.retry_seconds for record in caplog.records] == [0.05, 0.1, 0.2, 0.4]
            assert files() == after_the_first
            limit_processes(None)
            until(lambda: watched.tend() or redis.info()["aof_current_size"] < 1000)
            until(lambda: watched.tend() or len(files()) == len(after_the_first) - 1)
            assert redis.get("kept") == b"1"
