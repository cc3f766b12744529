"""A job kind whose chunks misbehave on request. Run as a module, it is a real worker for that kind."""

import ctypes
import json
import os
import signal
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from stochstab.errors import InvalidProblemError
from stochstab.questions.chunked import JobKind, Paused, Plan
from stochstab.runtime import Runtime, checkpoint
from stochstab.schema.base import Result
from stochstab.schema.problem import Problem
from stochstab_service.launch.supervisor import Child
from stochstab_worker.app import run_worker
from stochstab_worker.processes.config import WorkerConfig
from stochstab_worker.records import Draft

SHORT_LEASE = 2.0
ABLE = {"probe": 1}


class ProbeRequest(Problem):
    chunks: int = 3
    acts: dict[int, str] = {}
    """By chunk, what to do besides computing."""
    diary: str = ""
    """A file in which each chunk notes its index and its process as it starts."""
    padding: int = 0
    turns: int = 1
    """How many turns each chunk takes. Its acts recur in each."""
    state_bytes: int = 0


class ProbeResult(Result):
    squares: list[int]
    padding: str


def runs(diary):
    """Return the chunk and the process of each start so far."""
    lines = Path(diary).read_text().splitlines() if Path(diary).exists() else []
    return [tuple(map(int, line.split())) for line in lines]


def compute(plan, index):
    return resume(plan, index, {"turn": np.array(0), "sum": np.array(0)})


def resume(plan, index, state):
    """Take a turn. The part is the chunk's square only if each turn was built on the one before."""
    request = plan.request
    misbehave(request, index, int(state["turn"]))
    turn, total = state["turn"] + 1, state["sum"] + state["turn"] + 1
    if turn < request.turns:
        ballast = np.zeros(request.state_bytes, dtype=np.uint8)
        return Paused(
            {"turn": np.array(turn), "sum": np.array(total), "ballast": ballast}, turn / request.turns
        )
    return {"square": np.array([index * index + total - sum(range(request.turns + 1))])}


def misbehave(request, index, turn):
    first = False
    if request.diary:
        first = index not in dict(runs(request.diary))
        with Path(request.diary).open("a") as diary:
            diary.write(f"{index} {os.getpid()}\n")
    act = request.acts.get(index, request.acts.get(-1))
    if (
        act == "die"
        or (act == "die once" and first)
        or (act == "die in the third turn" and turn == 2 and len(runs(request.diary)) == 3)
    ):
        os.kill(os.getpid(), signal.SIGKILL)
    elif act == "die in the third turn":
        time.sleep(0.5)  # A turn that is shorter than reading its state is not stored, and two may be lost.
    elif act == "exhaust memory":
        np.empty(2**60, dtype=np.uint8)
    elif act == "swell":
        ballast = np.ones(2**26)
        time.sleep(len(ballast))
    elif act == "hold the interpreter":
        ctypes.PyDLL(None).sleep(600)
    elif act == "raise":
        raise RuntimeError("a private detail")
    elif act == "refuse":
        raise InvalidProblemError("The step is too long.", "/dt")
    elif act == "freeze once" and first:
        os.kill(os.getpid(), signal.SIGSTOP)
    elif act == "hold the interpreter once" and first:
        ctypes.PyDLL(None).sleep(600)
    elif act == "ignore checkpoints":
        time.sleep(600)
    elif act in ("dawdle", "outlast a lease", "go on"):
        end = time.monotonic() + {"dawdle": 0.1, "outlast a lease": 2.5 * SHORT_LEASE, "go on": 600}[act]
        while time.monotonic() < end:
            checkpoint()
            time.sleep(0.01)


def merge(plan, parts):
    return ProbeResult(squares=[int(part["square"][0]) for part in parts], padding="x" * plan.request.padding)


PROBE = JobKind(
    "probe", 1, ProbeRequest, ProbeResult, lambda r: Plan(r, r.chunks, {}), compute, merge, resume
)
KINDS = {"probe": PROBE}


def draft(revision=1, **fields):
    return Draft.of(replace(PROBE, revision=revision), ProbeRequest(model="none", **fields))


def lapse(redis, ledger):
    """Let every lease run out, and have a worker notice."""
    redis.zadd("stochstab:leases", dict.fromkeys(redis.zrange("stochstab:leases", 0, -1), 0))
    return ledger.tend("worker", 2, 60, reap=True)


async def ended(store, job):
    job = await store.get(job.id, "", wait=120)
    assert job.ended
    return job


async def squares(store, job):
    job = await ended(store, job)
    assert job.status == "succeeded", job.error
    return json.loads(b"".join([piece async for piece in store.result(job)]))["squares"]


@contextmanager
def worker(url, processes=2, lease=60, max_job_seconds=1000, **others):
    others = {"kinds": "tests.worker.probe:KINDS"} | others
    arguments = json.dumps([url, processes, lease, max_job_seconds, others])
    command = [sys.executable, "-m", "tests.worker.probe", arguments]
    path = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]))
    child = Child("worker", command, os.environ | {"PYTHONPATH": path})
    child.keep_running()
    try:
        yield
    finally:
        child.kill()


if __name__ == "__main__":
    url, processes, lease, max_job_seconds, others = json.loads(sys.argv[1])
    run_worker(WorkerConfig(url, processes, Runtime(), lease, max_job_seconds, "info", **others))
