"""format-1.json is a Redis that the first release wrote. Later releases must read it, so never edit it."""

import base64
import json
from pathlib import Path

import pytest

from stochstab.questions.sweep import SWEEP
from stochstab.schema.validation import validate
from stochstab_service.api.schemas import Job
from stochstab_worker.errors import StoreUnavailableError
from stochstab_worker.records import FORMAT, Draft
from tests.worker.probe import PROBE, draft, worker

pytestmark = pytest.mark.anyio

STORED = json.loads(Path(__file__).with_name("format-1.json").read_text("utf-8"))
JOBS = STORED["jobs"]
KINDS = {"probe": PROBE, "sweep": SWEEP}


@pytest.fixture(autouse=True)
def _restored(redis):
    for key, typed in STORED["keys"].items():
        match typed:
            case {"hash": fields}:
                binary = {k: base64.b64decode(v["base64"]) for k, v in fields.items() if isinstance(v, dict)}
                redis.hset(key, mapping=fields | binary)
            case {"zset": scores}:
                redis.zadd(key, scores)
            case {"set": members}:
                redis.sadd(key, *members)
            case {"list": items}:
                redis.rpush(key, *items)
            case _:
                redis.set(key, typed["string"])


async def result_of(store, name):
    job = await store.get(JOBS[name], "", wait=120)
    assert job.status == "succeeded"
    return json.loads(b"".join([piece async for piece in store.result(job)]))


async def test_ended_jobs_are_still_listed_read_and_found_by_their_key(store):
    records, _ = await store.page("", status=None, kind=None, limit=9, cursor=None)
    assert {record.status: record.id for record in records} == JOBS
    error = Job.of(await store.get(JOBS["failed"], "")).error
    assert (error.errors[0].pointer, error.code, error.errors[0].code) == (
        "/dt",
        "unspecified",
        "unspecified",
    )
    result = await result_of(store, "succeeded")
    assert (result["holds"]["exact"], result["version"]) == ([True, False], "0.1.0")
    for status in ("succeeded", "queued"):
        assert (
            json.loads(await store.request(await store.get(JOBS[status], "")))["axes"]
            == result["request"]["axes"]
        )
    assert await store.request(await store.get(JOBS["failed"], "")) is None
    again = Draft.of(SWEEP, validate(SWEEP.request, result["request"]))
    assert (await store.submit(again, "", "first")).id == JOBS["succeeded"]


@pytest.mark.parametrize("cut", [1, 20, 75, 999])
async def test_a_result_gains_codes_for_its_warnings_and_is_otherwise_as_it_was(store, redis, cut):
    """A state may be called `warnings` too, and the pieces may be cut anywhere."""
    fields = {"mean": {"x": [], "warnings": [1]}, "warnings": ['a,"warnings":[', "b"]}
    fields |= {"request": {"x": 1, "warnings": [1, 2, 3]}, "version": "0.1.0"}
    stored, key = json.dumps(fields, separators=(",", ":")).encode(), f"stochstab:job:{JOBS['succeeded']}"
    redis.delete(f"{key}:result")
    redis.rpush(f"{key}:result", *filter(None, [stored[:-cut], stored[-cut:]]))
    redis.hset(key, "result_bytes", len(stored))
    job = await store.get(JOBS["succeeded"], "")
    served = b"".join([piece async for piece in store.result(job)])
    assert served == stored[:-1] + b',"warning_codes":["unspecified","unspecified"]}'
    assert await store.result_size(job) == len(served)


async def test_unfinished_jobs_are_finished(store, url):
    with worker(url, kinds="tests.worker.test_stored_format:KINDS"):
        # The stored part of chunk 0 holds -7, which shows that it was read and not computed again.
        assert (await result_of(store, "running"))["squares"] == [-7, 1, 4, 9, 16]
        assert (await result_of(store, "queued"))["holds"]["exact"] == [True, False]


async def test_a_newer_format_is_neither_misread_nor_run(store, redis, ledger):
    job = await store.submit(draft(), "")
    assert int(redis.hget(f"stochstab:job:{job.id}", "format")) == 1
    for job_id in (job.id, JOBS["running"]):
        redis.hset(f"stochstab:job:{job_id}", "format", FORMAT + 1)
    with pytest.raises(StoreUnavailableError, match="newer release"):
        await store.get(job.id, "")
    assert ledger.claim({"probe": 1}) is None
