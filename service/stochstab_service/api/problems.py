"""The one place where errors become HTTP statuses and problem documents."""

from collections.abc import Iterable, Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from stochstab.errors import Fault, InvalidProblemError, StochstabError, pointer_to, quote, suggest
from stochstab_service import errors
from stochstab_service.api.schemas import FieldError, ProblemDocument
from stochstab_worker.errors import QueueFullError, StoreUnavailableError, UnknownJobError

MEDIA_TYPE = "application/problem+json"

# The first that fits decides.
_STATUSES: dict[type[Exception], int] = {
    errors.MalformedRequestError: 400,
    errors.UnreadableBodyError: 400,
    errors.RefusedPreflightError: 400,
    errors.KeyRequiredError: 401,
    errors.ForeignOriginError: 403,
    errors.UnknownModelError: 404,
    UnknownJobError: 404,
    errors.NoResultError: 409,
    errors.BodyTooLargeError: 413,
    InvalidProblemError: 422,
    errors.BusyError: 429,
    QueueFullError: 429,
    StoreUnavailableError: 503,
    errors.NotReadyError: 503,
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "5"}, 503: {"Retry-After": "1"}}
_ROUTING_CODES = {404: "unknown_route", 405: "method_not_allowed"}
# Python's own phrases for these differ between its releases.
_TITLES = {413: "Content Too Large", 422: "Unprocessable Content"}


def respond(error: Exception, request_id: str) -> Response:
    """Return the problem document for an error. Of an unforeseen one, the client learns nothing."""
    status = next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 500)
    if status == 500 or not isinstance(error, StochstabError):
        detail = "The server failed on this request. Its log has the cause, under this request_id."
        return _document(500, StochstabError.code, detail, request_id)
    faults = error.faults if isinstance(error, InvalidProblemError) else ()
    headers = {"Retry-After": "1"} if error.code == "job_unfinished" else None
    return _document(status, error.code, str(error), request_id, faults, headers)


def install(app: FastAPI) -> None:
    """Have every error of `app` answered with a problem document."""

    async def ours(request: Request, error: Exception) -> Response:
        return respond(error, request.state.request_id)

    async def parameters(request: Request, error: Exception) -> Response:
        assert isinstance(error, RequestValidationError)
        first, *others = (
            Fault(
                pointer_to(item["loc"][1]),
                f"{item['msg']}. Got {quote(item['input'])} in the {item['loc'][0]}.",
            )
            for item in error.errors()
        )
        return await ours(request, InvalidProblemError(first.detail, first.pointer, tuple(others)))

    async def routing(request: Request, error: Exception) -> Response:
        assert isinstance(error, HTTPException)
        path, headers = request.state.route_path, error.headers
        code = _ROUTING_CODES.get(error.status_code, errors.MalformedRequestError.code)
        if error.status_code == 405:
            allowed = ", ".join(_methods(app, path)) or "GET"
            detail = f"{quote(path)} takes {allowed}, not {quote(request.method)}."
            headers = {"Allow": allowed}
        elif error.status_code == 404:
            detail = (
                f"There is no route {quote(path)}.{suggest(path, app.openapi()['paths'])} /docs lists them."
            )
        else:
            detail = error.detail
        return _document(error.status_code, code, detail, request.state.request_id, headers=headers)

    app.add_exception_handler(StochstabError, ours)
    app.add_exception_handler(RequestValidationError, parameters)
    app.add_exception_handler(HTTPException, routing)


def _methods(app: FastAPI, path: str) -> list[str]:
    """Return the methods of the route that `path` fits. Starlette reports only those of one handler."""
    paths, steps = app.openapi()["paths"], path.split("/")

    def fits(template: str) -> bool:
        wanted = template.split("/")
        return len(wanted) == len(steps) and all(
            w == s or "{" in w for w, s in zip(wanted, steps, strict=True)
        )

    route: dict[str, object] = paths.get(path) or next(
        (paths[template] for template in paths if fits(template)), {}
    )
    return [method.upper() for method in route]


def _document(
    status: int,
    code: str,
    detail: str,
    request_id: str,
    faults: Iterable[Fault] = (),
    headers: Mapping[str, str] | None = None,
) -> Response:
    document = ProblemDocument(
        title=_TITLES.get(status, HTTPStatus(status).phrase),
        status=status,
        code=code,
        detail=detail,
        errors=[FieldError(pointer=fault.pointer, detail=fault.detail, code=fault.code) for fault in faults],
        request_id=request_id,
    )
    return Response(
        document.model_dump_json(), status, {**_HEADERS.get(status, {}), **(headers or {})}, MEDIA_TYPE
    )
