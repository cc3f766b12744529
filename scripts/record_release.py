"""Records a data folder as a release writes it: `python -m scripts.record_release COMMIT`.

That commit's own server is given jobs in every status, and killed while some are under way. The folder and
what the server said of each job go to tests/end_to_end/releases/, where a test opens them with today's code.
"""

import json
import os
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic, sleep
from typing import Any

import httpx
import psutil
from redis import Redis

from benchmarks.stack import Stack, serving
from stochstab.questions import QUESTIONS
from stochstab_service.api import examples

ROOT = Path(__file__).parent.parent
RELEASES = ROOT / "tests/end_to_end/releases"
KEY = "open-sesame"
# Ended jobs are kept for thirty years.
SETTINGS = {"api_keys": KEY, "keep_seconds": 1e9}

_PROBLEM = examples.PROBLEMS["A catalogue model"]
_SIMULATION = examples.SIMULATIONS["A thousand paths"]
_AXES = [{"target": f"noise.sigma.{state}", "start": 0, "stop": 1, "points": 30} for state in "SI"]
_SHORT: dict[str, Any] = {
    name: next(iter(examples.BY_QUESTION.get(name, examples.PROBLEMS).values())) for name in QUESTIONS
} | {
    "exponent": _PROBLEM | {"seed": 1, "paths": 16, "t_end": 50},
    # Its step earns a warning.
    "simulation": _SIMULATION | {"dt": 0.5, "paths": 100},
}
# These are left under way: in one chunk, where the release can pause one, and with some of several done.
_BEGUN: list[tuple[str, Any]] = [
    ("simulation", _SIMULATION | {"paths": 1, "keep_paths": 1, "t_end": 20_000}),
    ("exponent", _PROBLEM | {"seed": 1, "paths": 16, "t_end": 2_000}),
    ("sweep", examples.PROBLEMS["Your own model, with a delay"] | {"axes": _AXES}),
]
_ENDLESS = _SIMULATION | {"paths": 10**7}


class _Recorder:
    """Makes jobs, and keeps what is known of each."""

    def __init__(self) -> None:
        self.jobs: list[dict[str, Any]] = []

    def connect(self, url: str) -> None:
        self.http = httpx.Client(base_url=url, headers={"Authorization": f"Bearer {KEY}"}, timeout=90)

    def submit(self, kind: str, body: object) -> dict[str, Any] | None:
        """Return the entry of a new job, or None if the release makes no job of this kind."""
        once = f"job-{len(self.jobs)}"
        headers = {"Prefer": "respond-async", "Idempotency-Key": once}
        response = self.http.post(QUESTIONS[kind].route, json=body, headers=headers)
        if response.status_code != 202:
            return None
        self.jobs.append({"body": body, "key": once, "job": response.json()})
        return self.jobs[-1]

    def look(self, entry: dict[str, Any], wait: int = 0) -> None:
        entry["job"] = self.http.get(entry["job"]["links"]["self"], params={"wait": wait}).json()
        if entry["job"]["status"] == "succeeded":
            entry["result"] = self.http.get(entry["job"]["links"]["result"]).text


def _let_a_turn_pass(stack: Stack) -> None:
    """Let the worker compute for a moment, and then hold it for a turn, so that even a short chunk pauses."""
    processes = psutil.Process(stack.pid("worker")).children()
    before, deadline = [process.cpu_times().user for process in processes], monotonic() + 5
    while monotonic() < deadline and sum(p.cpu_times().user for p in processes) < sum(before) + 0.15:
        sleep(0.01)
    for process in processes:
        process.suspend()
    sleep(1)
    for process in processes:
        process.resume()


def _write_jobs(data: Path) -> list[dict[str, Any]]:
    recorder = _Recorder()
    with serving(1, SETTINGS, data) as stack:
        recorder.connect(stack.url)
        for entry in filter(None, [recorder.submit(kind, body) for kind, body in _SHORT.items()]):
            while not entry["job"]["finished_at"]:
                recorder.look(entry, wait=30)
    with serving(1, SETTINGS | {"max_job_seconds": 0.01}, data) as stack:
        recorder.connect(stack.url)
        recorder.submit("simulation", _ENDLESS)
        recorder.look(recorder.jobs[-1], wait=50)
    with serving(1, SETTINGS, data) as stack:
        recorder.connect(stack.url)
        recorder.submit("simulation", _ENDLESS)
        recorder.http.post(recorder.jobs[-1]["job"]["links"]["cancel"])
        for kind, body in _BEGUN:
            recorder.submit(kind, body)
            while not recorder.jobs[-1]["job"]["progress"]:
                _let_a_turn_pass(stack)
                recorder.look(recorder.jobs[-1])
        stack.process.kill()
    with serving(0, SETTINGS, data) as stack, Redis.from_url(stack.redis_url) as redis:
        recorder.connect(stack.url)
        for kind, body in _SHORT.items():
            recorder.submit(kind, body)
        for entry in recorder.jobs:
            recorder.look(entry)
            fields = redis.hkeys(f"stochstab:job:{entry['job']['id']}:parts")
            entry["is_paused"] = any(field.startswith(b"state:") for field in fields)
    return recorder.jobs


def main(commit: str) -> None:
    """Record one release."""
    with TemporaryDirectory() as name:
        scratch = Path(name)
        source = subprocess.run(
            ["git", "-C", ROOT, "archive", commit], capture_output=True, check=True
        ).stdout
        with tarfile.open(fileobj=BytesIO(source)) as archive:
            archive.extractall(scratch, filter="data")
        os.environ["PYTHONPATH"] = ":".join(str(scratch / part) for part in ("core", "worker", "service"))
        jobs = _write_jobs(scratch / "data")
        (scratch / "data/jobs.json").write_text(json.dumps(jobs))
        RELEASES.mkdir(exist_ok=True)
        with tarfile.open(RELEASES / f"{commit}.tar.xz", "w:xz") as archive:
            for kept in ("jobs.json", "valkey/appendonlydir"):
                archive.add(scratch / "data" / kept, kept)
    for entry in jobs:
        job = entry["job"]
        print(f"{job['kind']:14} {job['status']:10} {job['progress']:4.0%}", "paused" * entry["is_paused"])


if __name__ == "__main__":
    main(sys.argv[1])
