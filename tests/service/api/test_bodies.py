from contextlib import AsyncExitStack

import pytest
from starlette.requests import Request

from stochstab_service.api.transport.bodies import Bodies
from stochstab_service.errors import BusyError
from stochstab_service.settings import Settings

pytestmark = pytest.mark.anyio


def request_of(size):
    async def receive():
        return {"type": "http.request", "body": b" " * size}

    return Request({"type": "http", "headers": []}, receive)


async def test_large_bodies_share_bounded_room_and_small_ones_always_fit():
    bodies = Bodies(Settings(max_body_bytes=100_000, max_concurrent_requests=1))
    for _ in range(2):
        async with AsyncExitStack() as held:
            for size in (100_000, 100_000, 500):
                assert len(await held.enter_async_context(bodies.read(request_of(size)))) == size
            with pytest.raises(BusyError):
                await held.enter_async_context(bodies.read(request_of(100_000)))
