"""Data folders that releases wrote, opened by this one. `scripts.record_release` made them."""

import json
import tarfile

import pytest

from benchmarks.stack import serving
from scripts.record_release import KEY, RELEASES, SETTINGS
from stochstab.questions import QUESTIONS
from stochstab_service.formats import formats_of
from tests.harness import connect, result_of, show

ASYNC = {"Prefer": "respond-async"}


def within(old, new):
    """Return whether a document is as it was, but for fields that have been added."""
    if isinstance(old, dict):
        return all(name in new and within(value, new[name]) for name, value in old.items())
    return old == new


@pytest.mark.slow
@pytest.mark.parametrize(("release", "has_pauses"), [("72ee342", False), ("f71d11d", True)])
def test_it_opens_whole_and_its_unfinished_jobs_are_finished(release, has_pauses, tmp_path):
    with tarfile.open(RELEASES / f"{release}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    entries = json.loads((tmp_path / "jobs.json").read_text("utf-8"))
    statuses = {entry["job"]["status"] for entry in entries}
    assert statuses == {"queued", "running", "succeeded", "failed", "cancelled"}
    assert any(entry["is_paused"] for entry in entries) == has_pauses
    assert any(json.loads(entry["result"])["warnings"] for entry in entries if "result" in entry)

    with serving(2, SETTINGS, tmp_path) as stack, connect(stack.url, KEY) as client:
        listed = [job["id"] for job in client.get("/v1/jobs").json()["jobs"]]
        assert listed == [entry["job"]["id"] for entry in reversed(entries)]
        for entry in entries:
            job, body, route = entry["job"], entry["body"], QUESTIONS[entry["job"]["kind"]].route
            again = client.post(route, json=body, headers=ASYNC | {"Idempotency-Key": entry["key"]})
            assert again.json()["id"] == job["id"]
            if job["finished_at"]:
                assert within(job, show(client, job))
            else:
                # A corrected method may give other numbers than the release did, so a new job is the measure.
                fresh = client.post(route, json=body, headers=ASYNC).json()
                assert result_of(client, job) == result_of(client, fresh)
            if "result" in entry:
                stored, served = json.loads(entry["result"]), json.loads(result_of(client, job))
                assert served == stored | {"warning_codes": ["unspecified"] * len(stored["warnings"])}
                for form in set(formats_of(job["kind"])) - {"png"}:
                    assert client.get(job["links"]["result"], params={"format": form}).status_code == 200
            if job["status"] not in ("failed", "cancelled"):
                assert within(body, client.get(show(client, job)["links"]["request"]).json())
