"""What goes before a datagram between two relays. docs/streaming.md specifies it."""

import struct

from mcnode.wire.packets import name_id

MAGIC, VERSION = b"MR", 1

_LAYOUT = struct.Struct("!2sBBQ")
SIZE = _LAYOUT.size


def channels(layers: int) -> range:
    """A channel is an offset from the port of --in or --out: a layer's data, and then its RTCP."""
    return range(2 * layers)


def header(group: str, channel: int) -> bytes:
    return _LAYOUT.pack(MAGIC, VERSION, channel, name_id(group))


def fault(datagram: bytes) -> str:
    """Why its header is none that this relay expects."""
    if len(datagram) < SIZE or not datagram.startswith(MAGIC):
        return "not_a_stream"
    return "unknown_layer" if datagram[len(MAGIC)] == VERSION else "bad_version"
