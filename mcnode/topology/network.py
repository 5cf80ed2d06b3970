"""A topology as its file describes it, before anything is assumed."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_INVISIBLE = dict.fromkeys((0x200B, 0xFEFF))


@dataclass(frozen=True, slots=True)
class Edge:
    """One direction of one link. What the file does not say is None."""

    parent: str
    child: str
    capacity: float | None = None
    price: float | None = None
    length: float | None = None

    def reversed(self) -> "Edge":
        return Edge(self.child, self.parent, self.capacity, self.price, self.length)


@dataclass(frozen=True, slots=True)
class Network:
    """`in_bits` tells that capacities are known to be in bit/s. `notes` say how it was read."""

    nodes: Sequence[str]
    edges: Sequence[Edge]
    in_bits: bool
    notes: Sequence[str]


def tidy(text: str) -> str:
    """Without the differences that nobody can see: stray spaces, and how accents are encoded."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"
