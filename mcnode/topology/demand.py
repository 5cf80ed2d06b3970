"""Seeded utilities for made-up receivers."""

from collections.abc import Callable

from mcnode.model.utility import Alpha, Exp, Log, Log1p, Table, Utility
from mcnode.topology.dice import Dice, rounded


def _smooth(dice: Dice) -> Utility:
    weight = rounded(dice.between(1, 10))
    if dice.fraction() < 0.5:
        return Log(weight=weight)
    return Alpha(weight=weight, alpha=dice.choice((0.5, 2.0, 3.0)))


def _mixed(dice: Dice) -> Utility:
    common = {"weight": rounded(dice.between(1, 10))}
    if dice.fraction() < 0.2:
        common["max_rate"] = rounded(dice.between(0.5, 5))
    size = rounded(dice.between(0.5, 3))
    match dice.below(5):
        case 0:
            return Log(**common)
        case 1:
            return Log1p(scale=size, **common)
        case 2:
            return Alpha(alpha=dice.choice((0.5, 2.0, 3.0)), **common)
        case 3:
            return Exp(scale=size, **common)
    return Table([(0, 2), (size, 1), (size, 0.6), (rounded(3 * size), 0.1)], **common)


UTILITIES: dict[str, Callable[[Dice], Utility]] = {"smooth": _smooth, "mixed": _mixed}
