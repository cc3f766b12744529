"""A route for each of the core's questions. One that is answered at once needs no Redis."""

from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from inspect import signature
from typing import Any

from fastapi import APIRouter, Request, Response

from stochstab.questions import QUESTIONS, Question
from stochstab_service.api import examples, media
from stochstab_service.api.context import compute_on_json, draw
from stochstab_service.api.describe import json_body, operation, reference
from stochstab_service.api.media import AskedFormat
from stochstab_service.api.routes.jobs import Wait
from stochstab_service.api.routes.parameters import refuse_or_warn
from stochstab_service.api.routes.submission import ACCEPTED, Label, Once, Prefer, preferences, submit
from stochstab_service.api.transport.spool import SpooledResponse
from stochstab_service.formats import formats_of

router = APIRouter()


def _handler(question: Question) -> Callable[..., Awaitable[Response]]:
    name = question.name

    async def handle(
        request: Request,
        form: AskedFormat = None,
        wait: Wait = 0,
        label: Label = None,
        once: Once = None,
        prefer: Prefer = None,
    ) -> Response:
        respond_async, preferred_wait = preferences(request)
        if question.queued or respond_async:
            response = await submit(request, name, wait or preferred_wait, form, label, once)
            if respond_async:
                response.headers["Preference-Applied"] = "respond-async"
            return response

        if label is not None:
            refuse_or_warn(request, "label", "Only a job keeps a label. Send `Prefer: respond-async` too.")
        form = media.choose(request, name, form)
        content = await compute_on_json(request, "answer", name)
        headers = media.headers(name, form)
        if form == "json":
            return Response(content, headers=headers, media_type=media.TYPES[form])
        with ExitStack() as stack:
            spool = await draw(request, name, form, content, stack)
            headers["Content-Length"] = str(spool.size)
            return SpooledResponse(spool.pieces(), headers, media.TYPES[form], stack)

    # FastAPI reads a route's parameters from its signature. With one format, there is none to choose.
    if formats_of(name) == ["json"]:
        whole = signature(handle)
        kept = [parameter for parameter in whole.parameters.values() if parameter.name != "form"]
        handle.__signature__ = whole.replace(parameters=kept)  # type: ignore[attr-defined]
    return handle


def _described(question: Question) -> dict[str, Any]:
    answers = dict(ACCEPTED)
    if not question.queued:
        content = media.content(formats_of(question.name), reference(question.answer_class))
        answers[200] = {"description": question.answer_class.__doc__, "content": content}
    shown = examples.BY_QUESTION.get(question.name, examples.PROBLEMS)
    return operation(answers, 503, body=json_body(question.request_class, shown))


for _question in QUESTIONS.values():
    router.add_api_route(
        _question.route,
        _handler(_question),
        methods=["POST"],
        name=f"submit_{_question.name}" if _question.queued else _question.function,
        description=_question.summary,
        tags=["jobs" if _question.queued else "analysis"],
        **_described(_question),
    )
