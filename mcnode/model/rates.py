"""Finding the rates in a scenario's parts, to convert those that were given with a unit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import repeat

from mcnode.model.units import BitRate, convert
from mcnode.model.utility import Exp, Log1p, Table, Utility

_SMALL = 1e6
_FAR_BELOW = 100


def have_unit(utilities: Sequence[Utility]) -> bool:
    """Whether any rate of theirs was given with one."""
    rates = [utility.max_rate for utility in utilities]
    rates += map(getattr, utilities, repeat("scale"), repeat(1.0))
    if Table in set(map(type, utilities)):
        rates += (x for each in utilities if isinstance(each, Table) for x, _ in each.points)
    return BitRate in set(map(type, rates))


class Conversion:
    """Brings rates into `unit`, and notes the bare ones that may be slips."""

    def __init__(self, unit: str | None) -> None:
        self._unit = unit
        self._written = math.inf
        self._bare: list[tuple[float, str]] = []

    def rate(self, place: str, value: float) -> float:
        if type(value) is BitRate:
            self._written = min(self._written, value or math.inf)
            return convert(value, self._unit)
        if 0 < value < _SMALL:
            self._bare.append((value, place))
        return value

    def utility(self, whose: str, utility: Utility) -> Utility:
        rates: dict[str, object] = {
            "max_rate": self.rate(f"the max_rate of {whose}", utility.max_rate)
        }
        scale = utility.scale if isinstance(utility, Log1p | Exp) else 1.0
        if scale != 1 or type(scale) is BitRate:  # A bare 1 is the default, and no slip.
            rates["scale"] = self.rate(f"the scale of {whose}", scale)
        if isinstance(utility, Table):
            rates["points"] = [(self.rate(f"a point of {whose}", x), v) for x, v in utility.points]
        return replace(utility, **rates) if have_unit([utility]) else utility  # type: ignore[arg-type]

    def warnings(self) -> tuple[str, ...]:
        """A bare rate far below all that have a unit was hardly meant in bit/s."""
        slips = [slip for slip in self._bare if slip[0] * _FAR_BELOW < self._written < math.inf]
        if self._unit or not slips:
            return ()
        (value, place), more = slips[0], len(slips) - 1
        return (
            f"{place} is {value:g} with no unit, and counts as {value:g} bit/s because other rates "
            f"have one.{f' The same goes for {more:,} more.' * bool(more)} Give it a unit too, or "
            'give the scenario the unit of its bare rates, as in unit = "Mbit/s".',
        )
