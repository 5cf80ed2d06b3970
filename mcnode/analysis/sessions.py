"""What a capture holds of each node's datagrams, and what it must have missed.

A sender numbers its datagrams, and a node its Resets and revisions, without gaps. A number that
comes twice is therefore a duplicate, and one that never comes was missed by the capture.
"""

from mcnode.wire.packets import Header

_MOST_GAPS = 8192


class Numbering:
    """The numbers seen so far of a series that counts up. Only the latest gaps can be filled."""

    __slots__ = ("_gaps", "count", "highest", "lowest")

    def __init__(self) -> None:
        self.lowest = self.highest = self.count = 0
        self._gaps: set[int] = set()

    @property
    def missed(self) -> int:
        return self.count and self.highest - self.lowest + 1 - self.count

    def add(self, number: int) -> bool:
        """Note a number, and say whether it is new."""
        if not self.count:
            self.lowest = self.highest = number
        elif number > self.highest:
            self._open(self.highest + 1, number)
            self.highest = number
        elif number < self.lowest:
            self._open(number + 1, self.lowest)
            self.lowest = number
        elif number in self._gaps:
            self._gaps.remove(number)
        else:
            return False
        self.count += 1
        return True

    def _open(self, start: int, stop: int) -> None:
        self._gaps.update(range(max(start, stop - _MOST_GAPS), stop))
        if len(self._gaps) > 2 * _MOST_GAPS:
            self._gaps = set(sorted(self._gaps)[-_MOST_GAPS:])


class Life:
    """A node from one start to the next."""

    __slots__ = ("_first_revisions", "ended", "heard", "incarnations", "serials")

    def __init__(self) -> None:
        self.incarnations: dict[int, int] = {}
        """By neighbour."""
        self.serials = Numbering()
        self.heard = 0.0
        self.ended = False
        self._first_revisions: set[int] = set()

    @property
    def seen_from_start(self) -> bool:
        return self.serials.lowest == len(self._first_revisions) + 1

    def revise(self, revision: int) -> None:
        """Revisions come from the counter that numbers the Resets."""
        if self.serials.count and revision > self.serials.lowest:
            self.serials.add(revision)
        elif len(self._first_revisions) < _MOST_GAPS:
            self._first_revisions.add(revision)


class Stream:
    """The datagrams of one incarnation to one neighbour, in all groups."""

    __slots__ = ("cut", "life", "sequences")

    def __init__(self, life: Life) -> None:
        self.life = life
        self.sequences = Numbering()
        self.cut = False
        """Some of them were captured without their bodies."""


class Sessions:
    def __init__(self) -> None:
        self.lives: dict[int, Life] = {}
        """The latest of each node."""
        self.streams: dict[tuple[int, int, int], Stream] = {}
        """By sender, recipient and incarnation."""

    def stream(self, header: Header) -> Stream:
        key = header.sender, header.recipient, header.incarnation
        if key not in self.streams:
            life = self.lives.get(header.sender)
            if life and header.recipient in life.incarnations:
                life.ended = True
            if life is None or life.ended:
                life = self.lives[header.sender] = Life()
            life.incarnations[header.recipient] = header.incarnation
            self.streams[key] = Stream(life)
        return self.streams[key]

    @property
    def missed(self) -> int:
        return sum(stream.sequences.missed for stream in self.streams.values())

    def hubs(self) -> set[int]:
        """The nodes that sent or were sent every datagram."""
        ends = [{sender, recipient} for sender, recipient, _ in self.streams]
        return set.intersection(*ends) if ends else set()
