"""Every client reads a Redis URL alike: the API's, a worker's and Celery's."""

import pytest
from celery import Celery

from stochstab_service.launch.redis_check import check_redis
from stochstab_service.settings import StartupError, load
from stochstab_worker.connections.broker import broker_settings
from stochstab_worker.connections.clients import connect, connect_async
from stochstab_worker.store import JobStore
from tests.worker.network import certified, listening, node, relay
from tests.worker.probe import draft, squares, worker

pytestmark = pytest.mark.anyio

TLS = "rediss://me:se;cret@127.0.0.1:{tls}/3?ssl_ca_certs={authority}&ssl_check_hostname=false"


@pytest.fixture(scope="module")
def places(tmp_path_factory):
    """A Valkey with a user `me`, at a port, behind TLS and at a socket."""
    folder = tmp_path_factory.mktemp("places")
    tls, path = certified(folder), folder / "a b.sock"
    with (
        node(folder / "node", "--unixsocket", str(path)) as (port, client),
        listening(lambda link: relay(tls.wrap_socket(link, server_side=True), port)) as tls_port,
    ):
        client.execute_command("ACL", "SETUSER", "me", "on", ">se;cret", ">a/b@c+d", "~*", "&*", "+@all")
        yield {"port": port, "tls": tls_port, "authority": folder / "c", "socket": f"{folder}/a%20b.sock"}


@pytest.mark.parametrize(
    "template",
    [
        "redis://me:se;cret@127.0.0.1:{port}/3",
        "redis://me@127.0.0.1:{port}?password=a%2Fb@c%2Bd&db=3",
        "redis://:a%2Fb%40c+d@127.0.0.1:{port}/1?username=me&db=3",
        "redis://me:se%3Bcret@127.0.0.1:{port}/3?decode_responses=true&protocol=3&socket_timeout=1e-9",
        "unix://me@{socket}?db=3&password=se%3Bcret",
        TLS,
    ],
)
async def test_all_log_in_as_the_same_user_to_the_same_database(places, template):
    url = load(redis_url=template.format(**places)).store_url
    check_redis(url)
    with Celery(set_as_current=False) as app, connect(url, seconds=5) as blocking:
        app.conf.update(broker_settings(url))
        async with connect_async(url) as asynchronous:
            with app.connection_for_read() as broker:
                clients = [blocking, broker.default_channel.client]
                seen = [await asynchronous.client_info(), *(client.client_info() for client in clients)]
                assert "cret" not in broker.as_uri(include_password=True)
            assert await asynchronous.echo("text") == blocking.echo("text") == b"text"
    assert [(about["user"], about["db"]) for about in seen] == [("me", 3)] * 3


async def test_a_worker_runs_jobs_over_tls_and_logs_no_password(places, capfd):
    url = TLS.format(**places)
    async with JobStore(url, keep_seconds=60, max_unfinished=9) as store:
        with worker(url, processes=1):
            assert await squares(store, await store.submit(draft(), "")) == [0, 1, 4]
    logged = capfd.readouterr().err
    assert "me:se" not in logged
    assert "cret" not in logged


@pytest.mark.parametrize("option", ["colour=red", "ssl_cert_reqs=none", "retry=3"])
def test_an_unknown_option_is_refused_at_start(places, option):
    with pytest.raises(StartupError, match="option"):
        check_redis(f"redis://127.0.0.1:{places['port']}?{option}")
