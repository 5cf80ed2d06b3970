"""The prices that clear a market whose demand curves are given, by an interior point method.

Four kinds of bound each pair a *slack* with a *price*: a link's capacity with the link's price, a
run's rate being at most its parent's with the run's share, and an arc's two ends with what holds
the rate there. At the solution one of each pair is 0, and Newton's steps bring all their products
down together. Prices in one network can span hundreds of decades, so each counts as a part of what
the poorest receiver that it touches would pay. A cheap corner then clears as exactly as a dear one.
"""

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from mcnode.market.curves import Arcs
from mcnode.market.demand import distance
from mcnode.market.linear import LinkSystem, fitting_threads
from mcnode.market.routes import Routes, sums
from mcnode.market.springs import Springs
from mcnode.model.floats import Floats
from mcnode.model.result import Round

LEAST_PRICE = 2.0**-1022
"""Below this a float64 loses digits, and soon is 0."""
GREATEST_PRICE = 1e200
_LEVELS = math.log(LEAST_PRICE), math.log(GREATEST_PRICE)
_LIFT = 2.0**144  # Prices are held this much too high, to leave room under the least one.
_MOST_STEPS = 1000
_PATIENCE = 10


def clearing_prices(
    routes: Routes, arcs: Arcs, tolerance: float, on_step: Callable[[Round], None] | None = None
) -> Floats:
    """Exactly 0 on links with room, and LEAST_PRICE where the true price would be lower still."""
    with np.errstate(all="ignore"), fitting_threads(routes):
        point = _Point(routes, arcs)
        least, best, idle = math.inf, point.prices(), 0
        for step in range(_MOST_STEPS):
            if point.error < least:
                least, best, idle = point.error, point.prices(), 0
            elif least < 1e-9:  # From here on, rounding may be all that is left.
                idle += 1
            if least < tolerance / 20 or idle > _PATIENCE or not math.isfinite(point.error):
                break
            if on_step:
                on_step(point.distance())
            try:
                # Bold steps can go round in a circle, which a spell of wary ones breaks.
                point.step(wary=step % 60 < 25 < step)
            except np.linalg.LinAlgError:
                break
        return best


