"""UDP sockets with room for a wide junction's answers."""

import contextlib
import socket

_WANTED_BUFFER = 4 * 2**20
_BUFFER_PER_ANSWER = 2304  # What Linux charges for a datagram of 1,232 bytes.


def open_udp(family: socket.AddressFamily) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_DGRAM)
    sock.setblocking(False)
    with contextlib.suppress(OSError):  # Linux caps the size silently; others refuse it.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _WANTED_BUFFER)
    return sock


def answer_window(sock: socket.socket) -> int:
    """How many answers may be awaited at once, with half of the buffer left for other traffic."""
    size = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    return min(max(size // _BUFFER_PER_ANSWER // 2, 4), 256)
