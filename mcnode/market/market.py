"""A whole market: layered groups are fixed first, and continuous ones clear on what is left."""

from collections.abc import Collection, Generator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar

import numpy as np

from mcnode.market.auctioneer import Auctioneer
from mcnode.market.demand import Demand
from mcnode.market.rationing import Rationing
from mcnode.market.streams import Choice, Offers, Stream
from mcnode.model.floats import Floats, Indices
from mcnode.model.limits import MIN_TOLERANCE
from mcnode.model.result import Round
from mcnode.model.scenario import Ends, Link

T = TypeVar("T")
_Trading: TypeAlias = Generator[tuple[Floats, Offers], tuple[Demand, Mapping[str, Choice]], T]


class Market:
    """Announce `prices` and `offers`, pass the answers to `hear`, and repeat until `cleared`.

    `links` are those on sale, and `continuous` those that continuous groups use. Such groups pay
    `prices`, and they alone make up the demand. Each of the layered `streams` has its offer.
    `start` is the last market, if little has changed since.
    """

    def __init__(
        self,
        links: Sequence[Link],
        streams: Mapping[str, Stream],
        continuous: Collection[Ends],
        tolerance: float,
        start: "Market | None" = None,
    ) -> None:
        self._links, self._tolerance = links, tolerance
        self.rounds: list[Round] = []
        self.cleared: bool | None = None
        """Whether the last prices and offers are an outcome, once there will be no further ones."""
        self.welfare_gap: float | None = None
        """With layers, how much higher any welfare within the capacities can be."""
        self._rationing: Rationing | None = None
        if streams:
            used = set(continuous)
            self._shared = np.array([link.ends in used for link in links], dtype=bool)
            self._rationing = Rationing(links, streams, start._rationing if start else None, used)
            self._trading = self._with_layers(self._rationing)
        else:
            self._shared = np.ones(len(links), dtype=bool)
            self._trading = self._without_layers(start._prices_of(links) if start else None)
        self.prices: Floats
        self.offers: Offers
        self.prices, self.offers = next(self._trading)

    def hear(self, demand: Demand, choices: Mapping[str, Choice]) -> None:
        try:
            with np.errstate(all="ignore"):
                self.prices, self.offers = self._trading.send((demand, choices))
        except StopIteration as stop:
            self.cleared = stop.value

    def _prices_of(self, links: Sequence[Link]) -> Floats | None:
        """If this market cleared, its prices for those links. One that was not on sale was free."""
        known = {link.ends: price for link, price in zip(self._links, self.prices, strict=True)}
        return np.array([known.get(link.ends, 0.0) for link in links]) if self.cleared else None

    def _without_layers(self, start: Floats | None) -> _Trading[bool]:
        cleared, _ = yield from self._clear(self._links, self._tolerance, start, {})
        return cleared

    def _with_layers(self, rationing: Rationing) -> _Trading[bool]:
        while not rationing.done:
            demand, choices = yield rationing.prices * self._shared, rationing.offers
            rationing.hear(choices, demand.load)
            self.rounds.append(rationing.rounds[-1])
        if not self._shared.any():
            self.welfare_gap = rationing.welfare_bound - rationing.welfare
            return True
        uses, held = rationing.uses, rationing.taken
        # An auction ends within its tolerance on either side, and a link must not end overloaded.
        tolerance = max(self._tolerance / 3, MIN_TOLERANCE)
        left = (uses.capacity - uses.load(held)) / (1 + tolerance)
        rooms = zip(self._links, np.where(self._shared, left, uses.capacity).tolist(), strict=True)
        links = [replace(link, capacity=room) for link, room in rooms]
        free = np.zeros(len(uses))
        cleared, load = yield from self._clear(
            links, tolerance, self.prices, uses.offers(free, held)
        )
        prices = self.prices
        bound = yield from self._bound(rationing, prices, load)
        spare = uses.capacity - load * (1 + tolerance)
        quotas = uses.grant(held, uses.ceiling, np.where(prices > 0, 0.0, spare))
        _, surplus = yield from self._announce(rationing, prices, free, quotas)
        self.welfare_gap = max(bound - surplus, 0.0) if np.isfinite(bound) else np.inf
        return cleared

    def _clear(
        self, links: Sequence[Link], tolerance: float, start: Floats | None, offers: Offers
    ) -> _Trading[tuple[bool, Floats]]:
        """The continuous groups' auction. Returns whether it cleared, and their last load."""
        auctioneer = Auctioneer(links, tolerance, start)
        while True:
            demand, _ = yield auctioneer.prices * self._shared, offers
            auctioneer.hear(demand)
            self.rounds.append(auctioneer.rounds[-1])
            if auctioneer.cleared is not None:
                return auctioneer.cleared, demand.load

    def _bound(self, rationing: Rationing, final: Floats, load: Floats) -> _Trading[float]:
        """A bound on all welfare, less that of the continuous groups at their `final` prices.

        At any prices, all groups' surplus plus the price of the capacities is a bound. Continuous
        groups report no surplus, but theirs is convex in the prices, with the load as its slope.
        So walk from their final prices to those that were found together with the layered groups.
        """
        uses = rationing.uses
        layered = np.bincount(uses.link, minlength=len(final)) > 0
        near = np.where(self._shared, final, rationing.prices)
        far = np.where(layered, rationing.prices, final)
        best, last, gained = np.inf, near, -float(final @ load) * (1 - self._tolerance)
        for part in (0.0, 0.5, 1.0) if (near != far).any() else (0.0,):
            prices = near + part * (far - near)
            demand, surplus = yield from self._announce(
                rationing, prices * self._shared, prices[uses.link], uses.ceiling
            )
            gained += float(demand.load @ (last - prices))
            best, last = np.fmin(best, surplus + prices @ uses.capacity + gained), prices
        return float(best)

    def _announce(
        self, rationing: Rationing, prices: Floats, charged: Floats, limits: Indices
    ) -> _Trading[tuple[Demand, float]]:
        """Returns the continuous groups' demand, and the layered ones' surplus."""
        uses = rationing.uses
        demand, choices = yield prices, uses.offers(charged, limits)
        layers, surplus = uses.read(choices)
        self.rounds.append(
            uses.distance(prices, uses.load(np.minimum(layers, limits)) + demand.load)
        )
        return demand, float(surplus.sum())
