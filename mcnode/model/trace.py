"""Datagrams as an observer on the wire sees them."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

Socket: TypeAlias = tuple[str, int]
"""A numeric IPv4 or IPv6 address, and a port."""


class Seen(NamedTuple):
    """`time` is in seconds since 1970. `dropped` marks a loss that a testbed injected."""

    time: float
    source: Socket
    destination: Socket
    data: bytes
    dropped: bool = False


Tap: TypeAlias = Callable[[Seen], None]
