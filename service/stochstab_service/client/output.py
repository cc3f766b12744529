"""The files that `-o` names."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from stochstab_service.client.exits import bad_input
from stochstab_service.formats import formats_of


def format_of(path: Path) -> str:
    """Return the format that a file's suffix asks for."""
    return path.suffix.lower().removeprefix(".")


def check_output(path: Path, kind: str, source: str) -> None:
    """Refuse a file that could not be written, before any work is done for it."""
    formats = formats_of(kind)
    if format_of(path) not in formats:
        suffixes = ", ".join(f".{form}" for form in formats)
        raise bad_input(f"-o {path}: The suffix picks the format, and `{kind}` can write: {suffixes}.")
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()  # `exists` would hide a name that is too long.
        if path.exists() and not path.is_file():
            raise bad_input(f"-o {path}: This is a folder or a device. Name a file.")
        if path.exists() and Path(source).exists() and path.samefile(source):
            raise bad_input(f"-o {path}: This would overwrite the problem. Choose another name.")
        if not path.parent.is_dir():
            raise bad_input(f"-o {path}: There is no folder {path.parent}. Make it first.")
        if path.exists() and not os.access(path, os.W_OK):
            raise bad_input(f"-o {path}: The file is read-only. Choose another name.")
        probe = _scratch_beside(path.resolve())
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise bad_input(f"-o {path}: Cannot write there: {error.strerror}.") from None


def write_atomically(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that it is never seen, or left, half written."""
    target = path.resolve()
    scratch = _scratch_beside(target)
    try:
        with scratch.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".stochstab-{uuid4().hex}.tmp")
