"""What a Reset asks and what a DemandInterval answers, apart from how they travel."""

import math
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from mcnode.model.floats import Floats

Window: TypeAlias = tuple[float, float]

EVERYTHING: Window = (0.0, math.inf)
CELLS = 127
RUNGS = CELLS + 1


class Method(IntEnum):
    SWEEP = 1
    BISECTION = 2


METHODS = {method.name.lower(): method for method in Method}


class Step(IntEnum):
    """What the child is to do. `bisection` uses SPLIT alone."""

    SPLIT = 1
    """Split the price among your receivers, and bound the rate that they then demand."""
    BID = 2
    """Say what your subtree would pay at each rung of the window."""
    SHARE = 3
    """Like SPLIT, but your rate is known to lie in one cell of the window."""


class Question(NamedTuple):
    method: Method
    step: Step
    price: float
    tolerance: float
    window: Window = EVERYTHING
    cell: int = 0


class Purchase(NamedTuple):
    """One receiver's service price, and the rate that it takes at that price."""

    rate: float
    price: float


class Quota(NamedTuple):
    """A market's terms for one layered group on one link: its price, and the most layers."""

    price: float
    layers: int


class Answer(NamedTuple):
    """Bounds on a subtree's demand at the price of the question."""

    low: float
    high: float
    final: bool = True
    bids: Floats | None = None
    own: Purchase | None = None
    """On a final answer to SPLIT or SHARE, what the answering node's own receiver buys."""
