"""Who may call: bearer keys, and which web pages."""

import hashlib
import re
from collections.abc import Iterable, Mapping

from stochstab.errors import quote
from stochstab_service.errors import ForeignOriginError, KeyRequiredError

# Addresses, and names that no one can register in public DNS.
_PRIVATE_HOST = re.compile(r"\[[\da-f:.]+\]|[\d.]+|[\w-]*|[\w.-]+\.(localhost|local|internal)\.?", re.ASCII)


class Access:
    """The rules that a request must pass before it is routed."""

    def __init__(self, keys: Iterable[str], origins: Iterable[str]) -> None:
        self._owners = {_owner(key.encode()) for key in keys}
        self._origins = set(origins)
        self._hosts = {_name(origin.partition("://")[2]) for origin in self._origins}

    def admit(self, path: str, headers: Mapping[bytes, bytes]) -> str:
        """Return the owner of the caller's jobs, or raise the reason to refuse it."""
        if "*" not in self._origins:
            self._check_origin(path, headers)
        if not (self._owners and path.startswith("/v1")):
            return ""
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() != b"bearer":
            raise KeyRequiredError("This server needs a key. Send the header `Authorization: Bearer KEY`.")
        # Digests are compared, so the time taken says nothing of a key.
        owner = _owner(key.strip())
        if owner not in self._owners:
            raise KeyRequiredError("This is not one of the server's keys. Ask whoever runs it for one.")
        return owner

    def _check_origin(self, path: str, headers: Mapping[bytes, bytes]) -> None:
        host = headers.get(b"host", b"").decode("latin-1").lower()
        origin = headers.get(b"origin", b"").decode("latin-1").lower()
        if origin and origin not in self._origins and origin not in (f"http://{host}", f"https://{host}"):
            raise ForeignOriginError(
                f"Pages from {quote(origin)} may not call this server. To let them, add that origin to "
                "STOCHSTAB_ALLOWED_ORIGINS."
            )
        # A page can point its own name at this machine (DNS rebinding), and is then the same origin. With
        # keys it gains nothing by that.
        if self._owners or path in ("/healthz", "/readyz"):
            return
        name = _name(host)
        if name not in self._hosts and not _PRIVATE_HOST.fullmatch(name):
            raise ForeignOriginError(
                f"This server has no keys, so it does not answer to the public name {quote(name)}. Use its "
                "address, set STOCHSTAB_API_KEYS, or add the server's own URL to STOCHSTAB_ALLOWED_ORIGINS."
            )


def _owner(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()[:32]


def _name(host: str) -> str:
    name, colon, port = host.rpartition(":")
    return name if colon and port.isdigit() else host
