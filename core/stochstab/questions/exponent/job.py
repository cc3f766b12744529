"""An exponent as a job: each chunk runs some of the paths of one block."""

from collections.abc import Iterable
from dataclasses import astuple
from math import ceil

import numpy as np

from stochstab.exponents.block import STEPS_TAKEN
from stochstab.exponents.subject import Subject
from stochstab.questions.chunked import JobKind, Part, Paused, Plan
from stochstab.questions.exponent.chunk import estimate_of, run_groups
from stochstab.questions.exponent.report import report
from stochstab.runtime import checkpoint, current, enforce
from stochstab.schema.routes.exponent import ExponentRequest, ExponentResult
from stochstab.stepping.layout import LANES
from stochstab.stepping.seeds import with_seed

# Enough paths that their spread is known to 5 %. A block of more states than this gets one group, since its
# steps are dear.
_PATHS, _MANY_STATES = 256, 64
_CHUNK_NANOSECONDS, _MOST_CHUNKS = 7e8, 4096


@np.errstate(all="ignore")
def split(request: ExponentRequest) -> Plan[ExponentRequest]:
    """Check a request, find what its exponent belongs to, and share each block's paths out among chunks."""
    subject, limits = Subject.of(request), current().limits
    count = len(subject.groups)
    paths = request.paths or (_PATHS if max(map(len, subject.groups)) <= _MANY_STATES else LANES)
    mend = "Use fewer `paths` or a smaller `t_end`."
    enforce("max_path_steps", paths, "/paths", mend)
    allowed = min(limits.max_steps // 2, limits.max_path_steps // (STEPS_TAKEN * paths * count))
    groups, schedules, chunks = -(-paths // LANES), [], []
    for number in range(count):
        checkpoint()
        schedule, a_group = subject.block(number).forecast(allowed)
        schedules.append(schedule)
        chunks.append(min(ceil(groups * a_group / _CHUNK_NANOSECONDS), groups, _MOST_CHUNKS // count))
    enforce("max_path_steps", STEPS_TAKEN * paths * sum(s.steps for s in schedules), "/paths", mend)
    shared = {
        "subject": subject.as_json(),
        "paths": paths,
        "allowed": allowed,
        "forecast": list(astuple(schedules[0])),
        "chunks": chunks,
    }
    return Plan(with_seed(request), sum(chunks), shared)


def _places(plan: Plan[ExponentRequest]) -> list[tuple[int, int]]:
    """Return for each chunk the number of its block, and its number among that block's chunks."""
    return [(block, k) for block, chunks in enumerate(plan.shared["chunks"]) for k in range(chunks)]


@np.errstate(all="ignore")
def resume(plan: Plan[ExponentRequest], index: int, state: Part) -> Part | Paused:
    """Carry on with one chunk's paths, and return the moments of their readings or a pause."""
    (number, k), paths = _places(plan)[index], plan.shared["paths"]
    block = Subject.from_json(plan.request, plan.shared["subject"]).block(number)
    first, end = (-(-paths // LANES) * j // plan.shared["chunks"][number] for j in (k, k + 1))
    return run_groups(block, range(first, end), paths, plan.shared["allowed"], state)


def compute(plan: Plan[ExponentRequest], index: int) -> Part | Paused:
    """Give a chunk its first turn."""
    return resume(plan, index, {})


@np.errstate(all="ignore")
def merge(plan: Plan[ExponentRequest], parts: Iterable[Part]) -> ExponentResult:
    """Add up each block's chunks, and report on the block with the largest exponent."""
    subject = Subject.from_json(plan.request, plan.shared["subject"])
    by_block: list[list[Part]] = [[] for _ in subject.groups]
    for (number, _), part in zip(_places(plan), parts, strict=True):
        by_block[number].append(part)
    estimates = (estimate_of(own) for own in by_block)
    return report(plan, subject, [estimate for estimate in estimates if estimate is not None])


EXPONENT = JobKind("exponent", 3, ExponentRequest, ExponentResult, split, compute, merge, resume)
