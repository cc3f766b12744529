"""Every question, declared once. The routes, the workers, the library and the client all read this list.

A declaration names its classes and its code, which load on first use. The list therefore costs nothing to
import: the command line reads it without NumPy, and the API without the numerics.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stochstab.questions.chunked import JobKind
    from stochstab.schema.base import Result
    from stochstab.schema.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Question:
    """What can be asked of a problem."""

    name: str
    """Its `kind` in a job and on the command line."""
    route: str
    function: str
    """Its function in the library."""
    summary: str
    request: str
    """Its request, as `module:Class` within `stochstab.schema`. So is `answer`."""
    answer: str
    method: str
    """As `module:name` within this package: a function from the request to the answer, or a `JobKind`."""
    queued: bool = False
    """Whether `method` is a `JobKind`, so that the route always makes a job."""
    constant_only: bool = False
    """Whether it refuses a `period` and `regimes`, which its queued form can then say before making a job."""

    @cached_property
    def request_class(self) -> type[Problem]:
        """The class of the request."""
        found: type[Problem] = resolve_name(f"stochstab.schema.{self.request}")
        return found

    @cached_property
    def answer_class(self) -> type[Result]:
        """The class of the answer."""
        found: type[Result] = resolve_name(f"stochstab.schema.{self.answer}")
        return found

    @cached_property
    def solve(self) -> Callable[[Any], Result]:
        """The function that answers a validated request in this process."""
        return self.job.run if self.queued else resolve_name(f"{__name__}.{self.method}")

    @cached_property
    def job(self) -> JobKind[Any, Any]:
        """The question as workers run it."""
        from stochstab.questions.chunked import in_one_piece

        if not self.queued:
            return in_one_piece(
                self.name, self.request_class, self.answer_class, self.solve, constant_only=self.constant_only
            )
        found: JobKind[Any, Any] = resolve_name(f"{__name__}.{self.method}")
        return found


def _by_name(questions: Iterable[Question]) -> dict[str, Question]:
    return {question.name: question for question in questions}


QUESTIONS = _by_name(
    [
        Question(
            name="stability",
            route="/v1/stability",
            function="assess_stability",
            summary="Say whether the equilibrium is mean-square stable, and which sufficient conditions "
            "certify it.",
            request="problem:Problem",
            answer="routes.answers:Stability",
            method="stability:assess_stability",
        ),
        Question(
            name="equilibria",
            route="/v1/equilibria",
            function="find_equilibria",
            summary="List the model's equilibria, with R₀.",
            request="problem:Problem",
            answer="routes.answers:Equilibria",
            method="description:find_equilibria",
        ),
        Question(
            name="linearization",
            route="/v1/linearization",
            function="linearize",
            summary="Give the linear part of the system at the equilibrium, and its rightmost roots.",
            request="problem:Problem",
            answer="routes.answers:Linearization",
            method="description:linearize",
            constant_only=True,
        ),
        Question(
            name="certificate",
            route="/v1/certificates/check",
            function="check_certificate",
            summary="Decide in exact arithmetic whether matrices satisfy a criterion's LMI.",
            request="problem:CertificateProblem",
            answer="routes.answers:CertificateCheck",
            method="certificate:check_certificate",
            constant_only=True,
        ),
        Question(
            name="fluctuations",
            route="/v1/fluctuations",
            function="estimate_fluctuations",
            summary="Give the size and rhythm of the fluctuations under noise that does not vanish.",
            request="routes.fluctuations:FluctuationsRequest",
            answer="routes.fluctuations:Fluctuations",
            method="fluctuations:estimate_fluctuations",
            constant_only=True,
        ),
        Question(
            name="margins",
            route="/v1/margins",
            function="find_margins",
            summary="Find how far each number can move before the verdict changes, and which matter most.",
            request="routes.margins:MarginsRequest",
            answer="routes.margins:Margins",
            method="margins:find_margins",
        ),
        Question(
            name="outbreak",
            route="/v1/outbreaks",
            function="assess_outbreak",
            summary="Give the chance that one case, or several, starts a major outbreak.",
            request="routes.counts:OutbreakRequest",
            answer="routes.counts:Outbreak",
            method="outbreak:assess_outbreak",
        ),
        Question(
            name="passage",
            route="/v1/passages",
            function="find_passage",
            summary="Give the chance and the mean time of an extinction, or of another passage.",
            request="routes.counts:PassageRequest",
            answer="routes.counts:FirstPassage",
            method="passage:find_passage",
            constant_only=True,
        ),
        Question(
            name="sweep",
            route="/v1/sweeps",
            function="run_sweep",
            summary="Map where each criterion holds, over one to three axes.",
            request="routes.sweep:SweepRequest",
            answer="routes.sweep:SweepResult",
            method="sweep:SWEEP",
            queued=True,
        ),
        Question(
            name="simulation",
            route="/v1/simulations",
            function="run_simulation",
            summary="Simulate an ensemble of paths of the nonlinear system.",
            request="routes.simulation:SimulationRequest",
            answer="routes.simulation:SimulationResult",
            method="simulation:SIMULATION",
            queued=True,
        ),
        Question(
            name="exponent",
            route="/v1/exponents",
            function="estimate_exponent",
            summary="Estimate a top Lyapunov exponent: whether invaders die out, or typical paths converge.",
            request="routes.exponent:ExponentRequest",
            answer="routes.exponent:ExponentResult",
            method="exponent:EXPONENT",
            queued=True,
        ),
    ]
)
