"""What a node tells its driver."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, TypeAlias

from mcnode.wire.packets import Drop


class State(StrEnum):
    """Of a neighbour in one group."""

    AWAITED = "awaited"
    UP = "up"
    LATE = "late"
    SILENT = "silent"
    FAULTY = "faulty"


@dataclass(frozen=True, slots=True)
class NeighbourChanged:
    group: str
    neighbour: str
    state: State
    cause: str = ""


@dataclass(frozen=True, slots=True)
class Allocation:
    """A receiver's rate and service price. It is stale while the source is out of reach."""

    group: str
    rate: float
    price: float
    stale: bool
    layers: int | None = None


@dataclass(frozen=True, slots=True)
class Forwarding:
    """How many layers of a layered group the node's own receiver takes, and each child."""

    group: str
    own: int
    children: Mapping[str, int]


@dataclass(frozen=True, slots=True)
class Reflected:
    """What is now in force at this node reflects its configurations up to that edition."""

    group: str
    edition: int


@dataclass(frozen=True, slots=True)
class StateNotStored:
    """The node goes on, and after a restart it learns what the file lacks from its neighbours."""

    error: str


@dataclass(frozen=True, slots=True)
class SplitFinished:
    group: str
    epoch: int
    seconds: float


@dataclass(frozen=True, slots=True)
class PricesChanged:
    cause: str


@dataclass(frozen=True, slots=True)
class Dropped:
    """One report stands for all the `count` drops of its reason since the last one."""

    reason: Drop
    detail: str
    neighbour: str | None
    address: tuple[Any, ...]
    count: int


Event: TypeAlias = (
    NeighbourChanged
    | Allocation
    | Forwarding
    | SplitFinished
    | PricesChanged
    | Reflected
    | StateNotStored
    | Dropped
)
