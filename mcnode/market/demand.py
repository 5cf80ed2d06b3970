"""What the auctioneer learns from one round: loads and sensitivities, never utilities."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mcnode.model.errors import InputError
from mcnode.model.floats import Floats, Indices
from mcnode.model.result import GroupResult, Round
from mcnode.model.scenario import Ends, Link

MAX_LINKS = 5000
_CLUSTERS_AT_ONCE = 2048


def on_sale(links: Iterable[Link], used: set[Ends]) -> list[Link]:
    """The links that get a price: those with a capacity that some tree uses."""
    limited = [link for link in links if link.capacity < math.inf and link.ends in used]
    if len(limited) > MAX_LINKS:
        raise InputError(
            f"{len(limited):,} links in use have a capacity, and a market takes {MAX_LINKS:,}; "
            "leave the capacity off those that cannot fill"
        )
    return limited


@dataclass(frozen=True)
class Demand:
    """A *cluster* is the links that carry one splitting tree's top rate.

    That `rate` depends only on the sum of their prices, and falls with it at `sensitivity`.
    `cluster` and `link` run in parallel, with an entry for each group's use of a link on sale.
    """

    cluster: Indices
    link: Indices
    rate: Floats
    sensitivity: Floats
    load: Floats

    def cluster_prices(self, prices: Floats) -> Floats:
        return _sums(self.cluster, prices[self.link], len(self.sensitivity))

    def load_gained(self, cuts: Floats) -> Floats:
        """To first order, what lowering the prices by `cuts` would add to each load."""
        gains = self.sensitivity * self.cluster_prices(cuts)
        return _sums(self.link, gains[self.cluster], len(self.load))

    def hessian(self) -> Floats:
        """How fast each link's load falls as each link's price rises."""
        count = len(self.load)
        total = np.zeros((count, count))
        for first in range(0, len(self.sensitivity), _CLUSTERS_AT_ONCE):
            weights = self.sensitivity[first : first + _CLUSTERS_AT_ONCE]
            chosen = (self.cluster >= first) & (self.cluster < first + len(weights))
            rows = np.zeros((len(weights), count))
            rows[self.cluster[chosen] - first, self.link[chosen]] = 1.0
            total += (rows.T * weights) @ rows
        return total

    def distance(self, prices: Floats, capacity: Floats) -> Round:
        """The worst overload, and the part of all payments that buys unused capacity."""
        overload = float(np.max(self.load / capacity - 1, initial=0.0))
        wasted = float(prices @ np.maximum(capacity - self.load, 0.0))
        paid = float(prices @ np.minimum(self.load, capacity))
        return Round(overload, wasted / (paid + wasted) if wasted else 0.0)


def _sums(index: Indices, values: Floats, count: int) -> Floats:
    return np.bincount(index, values, count).astype(np.float64)


def demand_of(cluster: Indices, link: Indices, rate: Floats, slope: Floats, count: int) -> Demand:
    """From parallel arrays over the uses of `count` links. Clusters may have any numbers."""
    _, first, renumbered = np.unique(cluster, return_index=True, return_inverse=True)
    return Demand(renumbered, link, rate[first], slope[first], _sums(link, rate, count))


class Observer:
    """Turns an overlay's results into Demand.

    Where daemons report no sensitivity, as under `bisection`, it takes the elasticity of a cluster
    from the rates and prices of that cluster's last two rounds, and 1 until it has two.
    """

    def __init__(self, links: Sequence[Link], tolerance: float) -> None:
        self._numbers = {link.ends: number for number, link in enumerate(links)}
        self._least_move = 30 * tolerance  # A smaller one would measure only the splits' error.
        self._seen: dict[tuple[str, ...], tuple[float, float, float]] = {}

    def demand(
        self, groups: Mapping[str, GroupResult], reported: Mapping[tuple[str, str], float]
    ) -> Demand:
        """`reported` has the sensitivities that receivers gave, by group and node."""
        uses: list[tuple[int, int, float, float]] = []
        for name, group in groups.items():
            for nodes in _clusters(group):
                links = [group.tree[node] for node in nodes]
                rate, price = links[0].rate or 0.0, sum(link.price for link in links)
                if (name, nodes[0]) in reported:
                    payers = (n for n in nodes if n in group.receivers and group.receivers[n].price)
                    slope = _in_series([reported[name, node] for node in payers])
                else:
                    slope = self._estimate((name, *nodes), rate, price)
                number = len(uses)
                for node, link in zip(nodes, links, strict=True):
                    if (sold := self._numbers.get((link.parent, node))) is not None:
                        uses.append((number, sold, link.rate or 0.0, slope))
        cluster, sold_link, rates, slopes = np.array(uses).reshape(-1, 4).T
        indices = cluster.astype(np.int64), sold_link.astype(np.int64)
        return demand_of(*indices, rates, slopes, len(self._numbers))

    def _estimate(self, cluster: tuple[str, ...], rate: float, price: float) -> float:
        if not (0 < rate < math.inf and price > 0):
            return 0.0
        last_rate, last_price, elasticity = self._seen.get(cluster, (rate, price, 1.0))
        move = math.log(price) - math.log(last_price)
        if abs(move) > self._least_move:
            elasticity = max((math.log(last_rate) - math.log(rate)) / move, 0.0)
        self._seen[cluster] = rate, price, elasticity
        return elasticity * rate / price


def _in_series(slopes: Sequence[float]) -> float:
    """Payers move together, so the changes in price that each needs for that add up."""
    return 1 / sum(1 / slope for slope in slopes) if slopes and min(slopes) > 1e-300 else 0.0


def _clusters(group: GroupResult) -> list[list[str]]:
    """The nodes at the lower ends of each cluster's links, its root first."""
    clusters: list[list[str]] = []
    of: dict[str, list[str]] = {}
    for node, link in group.tree.items():
        if link.share and link.parent in of:
            of[node] = of[link.parent]
        else:
            clusters.append(of.setdefault(node, []))
        of[node].append(node)
    return clusters
