"""The core for notebooks and scripts. Each function takes what the matching route takes, as a dictionary.

Each returns a pydantic model with the fields of the route's answer, and raises `InvalidProblemError` where
the route answers 422. NumPy arrays, Series and DataFrames may stand for lists.
"""

from collections.abc import Mapping
from typing import Any

from stochstab.model import sbml
from stochstab.questions import QUESTIONS
from stochstab.schema.labelled import in_plain_form
from stochstab.schema.routes.answers import (
    CertificateCheck,
    Equilibria,
    ImportedModel,
    Linearization,
    Stability,
)
from stochstab.schema.routes.counts import FirstPassage, Outbreak
from stochstab.schema.routes.exponent import ExponentResult
from stochstab.schema.routes.fluctuations import Fluctuations
from stochstab.schema.routes.margins import Margins
from stochstab.schema.routes.simulation import SimulationResult
from stochstab.schema.routes.sweep import SweepResult
from stochstab.schema.validation import validate


def find_equilibria(problem: Mapping[str, Any]) -> Equilibria:
    """List the equilibria and R₀, as `POST /v1/equilibria` does."""
    return _ask("equilibria", problem, Equilibria)


def linearize(problem: Mapping[str, Any]) -> Linearization:
    """Return the linear part and its roots, as `POST /v1/linearization` does."""
    return _ask("linearization", problem, Linearization)


def assess_stability(problem: Mapping[str, Any]) -> Stability:
    """Return the exact verdict and checked certificates, as `POST /v1/stability` does."""
    return _ask("stability", problem, Stability)


def check_certificate(problem: Mapping[str, Any]) -> CertificateCheck:
    """Check matrices in exact arithmetic, as `POST /v1/certificates/check` does."""
    return _ask("certificate", problem, CertificateCheck)


def estimate_fluctuations(request: Mapping[str, Any]) -> Fluctuations:
    """Return the stationary covariance and spectra, as `POST /v1/fluctuations` does."""
    return _ask("fluctuations", request, Fluctuations)


def find_margins(request: Mapping[str, Any]) -> Margins:
    """Return how far each target can move before the verdict changes, as `POST /v1/margins` does."""
    return _ask("margins", request, Margins)


def assess_outbreak(request: Mapping[str, Any]) -> Outbreak:
    """Return the chance of a major outbreak, as `POST /v1/outbreaks` does."""
    return _ask("outbreak", request, Outbreak)


def find_passage(request: Mapping[str, Any]) -> FirstPassage:
    """Return the chance and the mean time of a passage, as `POST /v1/passages` does."""
    return _ask("passage", request, FirstPassage)


def run_sweep(request: Mapping[str, Any]) -> SweepResult:
    """Compute the result of `POST /v1/sweeps` in this process."""
    return _ask("sweep", request, SweepResult)


def run_simulation(request: Mapping[str, Any]) -> SimulationResult:
    """Compute the result of `POST /v1/simulations` in this process."""
    return _ask("simulation", request, SimulationResult)


def estimate_exponent(request: Mapping[str, Any]) -> ExponentResult:
    """Compute the result of `POST /v1/exponents` in this process."""
    return _ask("exponent", request, ExponentResult)


def import_sbml(document: bytes | str) -> ImportedModel:
    """Turn the contents of an SBML file into a model object, as `POST /v1/models/import` does."""
    return sbml.import_sbml(document.encode() if isinstance(document, str) else document)


def _ask[Answer](name: str, request: Mapping[str, Any], expected: type[Answer]) -> Answer:
    question = QUESTIONS[name]
    answer = question.solve(validate(question.request_class, in_plain_form(request)))
    assert isinstance(answer, expected)
    return answer
