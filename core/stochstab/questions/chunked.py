"""What a job kind is: three pure functions that split a request, compute one chunk, and merge them all."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from stochstab.environments import EVERY_CHANGE
from stochstab.model.setup import prepare
from stochstab.schema.base import Result
from stochstab.schema.problem import Problem

type Part = dict[str, NDArray[Any]]
"""A chunk's output: named numeric arrays, which are stored without pickle."""

type Watcher = Callable[[float], None]
"""Is told, between turns, the share of a job that is done."""


def under(prefix: str, part: Part) -> Part:
    """Return a part with its names in a folder."""
    return {f"{prefix}.{name}": array for name, array in part.items()}


def within(prefix: str, part: Part) -> Part:
    """Return what `under` put in a folder."""
    return {name[len(prefix) + 1 :]: array for name, array in part.items() if name.startswith(f"{prefix}.")}


def _unwatched(done: float) -> None:
    pass


@dataclass(frozen=True)
class Plan[RequestT: Problem]:
    """A validated request, cut into `chunks` pieces of about a second each.

    `request` has its seed filled in, so splitting it again gives the same plan. `shared` is JSON: what
    `split` worked out that the chunks should not repeat, such as the equilibrium.
    """

    request: RequestT
    chunks: int
    shared: dict[str, Any]


@dataclass(frozen=True)
class Paused:
    """A chunk that has had its turn: all that is needed to carry on, and the share of it that is done."""

    state: Part
    done: float


@dataclass(frozen=True)
class JobKind[RequestT: Problem, ResultT: Result]:
    """A computation that workers can share.

    `split` raises `InvalidProblemError` for anything that would make the job fail, and is quick. `compute`
    depends on the plan and the chunk's index alone, and calls `runtime.checkpoint` as it goes. `merge`
    reads the parts once, in index order. `revision` rises whenever plans or parts change meaning, so that
    a job begun by another release is split again and not mixed.

    A chunk that proves longer, such as one long path, returns `Paused` after each second or so (see
    `turns`), and `resume` carries on from its state, perhaps in another process. Its part must not depend
    on where it paused. Work that never pauses holds up no other job, but shows no progress and starts again
    after a crash.
    """

    name: str
    revision: int
    request: type[RequestT]
    result: type[ResultT]
    split: Callable[[RequestT], Plan[RequestT]]
    compute: Callable[[Plan[RequestT], int], Part | Paused]
    merge: Callable[[Plan[RequestT], Iterable[Part]], ResultT]
    resume: Callable[[Plan[RequestT], int, Part], Part | Paused] | None = None

    def advance(self, plan: Plan[RequestT], index: int, state: Part | None = None) -> Part | Paused:
        """Give a chunk one turn: its first, or one that carries on from `state`."""
        if state is None:
            return self.compute(plan, index)
        assert self.resume is not None
        return self.resume(plan, index, state)

    def part(self, plan: Plan[RequestT], index: int, watch: Watcher = _unwatched) -> Part:
        """Compute one chunk to its end."""
        watch(index / plan.chunks)
        outcome = self.advance(plan, index)
        while isinstance(outcome, Paused):
            watch((index + outcome.done) / plan.chunks)
            outcome = self.advance(plan, index, outcome.state)
        return outcome

    def finish(self, plan: Plan[RequestT], watch: Watcher = _unwatched) -> ResultT:
        """Compute every chunk of a plan in this process, and merge them."""
        return self.merge(plan, (self.part(plan, index, watch) for index in range(plan.chunks)))

    def run(self, request: RequestT) -> ResultT:
        """Do the whole job in this process."""
        return self.finish(self.split(request))


def in_one_piece[RequestT: Problem, ResultT: Result](
    name: str,
    request: type[RequestT],
    result: type[ResultT],
    solve: Callable[[RequestT], ResultT],
    *,
    constant_only: bool,
) -> JobKind[RequestT, ResultT]:
    """Return the queued form of a question that is answered at once.

    Its one chunk is empty and `merge` does the work, so the answer never has to pass through arrays. A
    question that is `constant_only` refuses a model that changes with time or with regimes.
    """

    def split(given: RequestT) -> Plan[RequestT]:
        # A fault in the model is refused at once, and makes no job.
        prepare(given, () if constant_only else EVERY_CHANGE)
        return Plan(given, 1, {})

    return JobKind(
        name,
        revision=1,
        request=request,
        result=result,
        split=split,
        compute=lambda plan, index: {},
        merge=lambda plan, parts: solve(plan.request),
    )
