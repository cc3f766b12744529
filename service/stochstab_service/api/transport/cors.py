"""Starlette's CORS, with its one refusal made a problem document like every other."""

import os

from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import Response

from stochstab_service.api import problems
from stochstab_service.errors import RefusedPreflightError


class Cors(CORSMiddleware):
    """ASGI middleware."""

    def preflight_response(self, request_headers: Headers) -> Response:
        response = super().preflight_response(request_headers)
        if response.status_code < 400:
            return response
        request_id = os.urandom(8).hex()
        detail = f"{bytes(response.body).decode()}. STOCHSTAB_ALLOWED_ORIGINS lists the pages that may call."
        refusal = problems.respond(RefusedPreflightError(detail), request_id)
        refusal.headers.update({"X-Request-ID": request_id, "Vary": "Origin"})
        return refusal
