"""Puts the API together."""

import gc
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache

from fastapi import Depends, FastAPI, Response
from fastapi.responses import RedirectResponse
from fastapi_offline import FastAPIOffline

from stochstab import __version__
from stochstab_service.api import describe, problems
from stochstab_service.api.context import Parts
from stochstab_service.api.metrics import Metrics
from stochstab_service.api.routes import jobs, models, probes, questions, results
from stochstab_service.api.routes.parameters import check_query
from stochstab_service.api.transport.access import Access
from stochstab_service.api.transport.bodies import Bodies
from stochstab_service.api.transport.cors import Cors
from stochstab_service.api.transport.gate import Gate
from stochstab_service.api.transport.spool import Spools
from stochstab_service.compute.pool import Pool, preload
from stochstab_service.compute.process import Terms
from stochstab_service.settings import Settings
from stochstab_worker.store import JobStore

_OPERATIONS = "stochstab_service.compute.operations"
_DRAWINGS_AT_ONCE = 2
_DRAWING_BUDGETS = 4


def create_routes() -> FastAPI:
    """Return the routes and their spec, with nothing behind them."""
    app = FastAPIOffline(
        title="stochstab",
        version=__version__,
        description="Does an equilibrium survive noise, jumps and delays?",
        redoc_url=None,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None, "tryItOutEnabled": True},
        generate_unique_id_function=lambda route: route.name,
        default_response_class=Response,
        redirect_slashes=False,
        dependencies=[Depends(check_query)],
        lifespan=_lifespan,
    )
    for router in (questions.router, probes.router, jobs.router, results.router, models.router):
        app.include_router(router)
    app.add_route(
        "/", lambda request: RedirectResponse(f"{request.scope['root_path']}/docs"), include_in_schema=False
    )
    app.openapi = cache(lambda: describe.build(app))  # type: ignore[method-assign]
    problems.install(app)
    return app


def create_app(settings: Settings) -> FastAPI:
    """Return the API."""
    app, metrics = create_routes(), Metrics()
    if settings.root_path:
        app.servers = [{"url": settings.root_path}]
    store = JobStore(
        settings.store_url,
        keep_seconds=settings.keep_seconds,
        max_unfinished=settings.max_queued_jobs,
        max_per_owner=settings.max_queued_jobs_per_key,
    )
    app.state.parts = Parts(
        settings, store, Bodies(settings), _computing(settings), _drawing(settings), metrics, Spools()
    )
    keys = [key.get_secret_value() for key in settings.api_keys]
    app.add_middleware(Gate, Access(keys, settings.allowed_origins), metrics, settings.root_path)
    if settings.allowed_origins:
        app.add_middleware(
            Cors,
            allow_origins=settings.allowed_origins,
            allow_methods=["GET", "POST", "DELETE"],
            allow_headers=["*"],
            expose_headers=[
                "ETag",
                "Location",
                "Preference-Applied",
                "Retry-After",
                "Stochstab-Version",
                "Warning",
                "X-Request-ID",
            ],
        )
    return app


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    parts: Parts = app.state.parts
    preload([_OPERATIONS])
    app.openapi()
    async with parts.store, parts.computing, parts.drawing:
        gc.freeze()
        yield


def _computing(settings: Settings) -> Pool:
    size, seconds = settings.max_concurrent_requests, settings.max_request_seconds
    return Pool(
        Terms(
            _OPERATIONS,
            settings.runtime,
            seconds,
            settings.log_level,
            memory_bytes=settings.max_request_bytes,
        ),
        size=size,
        warm=2,
        busy=f"The server is at the limit max_concurrent_requests, which is {size}. Try again shortly.",
        overrun=f"The computation ran past its time budget: the limit max_request_seconds, which is "
        f"{seconds:g}. Use a smaller model, fewer criteria, or an equilibrium given by `near`. "
        "A question that is answered at once can also be made a job, with `Prefer: respond-async`.",
        overweight="The computation needs more memory than the limit max_request_bytes, which is "
        f"{settings.max_request_bytes:,}. Use a smaller model, and look for a number of extreme size, "
        "such as a lag or a period.",
    )


def _drawing(settings: Settings) -> Pool:
    seconds = _DRAWING_BUDGETS * settings.max_request_seconds
    memory = _DRAWING_BUDGETS * settings.max_request_bytes
    return Pool(
        Terms(
            "stochstab_service.formats",
            settings.runtime,
            seconds,
            settings.log_level,
            niceness=5,
            memory_bytes=memory,
        ),
        size=_DRAWINGS_AT_ONCE,
        warm=0,
        busy="The server is busy writing other results in this format. Try again shortly, or ask for JSON.",
        overrun=f"Writing this format took over {seconds:g} seconds, which is {_DRAWING_BUDGETS} times the "
        "limit max_request_seconds. Ask for JSON.",
        overweight=f"Writing this format took over {memory:,} bytes of memory, which is {_DRAWING_BUDGETS} "
        "times the limit max_request_bytes. Ask for JSON.",
    )
