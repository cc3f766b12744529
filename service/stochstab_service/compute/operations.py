"""What a computing process can be asked to do. Importing this module loads the mathematics."""

import stochstab.certificates.criteria.solver  # noqa: F401
from stochstab.model import catalogue
from stochstab.questions import QUESTIONS
from stochstab.schema.base import Result
from stochstab.schema.problem import Problem
from stochstab.schema.validation import validate
from stochstab_service.decoding import Bounds, read_json
from stochstab_worker.records import Draft


def answer(body: bytes, name: str, bounds: Bounds) -> bytes:
    """Return the JSON answer to a question about the problem in `body`."""
    question = QUESTIONS[name]
    return _json(question.solve(validate(question.request_class, read_json(body, bounds))))


def draft(body: bytes, name: str, bounds: Bounds) -> Draft:
    """Validate and split the job in `body`."""
    kind = QUESTIONS[name].job
    return Draft.of(kind, validate(kind.request, read_json(body, bounds)))


def import_model(document: bytes) -> bytes:
    """Return the JSON of an SBML document's model."""
    from stochstab.model.sbml import import_sbml  # libsbml is large, and few requests need it.

    return _json(import_sbml(document))


def _json(result: Result) -> bytes:
    return result.__pydantic_serializer__.to_json(result)


def _warm_up() -> None:
    """Load each question and compile the catalogue's models now, so that no request has to."""
    for question in QUESTIONS.values():
        assert question.job
    for model in catalogue.describe_all().models:
        QUESTIONS["stability"].solve(validate(Problem, next(iter(model.examples.values()))))


_warm_up()
