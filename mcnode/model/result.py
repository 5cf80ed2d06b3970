"""The result of a run: rates, service prices, and what each link carries."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from mcnode.model.scenario import Ends, Link, Scenario


@dataclass(frozen=True, slots=True)
class ReceiverResult:
    """`rate` and `price` are None until the receiver has been charged a price."""

    rate: float | None
    price: float | None
    interval: tuple[float, float]
    splitting_root: str | None


@dataclass(frozen=True, slots=True)
class TreeLink:
    """One group's use of the link from `parent` to the node under whose name this is filed.

    `share` is what the receivers below pay towards the links above, on top of this one's `price`.
    `rate` is the largest rate below, and `interval` holds its optimal value.
    """

    parent: str
    price: float
    share: float | None
    rate: float | None
    interval: tuple[float, float]
    splitting_root: str


@dataclass(frozen=True, slots=True)
class GroupResult:
    """`tree` lists parents before their children, and leaves out what could not be reached."""

    source: str
    receivers: Mapping[str, ReceiverResult]
    missing: Sequence[str]
    tree: Mapping[str, TreeLink]

    def shares(self) -> dict[Ends, dict[str, float]]:
        """Who pays what, per unit of rate, on each link: the paper's Property 5."""
        shares: dict[Ends, dict[str, float]] = {(k.parent, n): {} for n, k in self.tree.items()}
        for name, receiver in self.receivers.items():
            # Walk up, leaving at each link its proportion of what is still unspent.
            node, unspent = name, receiver.price or 0.0
            while node in self.tree and unspent > 0:
                link = self.tree[node]
                charged = link.price + (link.share or 0.0)
                if charged == 0:
                    break
                if link.price > 0:
                    shares[link.parent, node][name] = unspent * (link.price / charged)
                node, unspent = link.parent, unspent * ((link.share or 0.0) / charged)
        return shares


@dataclass(frozen=True, slots=True)
class LinkResult:
    parent: str
    child: str
    price: float
    load: float | None
    capacity: float
    excess_sign: int | None


@dataclass(frozen=True, slots=True, kw_only=True)
class Stats:
    datagrams: int = 0
    retransmissions: int = 0
    tree_links: int = 0
    processes: int = 1
    rounds: int = 1
    seconds: float = 0.0
    virtual_seconds: float | None = None
    declared_dead: int = 0


@dataclass(frozen=True, slots=True)
class Round:
    """How far one price vector of an auction was from clearing the market."""

    overload: float
    waste: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Result:
    """`auction` has an entry for each round of a market, and is empty at fixed prices.

    With `until` "signs", `converged` says that every excess sign is known, not that rates are.
    """

    converged: bool
    method: str
    welfare: float | None
    groups: Mapping[str, GroupResult]
    links: Sequence[LinkResult]
    stats: Stats
    auction: Sequence[Round] = ()
    until: str = "rates"

    def to_dict(self) -> dict[str, Any]:
        """The JSON result as plain data, with None for whatever is infinite or unknown."""
        links = [
            {
                "from": link.parent,
                "to": link.child,
                "price": finite(link.price),
                "load": finite(link.load),
                "capacity": finite(link.capacity),
                "excess_sign": link.excess_sign,
            }
            for link in self.links
        ]
        rounds = [{"overload": finite(r.overload), "waste": finite(r.waste)} for r in self.auction]
        return {
            "converged": self.converged,
            "method": self.method,
            "welfare": finite(self.welfare),
            "groups": {name: group_fields(group) for name, group in self.groups.items()},
            "links": links,
            "stats": asdict(self.stats),
            **({"auction": rounds} if rounds else {}),
            **({"until": self.until} if self.until != "rates" else {}),
        }

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), allow_nan=False)


def finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


def all_finite(groups: Mapping[str, GroupResult]) -> bool:
    """Whether every receiver has a rate. One that nothing holds back has an infinite one."""
    return all(finite(r.rate) is not None for g in groups.values() for r in g.receivers.values())


def unbounded(groups: Mapping[str, GroupResult]) -> list[str]:
    """The receivers with no bound on a free path. At a low price a rate may just overflow."""
    names = []
    for group in groups.values():
        free = {group.source}
        for node, link in group.tree.items():
            if link.parent in free and not link.price:
                free.add(node)
        names += [n for n, r in group.receivers.items() if n in free and r.rate == math.inf]
    return list(dict.fromkeys(names))


def group_fields(group: GroupResult) -> dict[str, Any]:
    receivers = {
        name: {
            "rate": finite(receiver.rate),
            "price": finite(receiver.price),
            "interval": [finite(end) for end in receiver.interval],
            "splitting_root": receiver.splitting_root,
        }
        for name, receiver in group.receivers.items()
    }
    return {"receivers": receivers, "missing": list(group.missing)}


def link_results(
    links: Iterable[Link],
    groups: Mapping[str, GroupResult],
    tolerance: float,
    *,
    market: bool = False,
) -> list[LinkResult]:
    """Sum the groups' use of each link. An unused link keeps its price, unless in a market."""
    uses: dict[Ends, list[TreeLink]] = defaultdict(list)
    for group in groups.values():
        for node, use in group.tree.items():
            uses[use.parent, node].append(use)
    results = []
    for link in links:
        price, load, low, high = 0.0 if market else link.price, 0.0, 0.0, 0.0
        for use in uses.pop(link.ends, ()):
            price = use.price
            load += math.nan if use.rate is None else use.rate
            low += use.interval[0]
            high += use.interval[1]
        sign = excess_sign(low, high, link.capacity, tolerance)
        known = None if math.isnan(load) else load
        results.append(LinkResult(link.parent, link.child, price, known, link.capacity, sign))
    return results


def excess_sign(low: float, high: float, capacity: float, tolerance: float) -> int | None:
    """The paper's Theorem 2: the sign of load minus capacity, from bounds on the load alone."""
    if capacity == math.inf:
        return None
    if low > capacity * (1 + tolerance):
        return 1
    if high < capacity * (1 - tolerance):
        return -1
    return 0 if high - low <= 2 * tolerance * capacity else None


def welfare(scenario: Scenario, groups: Mapping[str, GroupResult]) -> float | None:
    """The sum of the reached receivers' utilities, or None while one of them has no rate."""
    total = 0.0
    for name, group in groups.items():
        utilities = scenario.groups[name].receivers
        for node, receiver in group.receivers.items():
            if receiver.rate is None:
                return None
            total += utilities[node].value(receiver.rate)
    return finite(total)
