"""The part of a group's traffic that fits a sequence chart: its first nodes, start and end."""

from collections import deque

from mcnode.capture.packet import Packet
from mcnode.wire.layout import PacketType

_MOST_NODES = 10
_FIRST = 80
_LAST = 30


class Excerpt:
    def __init__(self) -> None:
        self.parents: dict[int, int | None] = {}
        """The nodes that are followed, in the order in which Resets reached them."""
        self.first: list[Packet] = []
        self.last: deque[Packet] = deque(maxlen=_LAST)
        self.omitted = 0
        """How many of their packets lie between `first` and `last`."""

    def add(self, packet: Packet, parent: int, child: int) -> None:
        assert packet.header is not None
        if packet.header.type is PacketType.Reset and len(self.parents) < _MOST_NODES:
            if not self.parents:
                self.parents[parent] = None
            if parent in self.parents:
                self.parents.setdefault(child, parent)
        if parent not in self.parents or child not in self.parents:
            return
        if len(self.first) < _FIRST:
            self.first.append(packet)
        else:
            self.omitted += len(self.last) == _LAST
            self.last.append(packet)
