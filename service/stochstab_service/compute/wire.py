"""Messages between the API and its own computing processes: a length, then a pickle."""

import pickle
import struct

HEADER = struct.Struct("!Q")


def pack(message: object) -> bytes:
    """Return a message, framed."""
    payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return HEADER.pack(len(payload)) + payload
