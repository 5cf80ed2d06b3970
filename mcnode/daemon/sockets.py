"""UDP sockets with room for a wide junction's answers, and a say in their own address."""

import contextlib
import errno
import socket
import struct
import sys
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

from mcnode.node.context import Address

_WANTED_BUFFER = 4 * 2**20
_BUFFER_PER_ANSWER = 2304  # What Linux charges for a datagram of 1,232 bytes.

# Python names IP_PKTINFO only from 3.12. Where one is 0, the kernel picks every source address.
_IP_PKTINFO = getattr(socket, "IP_PKTINFO", {"linux": 8, "darwin": 26}.get(sys.platform, 0))
_ASKING = {
    socket.AF_INET: (socket.IPPROTO_IP, _IP_PKTINFO),
    socket.AF_INET6: (socket.IPPROTO_IPV6, getattr(socket, "IPV6_RECVPKTINFO", 0)),
}
_INFO_4, _INFO_6 = struct.Struct("I4s4s"), struct.Struct("16sI")
_NOT_OURS = (errno.EINVAL, errno.ENETUNREACH, errno.EADDRNOTAVAIL, errno.ENODEV)


class Origin(tuple[Any, ...]):
    """A sender's address, which also tells which of this host's addresses it wrote to."""

    asked: str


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


def ask_for_origins(sock: socket.socket) -> None:
    level, option = _ASKING[sock.family]
    if option:
        with contextlib.suppress(OSError):
            sock.setsockopt(level, option, True)


def receiver(sock: socket.socket) -> Callable[[int], tuple[bytes, Address]]:
    """The socket's `recvfrom`. After `ask_for_origins`, its addresses are Origins."""
    level, option = _ASKING[sock.family]
    with contextlib.suppress(OSError):
        if option and sock.getsockopt(level, option):
            return partial(_receive_with_origin, sock)
    return sock.recvfrom


def _receive_with_origin(sock: socket.socket, size: int) -> tuple[bytes, Address]:
    datagram, notes, _, address = sock.recvmsg(size, socket.CMSG_SPACE(_INFO_6.size))
    if not notes:
        return datagram, address
    origin, (level, _, info) = Origin(address), notes[0]
    if level == socket.IPPROTO_IP:
        origin.asked = socket.inet_ntop(socket.AF_INET, _INFO_4.unpack(info)[2])
    else:
        origin.asked = socket.inet_ntop(socket.AF_INET6, _INFO_6.unpack(info)[0])
    return datagram, origin


def send_from(sock: socket.socket, datagram: bytes, address: Address, hosts: Iterable[str]) -> None:
    """From the first of `hosts` that this host has and can use, or else as the kernel picks."""
    for host in hosts if _ASKING[sock.family][1] else ():
        try:
            sock.sendmsg([datagram], [_source(sock.family, host)], 0, address)
            return
        except OSError as error:
            if error.errno not in _NOT_OURS:
                raise
    sock.sendto(datagram, address)


@lru_cache(maxsize=64)
def _source(family: socket.AddressFamily, host: str) -> tuple[int, int, bytes]:
    if family == socket.AF_INET:
        return socket.IPPROTO_IP, _IP_PKTINFO, _INFO_4.pack(0, socket.inet_aton(host), bytes(4))
    packed = socket.inet_pton(family, host if ":" in host else f"::ffff:{host}")
    return socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, _INFO_6.pack(packed, 0)
