"""HTTP as other clients speak it: offers to upgrade, HTTP/1.0, odd spacing, and readers that stall."""

import gzip
import json
import socket
import time
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse, IncompleteRead
from urllib.parse import urlsplit

import psutil
import pytest

from benchmarks.stack import serving
from stochstab import __version__
from stochstab_service.api.media import negotiate
from stochstab_service.api.transport import spool
from stochstab_service.api.transport.headers import items
from stochstab_service.errors import BusyError
from tests.harness import PROBLEM, SWEEP, connect, plane, problem, result_of, submit, until

BODY = json.dumps(PROBLEM).encode()
OFFER = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"
POST = b"POST /v1/equilibria HTTP/1.1\r\nHost: localhost\r\n" + OFFER
SIZED = POST + b"Content-Length: %d\r\n\r\n" % len(BODY)
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n" % (len(BODY), BODY)


@contextmanager
def link_to(url):
    with socket.socket() as link:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**14)
        link.settimeout(60)
        link.connect(("127.0.0.1", urlsplit(url).port))
        yield link


def begin(link):
    response = HTTPResponse(link)
    response.begin()
    return response


@pytest.mark.parametrize(
    "packets",
    [[SIZED + BODY], [SIZED, BODY], [SIZED[:60], SIZED[60:] + BODY[:9], BODY[9:]], [CHUNKED]],
    ids=["whole", "body later", "cut anywhere", "chunked"],
)
def test_an_offer_to_upgrade_is_ignored_and_the_body_read(server, client, packets):
    expected = client.post("/v1/equilibria", json=PROBLEM).content
    with link_to(server) as link:
        for _ in range(2):
            for packet in packets:
                link.sendall(packet)
                time.sleep(0.02)
            assert begin(link).read() == expected


def test_offers_may_be_pipelined_and_may_close(server):
    last = SIZED.replace(b"Connection: ", b"Connection: close, ")
    with link_to(server) as link, link.makefile("rb") as answers:
        link.sendall(
            b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n" + OFFER + b"\r\n" + SIZED + BODY + last + BODY
        )
        assert answers.read().count(b"HTTP/1.1 200 OK") == 3


@pytest.mark.parametrize("form", ["json", "csv"])
def test_http_1_0_gets_gzip_with_a_length_and_no_chunks(server, client, form):
    job = submit(client, "sweeps", SWEEP)
    result_of(client, job)
    path = f"{job['links']['result']}?format={form}"
    with link_to(server) as link, link.makefile("rb") as answer:
        link.sendall(f"GET {path} HTTP/1.0\r\nAccept-Encoding: br,\tgzip\t;\tq=1\r\n\r\n".encode())
        head, _, body = answer.read().partition(b"\r\n\r\n")
    assert b"content-length: %d" % len(body) in head
    assert b"transfer-encoding" not in head
    assert gzip.decompress(body) == client.get(path).content


@pytest.mark.parametrize(
    ("accept", "form"),
    [
        ("text/csv;\tq=0.1,\timage/png\t;q=0.5", "png"),
        ("text/csv;q=0.9;level=1, image/png;Q=0.5", "csv"),
        ('text/csv;note="a,image/png;q=1";q=0.2, image/svg+xml;q=0.3', "svg"),
        ("text/csv;q=nan, image/png;q=x, ;,", "json"),
    ],
)
def test_accept_is_read_by_its_grammar(accept, form):
    assert negotiate(accept) == form


def test_a_list_keeps_quoted_separators():
    assert items('A="x;y" ;\tb=2, c') == [[("a", "x;y"), ("b", "2")], [("c", "")]]


def test_what_is_not_http_gets_a_problem_document_too(server):
    with link_to(server) as link:
        link.sendall(b"GET / HTTP/1.1\r\nBad Header\r\n\r\n")
        response = begin(link)
        assert (response.status, json.load(response)["code"]) == (400, "malformed_request")
        assert response.headers["Stochstab-Version"] == __version__


def test_every_answer_has_the_version_and_every_error_its_code(one, strict):
    for path in ("/", "/docs", "/healthz", "/metrics", "/openapi.json"):
        assert one.get(path).headers["Stochstab-Version"] == __version__
    links = submit(one, "sweeps", SWEEP, headers={"Idempotency-Key": "once"})["links"]
    asking = {"Origin": "https://other.example.org", "Access-Control-Request-Method": "POST"}
    refusals = {
        "unreadable_body": one.post("/v1/stability", content="{"),
        "key_required": one.get("/v1/jobs", headers={"Authorization": ""}),
        "origin_not_allowed": one.options("/v1/stability", headers=asking),
        "unknown_route": one.get("/v1/none"),
        "unknown_model": one.get("/v1/models/none"),
        "unknown_job": one.get("/v1/jobs/none"),
        "method_not_allowed": one.put("/v1/jobs"),
        "job_unfinished": one.get(links["result"]),
        "job_cancelled": one.post(links["cancel"]) and one.get(links["result"]),
        "body_too_large": one.post("/v1/stability", content=bytes(30_000)),
        "unknown_field": one.post("/v1/stability", json=PROBLEM | {"colour": 1}),
        "missing_field": one.post("/v1/stability", json={}),
        "invalid_value": one.get("/v1/jobs?limit=0"),
        "unknown_parameter": one.get(links["request"], params={"colour": 1}),
        "idempotency_conflict": one.post("/v1/sweeps", json=plane(2), headers={"Idempotency-Key": "once"}),
        "queue_full": [one.post("/v1/sweeps", json=SWEEP) for _ in range(4)][-1],
    }
    for code, response in refusals.items():
        problem(response, response.status_code)
        assert response.headers["Stochstab-Version"] == __version__
        assert {response.json()["code"], *(fault["code"] for fault in response.json()["errors"])} == {code}


def test_spooled_answers_share_their_room_and_give_it_back(monkeypatch):
    monkeypatch.setattr(spool, "_ROOM_BYTES", 10)
    spools = spool.Spools()
    with spools.open() as first, spools.open() as second:
        first.write(bytes(11))
        with pytest.raises(BusyError):
            second.write(b"x")
        first.clear()
        second.write(b"x")
    assert spools.held_bytes == 0


@pytest.mark.slow
def test_stalled_readers_hold_little_memory_and_are_dropped_but_a_slow_one_is_not(tmp_path, monkeypatch):
    """The temporary folder's name is also too long for a socket."""
    (folder := tmp_path / ("t" * 90)).mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    with serving(1, {"max_request_seconds": 4}) as stack, connect(stack.url) as client, ExitStack() as links:
        job = submit(client, "sweeps", plane(400))
        result_of(client, job)
        path, api = f"{job['links']['result']}?format=csv", psutil.Process(stack.pid("api"))
        whole = client.get(path).content
        memory, files = api.memory_info().rss, api.num_fds()

        def reader():
            link = links.enter_context(link_to(stack.url))
            link.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
            return links.enter_context(begin(link))

        stalled = [reader() for _ in range(5)]
        assert api.memory_info().rss - memory < 2 * len(whole)
        slow, taken = reader(), b""
        for _ in range(45):
            taken += slow.read(2**14)
            time.sleep(0.2)
        assert taken + slow.read() == whole
        for response in stalled:
            with pytest.raises((IncompleteRead, ConnectionResetError)):
                response.read()
        until(lambda: api.num_fds() <= files + 1)
