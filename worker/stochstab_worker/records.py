"""The stored format: how a job's record, plan, parts and result are written and read."""

import hashlib
import json
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from io import BytesIO
from typing import Any, Literal, Self

import numpy as np

from stochstab import __version__
from stochstab.errors import UNSPECIFIED
from stochstab.questions.chunked import JobKind, Part, Plan
from stochstab.schema.base import Result
from stochstab.schema.model import ModelSpec
from stochstab.schema.problem import Problem
from stochstab.schema.validation import validate
from stochstab_worker.errors import StoreUnavailableError
from stochstab_worker.scripts import WHOLE_SHARE

FORMAT = 2
"""The newest format of a job that this release reads. Format 2 adds parts and states in pieces."""

JobStatus = Literal["queued", "running", "succeeded", "failed", "cancelled"]
type AnyKind = JobKind[Any, Any]

_EPOCH = datetime.fromtimestamp(0, UTC)
_ALL_BUT_MERGED = 0.99
# Parts are kept until the job ends, so they are compressed. A state is replaced within seconds, so it is not.
_PART_COMPRESSION, _STATE_COMPRESSION = 1, 0


@dataclass(frozen=True)
class Record:
    """What is known of a job. `error` has a `detail`, and may have a `code` and `errors` with pointers."""

    id: str
    kind: str
    label: str | None
    status: JobStatus
    progress: float
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None
    error: dict[str, Any] | None
    result_bytes: int
    result_format: int

    @property
    def ended(self) -> bool:
        """Whether the status is final."""
        return self.status not in ("queued", "running")

    @classmethod
    def read(cls, stored: bytes) -> Self:
        """Return the record whose fields a script sent as JSON."""
        fields = json.loads(stored)
        if int(fields["format"]) > FORMAT:
            raise StoreUnavailableError(
                "This job was stored by a newer release. Upgrade the server to read it."
            )

        def moment(name: str) -> datetime | None:
            return _EPOCH + timedelta(milliseconds=int(fields[name])) if name in fields else None

        # The merge counts as a step, so only a job with a result is at 1. A lone chunk has no separate merge.
        chunks, done = (
            int(fields["chunks"]),
            int(fields["done"]) + int(fields.get("partial", 0)) / WHOLE_SHARE,
        )
        progress = done / (chunks + 1) if chunks > 1 else done * _ALL_BUT_MERGED
        return cls(
            id=fields["id"],
            kind=fields["kind"],
            label=fields.get("label"),
            status=fields["status"],
            progress=1.0 if fields["status"] == "succeeded" else progress,
            created_at=_EPOCH + timedelta(milliseconds=int(fields["created_us"]) // 1000),
            started_at=moment("started_ms"),
            finished_at=moment("finished_ms"),
            expires_at=moment("expires_ms"),
            error=json.loads(fields["error"]) if "error" in fields else None,
            result_bytes=int(fields.get("result_bytes", 0)),
            result_format=int(fields.get("result_format", 1)),
        )


@dataclass(frozen=True)
class Draft:
    """A job that has been validated and split, ready to be stored."""

    kind: str
    revision: int
    chunks: int
    plan: bytes
    request: bytes
    fingerprint: str
    """The same for two requests that differ only in layout."""

    @classmethod
    def of(cls, kind: AnyKind, request: Problem) -> Self:
        """Split a request. Raises `InvalidProblemError` for what would make the job fail."""
        plan = kind.split(request)
        stored = {"request": _as_given(plan.request), "chunks": plan.chunks, "shared": plan.shared}
        meaning = json.dumps([kind.name, _in_order(request), _as_given(request)], sort_keys=True)
        return cls(
            kind.name,
            kind.revision,
            plan.chunks,
            json.dumps(stored).encode(),
            json.dumps(stored["request"]).encode(),
            hashlib.sha256(meaning.encode()).hexdigest(),
        )


def read_plan(kind: AnyKind, stored: bytes) -> Plan[Any]:
    """Return the plan that `Draft.of` wrote."""
    fields = json.loads(stored)
    return Plan(validate(kind.request, fields["request"]), fields["chunks"], fields["shared"])


def write_part(part: Part, compression: int = _PART_COMPRESSION) -> bytes:
    """Return a chunk's arrays as a compressed .npz file."""
    file = BytesIO()
    np.savez(file, allow_pickle=False, **part)
    return zlib.compress(file.getbuffer(), compression)


def write_state(state: Part) -> bytes:
    """Return a paused chunk's arrays, which `read_part` reads too."""
    return write_part(state, _STATE_COMPRESSION)


def read_part(stored: bytes) -> Part:
    """Return the arrays that `write_part` wrote."""
    with np.load(BytesIO(zlib.decompress(stored)), allow_pickle=False) as arrays:
        return dict(arrays)


def write_result(result: Result, request: Problem) -> bytes:
    """Return the JSON that clients get: the result's fields, the request and this release's version."""
    fields = result.__pydantic_serializer__.to_json(result)
    origin = json.dumps({"request": _as_given(request), "version": __version__}, separators=(",", ":"))
    return b"".join((memoryview(fields)[:-1], b",", origin[1:].encode()))


def request_in_result(tail: bytes) -> bytes | None:
    """Return the request that `write_result` put last, if `tail` holds all of it."""
    fields = _last_fields(tail, rb',"request":\{')
    return None if fields is None else json.dumps(fields["request"]).encode()


def new_ending(tail: bytes) -> bytes | None:
    """Return what replaces the closing brace of a result of format 1, if `tail` reaches back to its warnings.

    Those were stored without codes, and were the last field before the request.
    """
    if (fields := _last_fields(tail, rb',"warnings":\[')) is None:
        return None
    codes = json.dumps([UNSPECIFIED] * len(fields["warnings"]), separators=(",", ":"))
    return b"}" if "warning_codes" in fields else f',"warning_codes":{codes}}}'.encode()


def _last_fields(tail: bytes, first: bytes) -> dict[str, Any] | None:
    """Return a result's own fields, from the one that matches the pattern `first` to the end."""
    # A model may have a state or parameter of that name, but what follows that is no complete object.
    for mark in re.finditer(first, tail):
        with suppress(ValueError):
            return dict(json.loads(b"{" + tail[mark.start() + 1 :]))
    return None


def _in_order(request: Problem) -> list[str]:
    """Return the keys whose order matters: it numbers states and processes, and picks the first regime."""
    states: list[str] = []
    if isinstance(request.model, ModelSpec):
        reactions = request.model.reactions
        states = [
            *request.model.equations,
            *(key for name in reactions for key in (name, *reactions[name].change)),
        ]
    return [*states, *request.regimes, *request.noise.parameters]


def _as_given(request: Problem) -> dict[str, Any]:
    return request.model_dump(mode="json", exclude_unset=True)
