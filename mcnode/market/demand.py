"""What the auctioneer learns from one round: loads, rates, prices and sensitivities."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcnode.market.routes import Trees, sums
from mcnode.model.floats import Floats, Indices
from mcnode.model.result import GroupResult, Round
from mcnode.model.scenario import Ends, Link

_STEEPEST = 1e300  # Beyond this rate over price, a reported sensitivity may have overflowed.


def on_sale(links: Iterable[Link], used: set[Ends]) -> list[Link]:
    """The links that get a price: those with a capacity that some tree uses."""
    return [link for link in links if link.capacity < math.inf and link.ends in used]


class Purchases(NamedTuple):
    """Columns over the receivers."""

    names: Sequence[Hashable]
    rate: Floats
    price: Floats
    give: Floats
    """Sensitivity times price, or NaN where it is not known."""


@dataclass(frozen=True)
class Demand:
    """`parent` and `rate` are over the slots of `Trees`, and `load` over the links on sale.

    `slot`, `link` and `cluster` have an entry for each group's use of such a link. A *cluster* is
    the slots that carry one splitting tree's top rate, and is named by the top one.
    """

    parent: Indices
    rate: Floats
    leaf: Indices
    slot: Indices
    link: Indices
    cluster: Indices
    load: Floats
    purchases: Purchases

    @classmethod
    def of(
        cls, trees: Trees, rate: Floats, top: Indices, count: int, purchases: Purchases
    ) -> "Demand":
        """From each slot's rate and cluster, with `count` links on sale."""
        slot = np.flatnonzero(trees.link >= 0)
        link = trees.link[slot]
        load = sums(link, rate[slot], count)
        return cls(trees.parent, rate, trees.leaf, slot, link, top[slot], load, purchases)

    def trees(self) -> Trees:
        link = np.full(len(self.parent), -1)
        link[self.slot] = self.link
        return Trees(self.parent, link, self.leaf)


def distance(prices: Floats, load: Floats, capacity: Floats) -> Round:
    """The worst overload, and the part of all payments that buys unused capacity."""
    overload = float(np.max(load / capacity - 1, initial=0.0))
    wasted = float(prices @ np.maximum(capacity - load, 0.0))
    paid = float(prices @ np.minimum(load, capacity))
    return Round(overload, wasted / (paid + wasted) if wasted else 0.0)


class Observer:
    """Turns an overlay's results into Demand."""

    def __init__(self, links: Sequence[Link]) -> None:
        self._numbers = {link.ends: number for number, link in enumerate(links)}

    def demand(
        self, groups: Mapping[str, GroupResult], reported: Mapping[tuple[str, str], float]
    ) -> Demand:
        """`reported` has the sensitivities that receivers gave, by group and node."""
        parents: list[int] = []
        tops: list[int] = []
        links, carried, leaves, names, purchases = [], [], [], [], []
        for name, group in groups.items():
            slots: dict[str, int] = {}
            for node, link in group.tree.items():
                slots[node] = len(parents)
                parents.append(above := slots.get(link.parent, -1))
                tops.append(tops[above] if link.share and above >= 0 else slots[node])
                links.append(self._numbers.get((link.parent, node), -1))
                carried.append(link.rate or 0.0)
            for node, receiver in group.receivers.items():
                rate, price = receiver.rate, receiver.price
                if rate is None or price is None:
                    continue
                leaves.append(len(parents))
                tops.append(len(parents))
                parents.append(slots[node])
                links.append(-1)
                carried.append(rate)
                names.append((name, node))
                slope = reported.get((name, node), math.nan)
                give = slope * price if rate < price * _STEEPEST else math.nan
                purchases.append((rate, price, give))
        trees = Trees(*(np.array(column, dtype=np.int64) for column in (parents, links, leaves)))
        bought = Purchases(names, *np.array(purchases).reshape(-1, 3).T)
        top = np.array(tops, dtype=np.int64)
        return Demand.of(trees, np.array(carried), top, len(self._numbers), bought)
