"""From a captured frame, through its link and IP headers, to the UDP payload."""

import socket
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

import dpkt
from dpkt.ethernet import Ethernet
from dpkt.ip import IP
from dpkt.ip6 import IP6
from dpkt.loopback import Loopback
from dpkt.sll import SLL
from dpkt.sll2 import SLL2
from dpkt.udp import UDP

from mcnode.capture.frames import Frame
from mcnode.capture.pcapng import RAW_IP
from mcnode.model.trace import Socket

_UDP_HEADER_BYTES = 8
# dpkt lets all of these out when a header is nonsense.
_NONSENSE = (dpkt.Error, struct.error, AttributeError, LookupError, RecursionError, ValueError)


class Datagram(NamedTuple):
    """`length` is the payload's size on the wire, which `data` falls short of if it was cut."""

    source: Socket
    destination: Socket
    data: bytes
    length: int


def _raw(data: bytes) -> Any:
    return IP6(data) if data[0] >> 4 == 6 else IP(data)


def _cooked(header: Any) -> Any:
    """dpkt knows VLAN tags only behind an Ethernet header, so the payload is given one."""
    if not isinstance(header.data, bytes):
        return header.data
    return Ethernet(bytes(12) + header.ethtype.to_bytes(2) + header.data).data


LINK_TYPES: dict[int, Callable[[bytes], Any]] = {
    0: lambda data: Loopback(data).data,
    1: lambda data: Ethernet(data).data,
    108: lambda data: Loopback(data).data,
    113: lambda data: _cooked(SLL(data)),
    276: lambda data: _cooked(SLL2(data)),
    **dict.fromkeys((12, 14, RAW_IP, 228, 229), _raw),
}
"""By LINKTYPE number, what finds the IP packet in a frame."""


def udp_datagram(frame: Frame) -> Datagram | None:
    try:
        packet = LINK_TYPES[frame.link_type](frame.data)
    except _NONSENSE:
        return None
    if not isinstance(packet, IP | IP6) or not isinstance(udp := packet.data, UDP):
        return None
    family = socket.AF_INET if isinstance(packet, IP) else socket.AF_INET6
    length = max(udp.ulen - _UDP_HEADER_BYTES, 0)
    source = socket.inet_ntop(family, packet.src), udp.sport
    destination = socket.inet_ntop(family, packet.dst), udp.dport
    return Datagram(source, destination, udp.data[:length], length)