class _Point:
    """`_slack` and `_price` hold the pairs of the links, runs, arcs' starts and arcs' ends."""

    def __init__(self, routes: Routes, arcs: Arcs) -> None:
        self._routes = routes
        unit = np.exp(np.log(routes.capacity).mean())
        self._capacity, ceiling = routes.capacity / unit, routes.ceiling / unit
        at = routes.leaf[arcs.owner]
        useful = (at >= 0) & (arcs.low < 2 * routes.ceiling[at])
        self._at = at = at[useful]
        rate, self._level, give, bend, low, high = (column[useful] for column in arcs[1:])
        self._bend = np.where(np.abs(bend) < 1e-15, 1e-15, bend)
        self._give, self._offset = give / unit, (low - rate) / unit
        first = self._give + self._bend * self._offset
        self._first_give = np.where(first > -1e-7 * self._bend * self._offset, first, 0.0)
        self._width = np.minimum((high - low) / unit, 4 * ceiling[at])
        # A table's value may fall to 0, which is no scale for its price.
        fades = self._curves(self._width)[1] < 1e-6 * self._first_give
        self._floor = np.where(fades, self._curves(np.zeros(len(at)))[0] / 100, 0.0)

        self._above = routes.parent[routes.roots :]
        self._is_leaf = np.bincount(at, minlength=routes.count) > 0
        reach = np.minimum(self._width, ceiling[at])
        sizes = [self._capacity, ceiling[self._above], reach, reach]
        self._size = np.concatenate(sizes)
        # An error in a rate matters as a part of what its path can carry, however short its arc.
        self._gauge = np.concatenate([*sizes[:2], ceiling[at], ceiling[at]])
        ends = pairwise([0, *np.cumsum(list(map(len, sizes))).tolist()])
        self._links, self._runs, self._starts, self._ends = (slice(*pair) for pair in ends)
        self._system = LinkSystem(routes)
        self._begin()
        self._measure()

    def _begin(self) -> None:
        """Rates at just under a fair share of each link, and prices that suit those rates."""
        routes, at = self._routes, self._at
        users = np.bincount(routes.link)
        rate = routes.least_on_path(self._capacity / users)
        for _ in range(3):  # Hand on what those who are held back elsewhere leave over.
            rate *= routes.least_on_path(self._capacity / routes.per_link(rate))
        rate /= 1 + 0.03 * (routes.depth + 1)
        taken = np.minimum(rate[at] / np.bincount(at)[at], self._width / 2)
        self._rate = np.where(self._is_leaf, sums(at, taken, routes.count), rate)
        self._slack = self._room(taken)
        worth = self._curves(taken)[0]
        levels, counts = (self._below(each) for each in (np.log(worth) * taken, taken))
        self._price = np.ones(len(self._slack))
        self._price[self._links] = np.exp(routes.per_link(levels / counts) / users)
        arcs = slice(self._starts.start, None)
        scale = np.tile(worth + self._floor + self._spread()[at], 2)
        self._price[arcs] = 0.1 * scale * self._size[arcs] / self._slack[arcs]

    def _below(self, values: Floats) -> Floats:
        """For each run, the sum over the arcs of all the receivers below."""
        totals = sums(self._at, values, self._routes.count)
        for level in reversed(self._routes.levels):
            totals[level.above] = level.total(totals[level.runs])
        return totals

    def _room(self, taken: Floats) -> Floats:
        """The slacks that the rates really leave."""
        rate, routes = self._rate, self._routes
        spare = self._capacity - routes.per_link(rate)
        under = rate[self._above] - rate[routes.roots :]
        return np.concatenate([spare, under, taken, self._width - taken])

    def _curves(self, taken: Floats) -> tuple[Floats, Floats]:
        """Each arc's marginal value and give. Values that no price can hold are squeezed."""
        give = np.maximum(self._first_give + self._bend * taken, 1e-300)
        run = self._bend * (taken + self._offset) / self._give
        fall = np.where(np.abs(run) < 0.5, np.log1p(run), np.log(give) - np.log(self._give))
        level = self._level - fall / self._bend
        held = np.clip(level, *_LEVELS)
        beyond = np.abs(level - held)
        level = held + np.copysign(np.log1p(beyond), level - held)
        return (np.exp(level / 2) * math.sqrt(_LIFT)) ** 2, give * (1 + beyond)

    def _spread(self) -> Floats:
        """Scale the shares to cover each junction's price, and return what each run is charged."""
        routes, shares = self._routes, self._price[self._runs]
        charged = routes.per_run(self._price[self._links])
        for level in routes.levels:
            share = shares[level.runs.start - routes.roots : level.runs.stop - routes.roots]
            share /= level.total(share)[level.parent]
            share *= charged[level.above][level.parent]
            charged[level.runs] += share
        return charged

    def _scales(self, charged: Floats, worth: Floats) -> tuple[Floats, Floats]:
        """What the poorest of those would pay whom each link's price, and each share, can reach."""
        routes = self._routes
        below = sums(self._at, 1 / worth, routes.count)
        for level in reversed(routes.levels):
            below[level.above] = level.total(1 / (charged[level.runs] + 1 / below[level.runs]))
        poverty = 1 / (charged + 1 / below)
        of_links = routes.per_link(poverty)
        # A share also holds a junction's rate down, and so leaves room for others on links above.
        felt = below + routes.per_run(of_links)
        felt[: routes.roots] = 1 / (charged + 1 / felt)[: routes.roots]
        for level in routes.levels:
            both = felt[level.runs] + felt[level.above][level.parent]
            felt[level.runs] = 1 / (charged[level.runs] + 1 / both)
        return 1 / of_links, 1 / (poverty[routes.roots :] + felt[self._above])

    def _measure(self) -> None:
        routes, price = self._routes, self._price
        taken, charged = self._slack[self._starts], self._spread()
        self._worth, self._giving = self._curves(taken)
        worth, cost = self._worth + self._floor, charged[self._at]
        scale = np.concatenate([*self._scales(charged, worth), worth + cost, worth + cost])
        np.minimum(price, 3 * scale, out=price, where=np.arange(len(price)) >= self._starts.start)
        self._weight, self._play = price / scale, self._slack / self._size
        self._products = self._weight * self._play

        bid, asked = self._worth + price[self._starts], cost + price[self._ends]
        self._surplus = bid - asked
        self._mismatch = np.log(bid + self._floor) - np.log(asked + self._floor)
        self._rate = np.where(self._is_leaf, sums(self._at, taken, routes.count), self._rate)
        self._drift = self._room(taken) - self._slack
        # Where demand is very elastic, a small error in a price is a large one in a rate.
        elastic = np.clip(self._giving / self._gauge[self._starts], 1, 1e6)
        errors = (
            np.minimum(self._weight * elastic.max(), self._slack / self._gauge),
            np.minimum(np.abs(self._mismatch) * elastic, self._width / self._gauge[self._starts]),
            np.abs(self._drift) / self._gauge,
        )
        self.error = float(np.max([error.max() for error in errors]))

    def prices(self) -> Floats:
        links = self._links
        price = np.clip(self._price[links] / _LIFT, LEAST_PRICE, GREATEST_PRICE)
        return np.where(self._weight[links] > self._play[links], price, 0.0)

    def distance(self) -> Round:
        load = self._routes.per_link(self._rate)
        return distance(self._price[self._links], load, self._capacity)

    def step(self, *, wary: bool) -> None:
        """Mehrotra's rule: see how far a step towards products of 0 gets, and aim accordingly."""
        newton, products = self._linearise(), self._products
        mean = products.mean()

        def towards(aim: float) -> Floats:
            return np.asarray(np.minimum(aim / products, 1e4) - 1)

        if wary:
            slack, price, rate = newton(towards(mean / 5))
            size = price_size = min(_part(slack, 0.9), _part(price, 0.9))
        else:
            slack, price, _ = newton(np.full(len(products), -1.0))
            size = min(_part(slack, 1.0), _part(price, 1.0))
            reached = (products * (1 + size * slack) * (1 + size * price)).mean()
            aim = mean * max((reached / mean) ** 3, 1e-4)
            slack, price, rate = newton(towards(aim) - size * slack * price)
            near = 1 - math.sqrt(max(mean, 1e-6))
            size, price_size = _part(slack, max(near, 0.95)), _part(price, max(near, 0.99))
        self._slack *= 1 + size * slack
        self._price *= 1 + price_size * price
        self._rate += size * rate
        self._measure()

    def _linearise(self) -> Callable[[Floats], tuple[Floats, Floats, Floats]]:
        """From a wanted growth of each product to the growth of slacks and prices, and new rate."""
        routes, at, slack, price = self._routes, self._at, self._slack, self._price
        links, runs, starts, ends = self._links, self._runs, self._starts, self._ends
        # Follow a curve's chord from its value to its cost, since its tangent holds only nearby.
        mismatch = self._mismatch
        chord = np.where(np.abs(mismatch) > 1e-6, -np.expm1(-mismatch) / mismatch, 1.0)
        firmness = self._worth / self._giving + price[starts] / slack[starts]
        arc_yield = 1 / (chord * firmness + price[ends] / slack[ends])
        roots = np.zeros(routes.roots)
        tree = Springs(
            routes, sums(at, arc_yield, routes.count), np.append(roots, slack[runs] / price[runs])
        )
        solve = self._system.factor(tree, slack[links] / price[links])

        def newton(growth: Floats) -> tuple[Floats, Floats, Floats]:
            gap = growth * slack - self._drift
            pull = chord * price[starts] * growth[starts] - price[ends] * (gap[ends] / slack[ends])
            wanted = arc_yield * (self._surplus + pull)
            free, lag = sums(at, wanted, routes.count), np.append(roots, gap[runs])
            raised = solve(routes.per_link(tree.settle(free, lag)[0]) + gap[links])
            dearer = routes.per_run(raised)
            rate, share = tree.settle(free - tree.give * dearer, lag)
            taken = wanted - arc_yield * (dearer + share)[at]
            prices = np.concatenate(
                [
                    raised / price[links],
                    share[routes.roots :] / price[runs],
                    growth[starts] - taken / slack[starts],
                    (gap[ends] + taken) / slack[ends],
                ]
            )
            slacks = growth - prices
            slacks[starts] = taken / slack[starts]
            return slacks, prices, rate

        return newton


def _part(growth: Floats, most: float) -> float:
    """How much of a step can be taken before some value has lost the part `most` of itself."""
    return most / max(-float(growth.min()), most)
