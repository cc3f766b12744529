from contextlib import closing

import pytest

from stochstab_worker.ledger import Ledger
from stochstab_worker.store import JobStore
from tests.harness import valkey


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    with valkey(tmp_path_factory.mktemp("valkey")) as running:
        yield running


@pytest.fixture
def redis(database):
    client, _ = database
    client.flushall()
    yield client
    client.config_set("maxmemory", 2**30)
    client.config_set("maxmemory-policy", "noeviction")


@pytest.fixture
def url(database, redis):
    return database[1]


@pytest.fixture
async def store(url):
    async with JobStore(url, keep_seconds=3600, max_unfinished=100) as jobs:
        yield jobs


@pytest.fixture
def ledger(url):
    with closing(Ledger(url, lease_seconds=60, max_job_seconds=1000)) as link:
        yield link
