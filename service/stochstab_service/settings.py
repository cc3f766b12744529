"""Every setting. Each is read from the variable `STOCHSTAB_<NAME>`."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from stochstab.errors import StochstabError, quote
from stochstab.runtime import Limits, Runtime, Solver
from stochstab_worker.connections.clients import address, passwords_in

PREFIX = "STOCHSTAB_"

Seconds = Annotated[float, Field(gt=0, le=1e9)]
Count = Annotated[int, Field(gt=0)]


class StartupError(StochstabError):
    """The service cannot start. The message says why, and what would work."""


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share") / "stochstab"


class Settings(BaseSettings, Limits):
    """The service's settings, with the core's limits among them. docs/running.md describes each."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    workers: int = Field(default_factory=_cores, ge=0, le=1024)
    data_dir: Path = Field(default_factory=_data_dir)
    redis_url: SecretStr | None = None
    root_path: str = ""
    api_keys: Annotated[list[SecretStr], NoDecode] = []
    allow_anonymous: bool = False
    make_key: bool = False
    allowed_origins: Annotated[list[str], NoDecode] = []
    solver: Solver = "clarabel"
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    keep_seconds: Seconds = 7 * 86_400
    lease_seconds: Annotated[float, Field(ge=1, le=86_400)] = 10

    max_body_bytes: Count = 4 * 2**20
    max_body_depth: Annotated[int, Field(gt=0, le=200)] = 32
    max_body_values: Count = 50_000
    max_request_seconds: Seconds = 30
    max_request_bytes: Count = 2 * 2**30
    # Below the minute after which nginx and many load balancers give up on an answer.
    max_wait_seconds: Seconds = 55
    max_concurrent_requests: Count = 16
    max_job_seconds: Seconds = 86_400
    max_job_bytes: Count = 4 * 2**30
    max_queued_jobs: Count = 1_000
    max_queued_jobs_per_key: Count | None = None
    max_store_bytes: Count = 4 * 2**30

    @field_validator("api_keys", "allowed_origins", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        if not isinstance(value, str):
            return value
        items = [item.strip() for item in value.split(",") if item.strip()]
        if not items:
            raise ValueError("Expected values separated by commas. To have none, unset it")
        return items

    @field_validator("solver", "log_level", mode="before")
    @classmethod
    def _fold(cls, value: object) -> object:
        return value.strip().lower() if isinstance(value, str) else value

    @field_validator("root_path")
    @classmethod
    def _check_root_path(cls, path: str) -> str:
        path = f"/{path.strip().strip('/')}".rstrip("/")
        if not re.fullmatch(r"(/[\w~-][\w.~-]*)*", path, re.ASCII):
            raise ValueError(f"{quote(path)} is not a path such as /stochstab")
        if re.match(r"/(v1|docs|healthz|readyz|metrics|openapi\.json)$|/v1/|/docs/static", path):
            raise ValueError(f"{quote(path)} could not be told from the API's own paths. Choose another")
        return path

    @field_validator("api_keys")
    @classmethod
    def _check_keys(cls, keys: list[SecretStr]) -> list[SecretStr]:
        if not all(re.fullmatch(r"[!-~]+", key.get_secret_value()) for key in keys):
            raise ValueError("A key may hold only ASCII letters, digits and punctuation, and no spaces")
        return keys

    @field_validator("allowed_origins")
    @classmethod
    def _check_origins(cls, origins: list[str]) -> list[str]:
        origins = [origin.lower().rstrip("/") for origin in origins]
        for origin in origins:
            if not re.fullmatch(r"\*|https?://([\w.-]+|\[[\da-f:]+\])(:\d+)?", origin):
                raise ValueError(f"{quote(origin)} is not an origin such as https://lab.example.org, or *")
        return origins

    @field_validator("redis_url")
    @classmethod
    def _check_url(cls, url: SecretStr | None) -> SecretStr | None:
        if url is None:
            return None
        try:
            address(url.get_secret_value())
            parts = urlsplit(url.get_secret_value())
            sound = (
                parts.path
                if parts.scheme == "unix"
                else parts.hostname and re.fullmatch(r"/?\d*", parts.path)
            )
        except ValueError:
            sound = None
        # After a bare ? or # in a password, its start would be taken for the port, and logged as one.
        if not sound or re.search(r"[?&][^=&]*@|#.*@", url.get_secret_value()):
            raise ValueError(
                "Expected redis://[[user]:password@]host[:port][/db], the same with rediss://, or "
                "unix:///path. Percent-encode a password's punctuation"
            )
        return url

    @property
    def runtime(self) -> Runtime:
        """The conditions that the core runs under, with no deadline."""
        return Runtime(Limits(**self.model_dump(include=set(Limits.model_fields))), self.solver)

    @property
    def store_url(self) -> str:
        """The Redis URL, which a process that touches jobs must have."""
        if self.redis_url is None:
            raise StartupError(f"Say which Redis holds the jobs, with --redis-url or {PREFIX}REDIS_URL.")
        return self.redis_url.get_secret_value()

    @property
    def secrets(self) -> list[str]:
        """What must never reach a log."""
        keys = [key.get_secret_value() for key in self.api_keys]
        return keys + (passwords_in(self.store_url) if self.redis_url else [])


def load(**flags: Any) -> Settings:
    """Return the settings, with each flag that was given in place of its variable."""
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        return Settings(**given)
    except ValidationError as error:
        lines = []
        for fault in error.errors():
            name = str(fault["loc"][0])
            source = f"--{name.replace('_', '-')}" if name in given else PREFIX + name.upper()
            lines.append(f"{source}: {fault['msg'].removeprefix('Value error, ')}.")
        raise StartupError("\n".join(lines)) from None
