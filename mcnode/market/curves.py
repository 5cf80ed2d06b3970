"""Demand curves as arcs of one family, which holds every built-in utility exactly.

A receiver's *give* at a rate is how much more it takes when the logarithm of its price falls by 1.
On an arc the give is linear in the rate, with slope `bend`: 1 for `log` and `log1p`, 1 / alpha for
`alpha`, 0 for `exp`, and -1 along a table.
"""

import math
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from mcnode.model.floats import Floats, Indices


class Arc(NamedTuple):
    """A part of a curve from rate `low` to `high`, through `rate` at the price e^`level`."""

    rate: float
    level: float
    give: float
    bend: float
    low: float = 0.0
    high: float = math.inf

    def level_at(self, rate: float) -> float:
        run = (rate - self.rate) / self.give
        if self.bend * run <= -1:
            return math.copysign(math.inf, self.bend)
        return self.level - (math.log1p(self.bend * run) / self.bend if self.bend else run)

    def rate_at(self, level: float) -> float:
        fall = self.level - level
        run = math.expm1(min(self.bend * fall, 700)) / self.bend if self.bend else fall
        return self.rate + self.give * run

    def between(self, low: float, high: float) -> "Arc":
        return Arc(*self[:4], low, high)


class Arcs(NamedTuple):
    """Many receivers' arcs as columns. A receiver's rate is the sum of what it takes of each."""

    owner: Indices
    rate: Floats
    level: Floats
    give: Floats
    bend: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, curves: Iterable[list[Arc]]) -> "Arcs":
        curves = list(curves)
        owner = np.repeat(np.arange(len(curves)), list(map(len, curves)))
        numbers = np.fromiter(chain.from_iterable(chain.from_iterable(curves)), np.float64)
        return cls(owner, *numbers.reshape(-1, len(Arc._fields)).T)
