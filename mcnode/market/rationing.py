"""The auctioneer of layered groups, for which no prices clear the market in general.

It looks for the prices that come nearest, and each such round bounds the welfare from above. Then
it lets the groups fill the links at falling multiples of those prices. Every answer on the way is
a choice of known worth, so it keeps the best set of them that fits, and fills up around that.
"""

from collections.abc import Collection, Generator, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from mcnode.market.pool import Pool
from mcnode.market.streams import ROUNDING, Choice, Offers, Stream, Uses
from mcnode.model.floats import Floats, Indices
from mcnode.model.result import Round
from mcnode.model.scenario import Ends, Link

__all__ = ["Choice", "Rationing", "Stream"]

RESERVED = 1e-3
"""The part of a link that its continuous groups keep at the least."""
_CLOSE_ENOUGH = 1e-3
_SLIPPAGE = 0.025
"""If a warm start ends this much further from its bound than the last clearing, go on cold."""
_LEAST_PRICE, _GREATEST_PRICE = 1e-280, 1e100

T = TypeVar("T")
_Asking: TypeAlias = Generator[Offers, Mapping[str, Choice], T]


class _Effort(NamedTuple):
    gain: float
    pricings: int
    fills: Sequence[Sequence[float]]
    """For each filling of the links from nothing, its multiples of the prices."""
    refill: Sequence[float]


_COLD = _Effort(
    0.7,
    24,
    [
        (2.2, 1.7, 1.4, 1.2, 1.05, 0.9, 0.75, 0.6, 0.4, 0.2, 0),
        (1.3, 1, 0.8, 0.6, 0.3, 0),
        (1.6, 1.1, 0.7, 0.4, 0),
    ],
    (0.6, 0.3, 0),
)
_WARM = _Effort(0.35, 6, [(1.4, 1, 0.5, 0)], (0.4, 0))


