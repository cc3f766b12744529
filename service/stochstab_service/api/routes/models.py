"""The routes of the catalogue and of SBML import. None of them needs Redis."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Request, Response
from pydantic import BaseModel

from stochstab.errors import InvalidProblemError
from stochstab.model import catalogue
from stochstab.schema.routes import answers
from stochstab_service.api import examples
from stochstab_service.api.context import compute
from stochstab_service.api.describe import answer, operation
from stochstab_service.errors import CrashError, UnknownModelError

router = APIRouter(prefix="/v1", tags=["models"])

# Any media type is read. Swagger UI mangles an example marked as XML, and client generators want a file.
_SBML = {
    "text/plain": {"schema": {"type": "string"}, "examples": {"Decay": {"value": examples.SBML}}},
    "application/xml": {"schema": {"type": "string"}},
    "application/octet-stream": {"schema": {"type": "string", "format": "binary"}},
}


def _returning(model: type[BaseModel], *errors: int, body: dict[str, Any] | None = None) -> dict[str, Any]:
    return operation({200: answer(str(model.__doc__), model)}, *errors, body=body)


def _json(content: bytes | str) -> Response:
    return Response(content, media_type="application/json")


@router.get("/models", **_returning(answers.Catalogue))
async def list_models() -> Response:
    """List the built-in models, with example requests."""
    return _json(catalogue.describe_all().model_dump_json())


@router.post("/models/import", **_returning(answers.ImportedModel, body=_SBML))
async def import_model(request: Request) -> Response:
    """Turn an SBML document into a model object."""
    try:
        return _json(await compute(request, "import_model"))
    except CrashError:
        raise InvalidProblemError(
            "The SBML library crashed on this document. Check it with an SBML validator, or export it again."
        ) from None


@router.get("/models/{name}", **_returning(answers.CatalogueModel, 404))
async def get_model(name: Annotated[str, Path(openapi_examples={"SAIRP": {"value": "sairp"}})]) -> Response:
    """Describe one built-in model."""
    try:
        return _json(catalogue.describe(name).model_dump_json())
    except InvalidProblemError as error:
        raise UnknownModelError(error.faults[0].detail) from None
