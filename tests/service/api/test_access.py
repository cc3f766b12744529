"""Keys, origins, logs and metrics."""

import asyncio
import hashlib

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families
from redis import Redis

from stochstab_service.api.metrics import Metrics
from stochstab_service.api.transport.access import Access
from stochstab_service.api.transport.gate import Gate
from tests.harness import PROBLEM, SWEEP, connect, problem, result_of, submit, until


@pytest.mark.parametrize("header", [None, "Bearer key-of", "Bearer", "Basic key-of-one", "key-of-one"])
def test_every_v1_route_needs_a_key(strict, header):
    with connect(strict.url) as client:
        for path, methods in client.get("/openapi.json").json()["paths"].items():
            for method in methods:
                response = client.request(method, path, headers={"Authorization": header} if header else {})
                if path.startswith("/v1"):
                    problem(response, 401)
                    assert response.headers["WWW-Authenticate"] == "Bearer"
                else:
                    assert response.status_code == 200


def test_a_key_sees_only_its_own_jobs(strict, one):
    job = submit(one, "sweeps", SWEEP, headers={"Idempotency-Key": "same"})
    links = job["links"]
    with connect(strict.url, "key-of-two") as two:
        assert two.get("/v1/jobs").json()["jobs"] == []
        for method, path in [("GET", "self"), ("GET", "result"), ("POST", "cancel"), ("DELETE", "self")]:
            problem(two.request(method, links[path]), 404)
        other = submit(two, "sweeps", SWEEP, headers={"Idempotency-Key": "same"})
        assert other["id"] != job["id"]
        two.delete(other["links"]["self"])
    assert one.get("/v1/jobs").json()["jobs"] == [job]


@pytest.mark.parametrize("origin", ["https://evil.example", "null", "http://127.0.0.1:1", "http://localhost"])
def test_other_origins_are_refused(client, origin):
    response = client.post("/v1/sweeps", json=SWEEP, headers={"Origin": origin})
    assert "STOCHSTAB_ALLOWED_ORIGINS" in problem(response, 403)


def test_the_servers_own_pages_may_call_it(client, server):
    assert client.post("/v1/stability", json=PROBLEM, headers={"Origin": server}).status_code == 200


def test_a_rebound_name_is_refused_without_keys(client, one):
    rebound = {"Host": "evil.example:8000"}
    assert "public name" in problem(client.get("/v1/jobs", headers=rebound), 403)
    problem(
        client.post("/v1/sweeps", json=SWEEP, headers=rebound | {"Origin": "http://evil.example:8000"}), 403
    )
    problem(client.get("/v1/jobs", headers={"Host": "127.0.0.1.evil.example"}), 403)
    assert one.get("/v1/jobs", headers=rebound).status_code == 200
    for host in ("localhost:8000", "[::1]:8000", "[::1]", "api", "host.docker.internal:80"):
        assert client.get("/v1/jobs", headers={"Host": host}).status_code == 200


@pytest.mark.parametrize("allowed", ["https://lab.example.org", "*"])
def test_an_allowed_origin_may_also_be_the_servers_name(allowed):
    assert Access([], [allowed]).admit("/v1/jobs", {b"host": b"lab.example.org:443"}) == ""


def test_an_allowed_origin_gets_cors_headers_even_on_errors(strict, one):
    origin = {"Origin": "https://lab.example.org"}
    asking = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "authorization"}
    with connect(strict.url) as keyless:
        responses = [
            keyless.options("/v1/sweeps", headers=origin | asking),
            keyless.get("/v1/jobs", headers=origin),
            one.get("/v1/jobs", headers=origin),
        ]
    assert [response.status_code for response in responses] == [200, 401, 200]
    assert {response.headers["Access-Control-Allow-Origin"] for response in responses} == {origin["Origin"]}
    problem(one.get("/v1/jobs", headers={"Origin": "https://lab.example.org.evil.example"}), 403)


def test_logs_carry_request_and_job_ids_and_no_key(strict, one):
    one.get("/v1/jobs/key-of-two%0Aforged?key=key-of-one")
    job = submit(one, "sweeps", SWEEP, headers={"X-Request-ID": "mine-1"})
    [line] = until(lambda: [line for line in strict.log() if line.get("request_id") == "mine-1"])
    assert (line["job_id"], line["status"]) == (job["id"], 202)
    assert line["key"] == hashlib.sha256(b"key-of-one").hexdigest()[:8]
    text = strict.log_file.read_text()
    assert "key-of-" not in text
    assert "/v1/jobs/***\\nforged" in text
    assert one.get("/healthz", headers={"X-Request-ID": 'a" b'}).headers["X-Request-ID"].isalnum()


def test_an_unforeseen_error_reaches_the_log_and_not_the_client(caplog):
    async def broken(scope, receive, send):
        raise KeyError("a private detail")

    async def ask():
        transport = httpx.ASGITransport(Gate(broken, Access([], []), Metrics()))
        async with httpx.AsyncClient(transport=transport) as client:
            return await client.get("http://localhost/v1/jobs")

    response = asyncio.run(ask())
    assert "private" not in problem(response, 500)
    assert "a private detail" in caplog.text
    assert caplog.records[0].request_id == response.json()["request_id"]


def test_metrics_count_requests_and_jobs(client, one):
    def read(source):
        families = text_string_to_metric_families(source.get("/metrics").text)
        return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}

    before = read(client)
    result_of(client, submit(client, "sweeps", SWEEP))
    client.get("/a/path/of/the/clients/choosing")
    after = read(client)
    for sample in [
        ("stochstab_job_seconds_count", "succeeded", "sweep"),
        ("stochstab_request_seconds_count", "/v1/sweeps", "202", "POST"),
        ("stochstab_request_seconds_count", "404", "GET", "other"),
    ]:
        assert after[sample] > before.get(sample, 0)
    assert after["stochstab_workers",] == 2
    submit(one, "sweeps", SWEEP)
    waiting = read(one)
    assert (waiting["stochstab_jobs", "queued"], waiting["stochstab_retries_total", "lapse"]) == (1, 0)
    assert waiting["stochstab_oldest_queued_seconds",] > 0
    assert waiting["stochstab_store_bytes",] > 10**5


def test_a_server_that_refuses_every_job_is_not_ready(strict, one):
    with Redis.from_url(strict.redis_url) as redis:
        before = redis.config_get("maxmemory")["maxmemory"]
        redis.config_set("maxmemory", 1)
        refused = one.get("/readyz")
        redis.config_set("maxmemory", before)
    assert "out of memory" in problem(refused, 503)
    assert one.get("/readyz").status_code == 200