class Rationing:
    """Announce `offers`, pass the groups' choices to `hear`, and repeat until `done`.

    The last offers stay in force. They are free, and fit the capacities whatever is taken.
    If continuous groups use the links in `shared`, they answer `prices` in each round too.
    """

    def __init__(
        self,
        links: Sequence[Link],
        groups: Mapping[str, Stream],
        start: "Rationing | None" = None,
        shared: Collection[Ends] = (),
    ) -> None:
        self.uses = Uses(links, groups)
        self.rounds: list[Round] = []
        self.done = False
        self.welfare_bound = np.inf
        self.welfare = 0.0
        """Of the last choices, whose layers on each use are `taken`."""
        self.taken = self._nothing = np.zeros(len(self.uses), dtype=np.int64)
        self._ends = [link.ends for link in links]
        self._shared = np.array([ends in shared for ends in self._ends], dtype=bool)
        self._capacity = self.uses.capacity * (1 - RESERVED * self._shared)
        self._others = np.zeros(len(links))
        self._pool = Pool(self.uses)
        known = dict(zip(start._ends, start.prices, strict=True)) if start else {}
        prices = np.array([known.get(ends, 0.0) for ends in self._ends])
        guess = np.minimum(1 / self.uses.capacity, _GREATEST_PRICE)
        self.prices: Floats = np.where(self._shared & (prices == 0), guess, prices)
        self._asking = self._run(
            start._outcome() if start and start.done and prices.any() else None
        )
        self.offers: Offers = next(self._asking)

    def hear(self, choices: Mapping[str, Choice], load: Floats | None = None) -> None:
        """`load` is that of the continuous groups, on each link."""
        if load is not None:
            self._others = load
        with np.errstate(all="ignore"):
            try:
                self.offers = self._asking.send(choices)
            except StopIteration:
                self.done = True

    def _outcome(self) -> tuple[dict[tuple[str, Ends], int], float]:
        return dict(zip(self.uses.keys, self.taken.tolist(), strict=True)), self._gap()

    def _gap(self) -> float:
        return 1 - self.welfare / self.welfare_bound if self.welfare_bound > 0 else 0.0

    def _run(self, before: tuple[Mapping[tuple[str, Ends], int], float] | None) -> _Asking[None]:
        if before:
            layers, gap = before
            kept = np.array([layers.get(key, 0) for key in self.uses.keys], dtype=np.int64)
            yield from self._attempt(_WARM, self._fit(kept))
            # Beside continuous groups the bound says nothing of how good the outcome is.
            if self._shared.any() or self._gap() <= gap + _SLIPPAGE:
                return
        yield from self._attempt(_COLD, self.taken if before else None)

    def _attempt(self, effort: _Effort, held: Indices | None) -> _Asking[None]:
        if (yield from self._find_prices(effort)):
            yield from self._close(self.taken, self._capacity)
            return
        capacity = np.maximum(self._capacity - self._others, 0.0)
        for multiples in effort.fills:
            filled = yield from self._fill(self._nothing, multiples, capacity)
            yield from self._ask(0.0, filled)
        if held is not None:
            yield from self._ask(0.0, held)
        best = self._pool.best(self.prices, self._capacity, self._others)
        capacity = np.where(self._shared, self.uses.load(best), self._capacity)
        best = yield from self._fill(best, effort.refill, capacity)
        yield from self._close(best, capacity)

    def _find_prices(self, effort: _Effort) -> _Asking[bool]:
        """Scale each price by its link's load. Returns whether some prices cleared the market."""
        uses, best, last = self.uses, self.prices, np.zeros(len(self.prices))
        gain, lifted = np.full(len(last), effort.gain), np.zeros(len(last), dtype=bool)
        for number in range(1, 2 * _COLD.pricings):
            values, surplus = yield from self._ask(self.prices[uses.link], uses.ceiling)
            bound = surplus + float(self.prices @ uses.capacity)
            if bound < self.welfare_bound or self._shared.any():
                best = self.prices
            self.welfare_bound = min(self.welfare_bound, bound)
            use = (uses.load(self.taken) + self._others) / self._capacity
            over = use > 1 + ROUNDING
            if not (over | self._shared).any() and self._gap() <= _CLOSE_ENOUGH:
                self.prices = best
                return True
            # A step grows while its direction holds, so prices of any size are soon reached.
            step = np.log(np.clip(use, 0.4, 2.5))
            gain *= np.select([step * last > 0, step * last < 0], [1.25, 0.7], 1.0)
            gain = np.clip(gain, 0.02, 8)
            if number >= effort.pricings and not ((use > 2.5) & (gain > 2)).any():
                break
            prices, last = self.prices * np.exp(gain * step), step
            # Scaling never raises a price of 0, so a link's first overload sets a floor.
            typical = self._typical(values)
            prices = np.where(over & ~lifted & (prices < typical / 20), typical / 3, prices)
            lifted |= over
            self.prices = np.clip(prices, _LEAST_PRICE * self._shared, _GREATEST_PRICE)
        self.prices = best
        return False

    def _typical(self, values: Floats) -> Floats:
        """On each link, what its groups get from a unit of rate on one link."""
        uses, rate = self.uses, self.uses.rate(self.taken)
        worth = np.nan_to_num(values[uses.group] * rate / uses.by_group(rate)[uses.group])
        total = np.bincount(uses.link, worth, len(self.prices))
        return np.nan_to_num(total / uses.load(self.taken))

    def _fill(
        self, held: Indices, multiples: Iterable[float], capacity: Floats
    ) -> _Asking[Indices]:
        """Offer all that is spare to every group at once, and grant what fits of their choices."""
        uses = self.uses
        for multiple in multiples:
            spare = np.maximum(capacity - uses.load(held), 0.0)
            limits = uses.fitting(spare[uses.link] + uses.rate(held))
            # Where a group cannot grow, a price would only make it drop what it has been granted.
            prices = np.where(limits > held, multiple * self.prices[uses.link], 0.0)
            yield from self._ask(prices, limits)
            held = uses.grant(np.minimum(held, self.taken), self.taken, capacity)
        return held

    def _close(self, held: Indices, capacity: Floats) -> _Asking[None]:
        yield from self._ask(0.0, self.uses.grant(held, self.uses.ceiling, capacity))
        self.welfare_bound = max(self.welfare_bound, self.welfare)

    def _fit(self, layers: Indices) -> Indices:
        return self.uses.grant(self._nothing, layers, self._capacity)

    def _ask(self, prices: Floats | float, limits: Indices) -> _Asking[tuple[Floats, float]]:
        """Returns what each group's choice is worth, and the surplus of all."""
        uses, charged = self.uses, np.broadcast_to(prices, len(self.uses))
        layers, surplus = uses.read((yield uses.offers(charged, limits)))
        self.taken = np.minimum(layers, limits)
        values = surplus + uses.by_group(charged * uses.rate(self.taken))
        self.welfare = float(values.sum())
        self._pool.add(self.taken, values)
        self.rounds.append(uses.distance(self.prices, uses.load(self.taken) + self._others))
        return values, float(surplus.sum())
