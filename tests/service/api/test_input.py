"""Bodies as people send them, and requests past each limit."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from tests.harness import PROBLEM, SIMULATION, SLOW_PROBLEM, SWEEP, problem, submit

TEXT = json.dumps(PROBLEM, indent=2)
QUOTED = PROBLEM | {"model": "SAIRP", "parameters": {k: str(v) for k, v in PROBLEM["parameters"].items()}}


@pytest.mark.parametrize(
    ("body", "media"),
    [
        (TEXT.encode(), "application/x-www-form-urlencoded"),
        (TEXT.encode(), None),
        (TEXT.encode("utf-8-sig"), "text/plain"),
        (TEXT.replace("\n", "\r\n").encode("utf-16"), "application/json"),
        (json.dumps(QUOTED).encode(), "application/json"),
    ],
    ids=["curl -d", "no type", "byte-order mark", "PowerShell", "quotes and capitals"],
)
def test_real_bodies_give_the_clean_answer(client, body, media):
    response = client.post("/v1/stability", content=body, headers={"Content-Type": media} if media else {})
    assert response.json()["mean_square"] == "stable"
    assert response.content == client.post("/v1/stability", json=PROBLEM).content


@pytest.mark.parametrize("route", ["stability", "sweeps"])
@pytest.mark.parametrize(
    ("beta", "status", "word"),
    [
        ("NaN", 400, "finite"),
        ("1e999", 400, "finite"),
        ('2, "beta": 3', 400, "duplicate"),
        ('"NaN"', 422, "finite"),
        ('"2,5"', 422, "decimal"),
        ("-1", 422, "beta"),
    ],
)
def test_a_bad_number_is_pointed_to(client, route, beta, status, word):
    body = json.dumps(SWEEP if route == "sweeps" else PROBLEM).replace('"beta": 2', f'"beta": {beta}')
    response = client.post(f"/v1/{route}", content=body)
    assert word in problem(response, status)
    assert response.json()["errors"][0]["pointer"] == "/parameters/beta"


def own(equations):
    return {"model": {"equations": equations}}


AXIS = {"start": 0, "stop": 1, "points": 10**6}


@pytest.mark.parametrize(
    ("route", "body", "words"),
    [
        ("stability", own({"x": "(" * 5000 + "x" + ")" * 5000}), "max_expression_depth"),
        ("stability", own({"x": "x+" * 50_000 + "x"}), "_length"),
        ("stability", own({f"x{n}": "0" for n in range(2000)}), "max_states"),
        ("stability", own({"x": "9^9^9^9 - x"}), "not finite"),
        ("stability", {"model": json.loads("[" * 100 + "]" * 100)}, "max_body_depth"),
        ("stability", PROBLEM | {"criteria": [0] * 10**6}, "max_body_values"),
        ("sweeps", SWEEP | {"axes": [axis | AXIS for axis in SWEEP["axes"]]}, "max_cells"),
        ("simulations", SIMULATION | {"paths": 10**15}, "max_path_steps"),
        ("simulations", SIMULATION | {"paths": 10**6, "keep_paths": 10**6}, "max_result_values"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_request_past_a_limit_is_told_which(client, route, body, words):
    assert words in problem(client.post(f"/v1/{route}", json=body), 422)


@pytest.mark.slow
def test_a_limit_of_the_core_is_a_setting(one):
    body = own({f"x{n}": "0" for n in range(61)})
    assert "max_states is 60" in problem(one.post("/v1/equilibria", json=body), 422)


@pytest.mark.parametrize("route", ["stability", "sweeps", "models/import"])
def test_a_large_body_is_refused_whether_or_not_it_says_its_size(one, route):
    for content in (b" " * 20_001, iter([b" " * 15_000] * 2)):
        assert "max_body_bytes" in problem(one.post(f"/v1/{route}", content=content), 413)


@pytest.mark.parametrize(("length", "status"), [(10**12, b"413"), (100, b"400")])
def test_a_body_that_never_comes_is_not_waited_for(strict, length, status):
    address = urlsplit(strict.url)
    with socket.create_connection((address.hostname, address.port), timeout=60) as link:
        head = f"POST /v1/stability HTTP/1.1\r\nAuthorization: Bearer key-of-one\r\nContent-Length: {length}"
        link.sendall(f"{head}\r\nHost: localhost\r\n\r\n{{".encode())
        assert link.recv(100).split()[1] == status


@pytest.mark.parametrize("size", [100, 70_000])
def test_headers_that_never_end_are_not_waited_for(strict, size):
    address = urlsplit(strict.url)
    with socket.create_connection((address.hostname, address.port), timeout=60) as link:
        link.sendall(b"GET /healthz HTTP/1.1\r\nLong: ".ljust(size, b"x"))
        assert (b"64 KiB" in link.recv(1000)) == (size > 2**16)


def test_a_full_queue_answers_429(one):
    jobs = [submit(one, "sweeps", SWEEP) for _ in range(3)]
    response = one.post("/v1/sweeps", json=SWEEP)
    assert "max_queued_jobs" in problem(response, 429)
    assert response.headers["Retry-After"]
    one.post(jobs[0]["links"]["cancel"])
    submit(one, "sweeps", SWEEP)


def test_slow_requests_end_at_their_budget_and_stall_no_other(one):
    with ThreadPoolExecutor() as threads:
        pending = [threads.submit(one.post, "/v1/stability", json=SLOW_PROBLEM) for _ in range(3)]
        answered = 0
        while not any(future.done() for future in pending):
            assert one.get("/healthz").status_code == 200
            assert one.post("/v1/stability", json=PROBLEM).json()["mean_square"] == "stable"
            answered += 1
    assert answered >= 5
    for future in pending:
        # A verdict that was reached in time is given without its criteria. Otherwise there is none.
        response = future.result()
        if response.is_success:
            assert "time budget" in response.json()["criteria"]["augmented"]["reason"]
        else:
            assert "max_request_seconds, which is 2" in problem(response, 422)


def test_wrong_routes_methods_and_parameters_get_problem_documents(client):
    assert "Did you mean '/v1/stability'" in problem(client.post("/v1/stability/"), 404)
    assert "sairp" in problem(client.get("/v1/models/sirp"), 404)
    response = client.put("/v1/jobs/any")
    assert "GET, DELETE" in problem(response, 405)
    assert response.headers["Allow"] == "GET, DELETE"
    for query in ("wait=61", "wait=nan", "wait=-1", "format=pdf"):
        assert problem(client.get(f"/v1/jobs/any/result?{query}"), 422).startswith(
            "/" + query.partition("=")[0]
        )
    assert (client.head("/healthz").status_code, client.get("/healthz").json()) == (200, {"status": "ok"})
    for job in ("0" * 32, "0" * 32 + ":result", "é" * 32, "%00"):
        assert "no such job" in problem(client.get(f"/v1/jobs/{job}"), 404)
