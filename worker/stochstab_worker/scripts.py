"""The Lua scripts that hold every change of a job's state."""

from importlib.resources import files

PREFIX = "stochstab:"
CALLS = PREFIX + "calls"
WORKERS = PREFIX + "workers"
ENDED = PREFIX + "ended"
WHOLE_SHARE = 10**6
"""The share of a paused step that is done is stored in millionths, so that sums of shares are exact."""
RESULT_FORMAT = 2
"""That of the results which this release writes. One of format 1 has no `warning_codes`."""

_WHEN_FULL = "#!lua flags=allow-oom\n"
_DISPATCH = "return op[ARGV[1]](unpack(ARGV, 2))"


def _source(name: str) -> str:
    folder = files("stochstab_worker") / "lua"
    return "".join((folder / f"{part}.lua").read_text("utf-8") for part in ("common", name)) + _DISPATCH


# A Redis that has reached its `maxmemory` refuses ADMISSION at its first write, and FITNESS at once.
# It runs the others, so accepted jobs go on.
ADMISSION = _source("jobs")
FITNESS = "#!lua\n" + ADMISSION
JOBS = _WHEN_FULL + ADMISSION
STEPS = _WHEN_FULL + _source("steps")


def job_key(job_id: str, *suffix: str) -> str:
    """Return the key of a job's record, or of what belongs to it."""
    return ":".join((f"{PREFIX}job", job_id, *suffix))
