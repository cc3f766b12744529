"""The Lua scripts that hold every change of a job's state."""

from importlib.resources import files

PREFIX = "stochstab:"
CALLS = PREFIX + "calls"
WORKERS = PREFIX + "workers"
ENDED = PREFIX + "ended"

_WHEN_FULL = "#!lua flags=allow-oom\n"
_DISPATCH = "return op[ARGV[1]](unpack(ARGV, 2))"


def _source(name: str) -> str:
    folder = files("stochstab_worker") / "lua"
    return "".join((folder / f"{part}.lua").read_text("utf-8") for part in ("common", name)) + _DISPATCH


# Only ADMISSION is refused by a Redis that has reached its `maxmemory`. Accepted jobs go on.
ADMISSION = _source("jobs")
JOBS = _WHEN_FULL + ADMISSION
STEPS = _WHEN_FULL + _source("steps")


def job_key(job_id: str, *suffix: str) -> str:
    """Return the key of a job's record, or of what belongs to it."""
    return ":".join((f"{PREFIX}job", job_id, *suffix))
