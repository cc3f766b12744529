"""Messages between the API and its own computing processes: a header, then a pickle or a piece of a file."""

import pickle
import struct

HEADER = struct.Struct("!Q?")
"""The length of what follows, and whether that is a piece."""


def pack(message: object) -> bytes:
    """Return a message, framed."""
    payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return HEADER.pack(len(payload), False) + payload


def pack_piece(piece: bytes) -> bytes:
    """Return a piece of a reply, framed. A message follows the last."""
    return HEADER.pack(len(piece), True) + piece
