"""Fixtures that any test may use."""

from collections.abc import Iterator

import pytest

from benchmarks.stack import Stack, serving


@pytest.fixture(scope="session")
def stack() -> Iterator[Stack]:
    """A real `stochstab serve` with two workers and default settings. Tests share it, so none may harm it."""
    with serving(workers=2) as running:
        yield running


@pytest.fixture(scope="session")
def server(stack: Stack) -> str:
    """The base URL of the shared server."""
    return stack.url


@pytest.fixture
def anyio_backend():
    return "asyncio"
