"""The HTTP side of the client: requests that outlast a restart of the server."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic, sleep
from typing import Any, Self
from urllib.parse import quote as escape
from uuid import uuid4

import httpx

from stochstab.questions import QUESTIONS
from stochstab_service.client.exits import ClientError, Exit, bad_input
from stochstab_service.client.refusals import fault_lines, problem_in, retry_after

type Json = dict[str, Any]
type Watch = Callable[[Json], None]

_TRY_AGAIN = {429, 502, 503, 504}
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout)
# A field that tells an answer of ours from a stranger's JSON, where that is not `warnings`.
_HALLMARKS = {"certificate": "holds"}
_JSON = {"Content-Type": "application/json"}


@dataclass(frozen=True)
class Answer:
    """An answer that can be had in each of its formats, and the URL at which a server may keep it."""

    fetch: Callable[[Any], bytes]
    url: str | None = None


@dataclass(frozen=True)
class Patience:
    """Seconds to keep trying: before the server has ever answered, after it has, and to cancel a job."""

    first: float = 5
    outage: float = 120
    cancel: float = 3


class Api:
    """One server. `notify` is told when a request has to be tried again."""

    def __init__(
        self,
        url: str,
        key: str | None = None,
        notify: Callable[[str], None] = lambda _: None,
        patience: Patience | None = None,
    ) -> None:
        address = _address(url)
        self.url = str(address.copy_with(userinfo=b"")).rstrip("/")
        self._key = (key or "").strip()
        if not (self._key.isascii() and self._key.isprintable()):
            raise bad_input("STOCHSTAB_API_KEY holds a character that no key has. Copy the key again.")
        self._notify = notify
        self._patience = patience or Patience()
        self._reached = False
        self._submission: Callable[[float | None], Json] | None = None
        self._job_id: str | None = None
        loopback = address.host in ("127.0.0.1", "localhost", "::1")
        headers = {"Authorization": f"Bearer {self._key}"} if self._key else {}
        self._http = httpx.Client(
            base_url=address,
            # On one machine, compressing a result takes longer than sending it.
            headers=headers | {"Accept-Encoding": "identity" if loopback else "gzip"},
            # A proxy named in the environment cannot reach this machine's loopback.
            trust_env=not loopback,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._http.close()

    def ask(self, kind: str, problem: Json, form: str = "json") -> bytes:
        """Return an answer that is given at once, as json, csv, png or svg."""
        query = {} if form == "json" else {"format": form}
        route = QUESTIONS[kind].route
        response = self._send("POST", route, params=query, content=json.dumps(problem), headers=_JSON)
        if form == "json":
            self._fields(response, _HALLMARKS.get(kind, "warnings"))
        return response.content

    def import_model(self, sbml: bytes) -> Json:
        """Return the `model` and `warnings` of an SBML document."""
        headers = {"Content-Type": "application/xml"}
        response = self._send("POST", "/v1/models/import", content=sbml, headers=headers)
        return self._fields(response, "model", "warnings")

    def submit(self, kind: str, problem: Json, label: str | None = None) -> Json:
        """Queue a job and return it. However often the request is repeated, it makes one job."""
        body, headers = (
            json.dumps(problem),
            _JSON | {"Idempotency-Key": str(uuid4()), "Prefer": "respond-async"},
        )
        query = {"label": label} if label else {}

        def submission(patience: float | None) -> Json:
            return self._job(
                self._send(
                    "POST", QUESTIONS[kind].route, patience, params=query, content=body, headers=headers
                )
            )

        self._submission, self._job_id = submission, None
        job = submission(None)
        self._job_id = job["id"]
        return job

    def follow(self, job: Json, watch: Watch = lambda _: None, every: float = 20) -> None:
        """Return once the job has succeeded, showing it to `watch` at least `every` so many seconds."""
        while job["status"] in ("queued", "running"):
            watch(job)
            asked = monotonic()
            job = self._job(self._send("GET", _job_path(job["id"]), params={"wait": every}))
            if job["status"] in ("queued", "running"):
                sleep(max(0, asked + 0.2 - monotonic()))
        self._submission = None
        if job["status"] == "cancelled":
            raise ClientError(Exit.FAILED, f"Job {job['id']} was cancelled on the server.")
        if job["status"] != "succeeded":
            raise ClientError(Exit.FAILED, f"Job {job['id']} failed.", *fault_lines(job.get("error")))

    def result(self, job: Json, form: str) -> bytes:
        """Return a finished job's result as json, csv, png or svg."""
        return self._send("GET", f"{_job_path(job['id'])}/result", params={"format": form}).content

    def result_url(self, job: Json) -> str:
        """Return where a job's result is kept."""
        return f"{self.url}{_job_path(job['id'])}/result"

    def cancel(self) -> str | None:
        """Cancel the job last submitted unless it has ended, and return a sentence on what happened."""
        if self._submission is None:
            return None
        self._notify = lambda _: None
        try:
            # A submission that was cut short may have made a job. Repeating it gives that job's id.
            self._job_id = self._job_id or self._submission(self._patience.cancel)["id"]
            job = self._job(self._send("POST", f"{_job_path(self._job_id)}/cancel", self._patience.cancel))
        except ClientError as error:
            if self._job_id is None:
                unsure = self._reached and error.code is not Exit.BAD_INPUT
                return f"The job may have been queued: see {self.url}/v1/jobs." if unsure else None
            return (
                f"Could not cancel the job. To stop it, POST to {self.url}{_job_path(self._job_id)}/cancel."
            )
        return f"Job {job['id']} {'was' if job['status'] == 'cancelled' else 'had already'} {job['status']}."

    def _send(self, method: str, path: str, patience: float | None = None, **request: Any) -> httpx.Response:
        """Return a successful response, trying again while the server is away or busy."""
        timeout = httpx.Timeout(patience) if patience else httpx.Timeout(300, connect=5)
        if "wait" in request.get("params", ()):
            timeout = httpx.Timeout(request["params"]["wait"] + 15, connect=5)
        since, pause = None, 0.1
        while True:
            try:
                response = self._http.request(method, path, timeout=timeout, **request)
            except httpx.RequestError as error:
                self._reached |= not isinstance(error, _NEVER_SENT)
                trouble, wait = f"No answer from {self.url} ({str(error) or 'timed out'}).", pause
            else:
                self._reached = True
                if response.status_code not in _TRY_AGAIN:
                    return self._accept(response)
                trouble, wait = " ".join(fault_lines(problem_in(response))), max(pause, retry_after(response))

            allowed = patience or (self._patience.outage if self._reached else self._patience.first)
            if since is None:
                since = monotonic()
                self._notify(f"{trouble} Trying again for up to {allowed:g} s.")
            left = since + allowed - monotonic()
            if left <= 0:
                mend = "Try again later."
                if not self._reached:
                    mend = "Start one with `stochstab serve`, or name another with --url or STOCHSTAB_URL."
                elif self._job_id is not None:
                    mend = (
                        f"The job is not lost: its result will be at {self.result_url({'id': self._job_id})}."
                    )
                raise ClientError(Exit.UNAVAILABLE, trouble, mend)
            sleep(min(wait, left))
            pause = min(2 * pause, 1)

    def _accept(self, response: httpx.Response) -> httpx.Response:
        """Return a successful response, or raise what any other means."""
        status, media = response.status_code, response.headers.get("Content-Type", "")
        if response.is_success and media.startswith(("application/json", "text/csv", "image/")):
            return response
        if status == 401:
            raise bad_input(
                "The server refused the key in STOCHSTAB_API_KEY."
                if self._key
                else "The server needs an API key. Put it in STOCHSTAB_API_KEY."
            )
        if response.is_redirect and "Location" in response.headers:
            raise bad_input(f"{self.url} redirects to {response.headers['Location']}. Mend --url.")
        ours = media.startswith("application/problem+json")
        if status >= 500 or (ours and status in (404, 409) and "/v1/jobs/" in response.url.path):
            raise ClientError(Exit.FAILED, *fault_lines(problem_in(response)))
        if status == 413 or (ours and status not in (404, 405)):
            raise bad_input(*fault_lines(problem_in(response)))
        raise self._stranger(f"{response.url.path} answered {status} {response.reason_phrase}")

    def _fields(self, response: httpx.Response, *names: str) -> Json:
        """Return a response's JSON, which must be an object with these fields."""
        with suppress(ValueError):
            fields = response.json()
            if isinstance(fields, dict) and fields.keys() >= set(names):
                return fields
        raise self._stranger(f"{response.url.path} gave another kind of answer")

    def _job(self, response: httpx.Response) -> Json:
        return self._fields(response, "id", "status")

    def _stranger(self, sign: str) -> ClientError:
        return bad_input(
            f"{self.url} is not the address of a stochstab server: {sign}. Mend --url or STOCHSTAB_URL."
        )


def _address(url: str) -> httpx.URL:
    url = url.strip()
    with suppress(httpx.InvalidURL, UnicodeError):
        address = httpx.URL(url if "://" in url else f"http://{url}")
        named = address.host and not (address.query or address.fragment)
        if named and address.scheme in ("http", "https") and 0 < (address.port or 80) < 2**16:
            address.host.encode("idna")
            return address
    raise bad_input(f"'{url}' is not a server's address. Give one such as http://127.0.0.1:8000.")


def _job_path(job_id: str) -> str:
    return f"/v1/jobs/{escape(job_id, safe='')}"
