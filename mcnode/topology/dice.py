"""Seeded choices that come out the same on every Python version."""

import math
from collections.abc import Sequence
from numbers import Integral
from random import Random
from typing import TypeVar

from mcnode.model.errors import InputError, quoted

T = TypeVar("T")


class Dice:
    """Built on `Random.random` alone: Python promises no stable sequence for `choice` or `sample`.

    Each `purpose` has its own sequence, so that an option changes only what it is about.
    """

    def __init__(self, seed: int, purpose: str) -> None:
        self.fraction = Random(f"{purpose} {seed}").random

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self.fraction()

    def below(self, count: int) -> int:
        return int(count * self.fraction())

    def choice(self, items: Sequence[T]) -> T:
        return items[self.below(len(items))]

    def sample(self, items: Sequence[T], count: int) -> list[T]:
        """The first `count` of a shuffle, which records its swaps instead of copying `items`."""
        moved: dict[int, int] = {}
        chosen = []
        for first in range(count):
            other = first + self.below(len(items) - first)
            chosen.append(items[moved.get(other, other)])
            moved[other] = moved.get(first, first)
        return chosen


def rounded(number: float) -> float:
    """To four significant digits, which keeps a file readable."""
    return float(f"{number:.4g}")


def check_whole(what: str, value: object, least: float = -math.inf, most: float = math.inf) -> int:
    """For seeds and counts."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{what} is {quoted(value)}; give a whole number")
    if not least <= int(value) <= most:
        wanted = f"a number from {least:,} to {most:,}" if most < math.inf else f"{least} or more"
        raise InputError(f"{what} is {int(value):,}; give {wanted}")
    return int(value)
