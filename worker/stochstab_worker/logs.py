"""Logs: a line a record on standard error, with secrets blanked. JSON, or plain words on a terminal."""

import json
import logging
import sys
from collections.abc import Iterable
from datetime import UTC, datetime

from stochstab.errors import spelled_out

_STANDARD = {*logging.makeLogRecord({}).__dict__, "message", "color_message", "data"}


class JsonFormatter(logging.Formatter):
    """Writes a record's message and its `extra` fields. JSON's escapes keep users' text on one line."""

    def __init__(self, secrets: Iterable[str] = ()) -> None:
        super().__init__()
        self._secrets = sorted(filter(None, secrets), key=len, reverse=True)

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        head = {"time": time, "level": record.levelname.lower(), "logger": record.name, "pid": record.process}
        return json.dumps(head | self._fields(record), default=str)

    def _fields(self, record: logging.LogRecord) -> dict[str, str]:
        fields = {"message": record.getMessage()}
        fields |= {name: value for name, value in record.__dict__.items() if name not in _STANDARD}
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._secrets:
            fields = {name: self._blank(value) for name, value in fields.items()}
        return fields

    def _blank(self, value: str) -> str:
        if isinstance(value, str):
            for secret in self._secrets:
                value = value.replace(secret, "***")
        return value


class PlainFormatter(JsonFormatter):
    """Writes the same for a person. Control characters are spelled out, so no text can forge a line."""

    def format(self, record: logging.LogRecord) -> str:
        fields = self._fields(record)
        message, traceback = fields.pop("message"), fields.pop("traceback", "")
        words = [self.formatTime(record, "%H:%M:%S"), f"{record.levelname.lower():7}", message]
        words += [f"{name}={value}" for name, value in fields.items()]
        lines = [" ".join(words), *(f"    {line}" for line in traceback.splitlines())]
        return "\n".join(map(spelled_out, lines))


def configure(level: str, secrets: Iterable[str]) -> None:
    """Send this process's logs to standard error. Libraries are heard from warnings up."""
    handler = logging.StreamHandler()
    handler.setFormatter((PlainFormatter if sys.stderr.isatty() else JsonFormatter)(secrets))
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, _number(level)), force=True)
    logging.captureWarnings(True)
    for package in ("stochstab", "stochstab_worker", "stochstab_service"):
        logging.getLogger(package).setLevel(_number(level))


def _number(level: str) -> int:
    return logging.getLevelNamesMapping()[level.upper()]
