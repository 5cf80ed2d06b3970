"""The auctioneer: Newton's method on link prices, behind a logarithmic barrier.

The prices that clear the market minimise a convex function whose gradient is capacity minus load.
The barrier keeps prices positive by aiming at price x spare capacity = mu on each link, and each
stage lowers mu. Every link has a mu of its own, in proportion to what is paid for it, so that a
cheap corner of a network is cleared as exactly as a dear one. A full link thus ends within the
tolerance of its capacity, while the price of any other withers until it can be set to zero.
"""

from collections.abc import Callable, Generator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from mcnode.market.demand import Demand
from mcnode.model.floats import Floats
from mcnode.model.limits import MIN_TOLERANCE
from mcnode.model.result import LinkResult, Result, Round
from mcnode.model.scenario import Link

MAX_ROUNDS = 500
_POLISH_ROUNDS = 40
"""How long to pursue exactness on every link once the market as a whole has cleared."""
_RANGING_ROUNDS, _BRACKETING_ROUNDS = 8, 40
_LEAST_ELASTICITY = 1e-4
_LEAST_PRICE, _GREATEST_PRICE = 1e-280, 1e100

T = TypeVar("T")
OnRound: TypeAlias = Callable[[Sequence[Round]], None]
Bidding: TypeAlias = Generator[Floats, Demand, T]


def split_tolerance(tolerance: float) -> float:
    """How exactly each round must be split, for its error not to steer the auction."""
    return max(tolerance / 100, MIN_TOLERANCE)


def unfilled(result: Result) -> list[LinkResult]:
    """The links with room to spare whose price the auction could lower no further."""
    roomy = (link for link in result.links if result.auction and link.excess_sign == -1)
    return [k for k in roomy if k.price > 0 and (result.converged or k.price <= _LEAST_PRICE)]


class Auctioneer:
    """Announce `prices`, pass their demand to `hear`, and repeat until `cleared` is not None."""

    def __init__(self, links: Sequence[Link], tolerance: float) -> None:
        self._capacity = np.array([link.capacity for link in links])
        self._tolerance = tolerance
        self.rounds: list[Round] = []
        self.cleared: bool | None = None
        """Whether the last prices clear the market, once there will be no further ones."""
        self._bidding = self._run()
        self.prices = next(self._bidding)

    def hear(self, demand: Demand) -> None:
        try:
            with np.errstate(all="ignore"):
                self.prices = self._bidding.send(demand)
        except StopIteration as stop:
            self.cleared = stop.value

    def _run(self) -> Bidding[bool]:
        prices, demand = yield from self._find_range()
        self._aim = 0.1
        self._mu = np.full(len(prices), self._aim * (prices @ self._capacity) / max(len(prices), 1))
        best, tried, last_round = None, None, MAX_ROUNDS
        while len(self.rounds) < last_round and np.isfinite(demand.load).all():
            if self._clears():
                if self._exact(prices, demand):
                    return True
                best = prices, demand
                last_round = min(last_round, len(self.rounds) + _POLISH_ROUNDS)
            freed = self._with_zeros(prices, demand)
            if freed is not None and self._exact(freed, demand) and tried is not self._mu:
                tried = self._mu  # Once in each stage is enough.
                answer = yield from self._announce(freed)
                if self._clears() and self._exact(freed, answer):
                    return True
            prices, demand = yield from self._step(prices, demand)
        # Some price is too small to pin down, such as that of an `exp` utility far into its tail.
        for fallback in (self._with_zeros(*best), best[0]) if best else ():
            if fallback is not None:
                yield from self._announce(fallback)
                if self._clears():
                    break
        return self._clears()

    def _find_range(self) -> Bidding[tuple[Floats, Demand]]:
        """Newton's method only doubles a price that is far too low, so scale them first."""
        prices = np.minimum(1 / self._capacity, _GREATEST_PRICE)
        demand = yield from self._announce(prices)
        power, was_over, last_round = 0.5, None, _RANGING_ROUNDS
        while len(self.rounds) < last_round and len(prices):
            use = np.clip(demand.load / self._capacity, 1e-2, 1e6)
            fullest = use.max()
            if 0.5 < fullest < 3:
                break
            over = fullest > 1
            if was_over is not None and over != was_over:
                # Demand is so elastic that the last step leapt over the range, so close in on it.
                power, last_round = power / 2, _BRACKETING_ROUNDS
            was_over = over
            # Raise the overloaded links' prices. If there is none, lower all alike.
            factor = np.maximum(use, min(fullest, 1.0)) ** power
            prices = np.clip(prices * factor, _LEAST_PRICE, _GREATEST_PRICE)
            demand = yield from self._announce(prices)
        return prices, demand

    def _announce(self, prices: Floats) -> Bidding[Demand]:
        demand = yield prices
        self.rounds.append(demand.distance(prices, self._capacity))
        return demand

    def _clears(self) -> bool:
        return max(self.rounds[-1].overload, self.rounds[-1].waste) <= self._tolerance

    def _has_room(self, demand: Demand) -> np.ndarray:
        return np.asarray(demand.load < self._capacity * (1 - self._tolerance))

    def _exact(self, prices: Floats, demand: Demand) -> bool:
        return not prices[self._has_room(demand)].any()

    def _with_zeros(self, prices: Floats, demand: Demand) -> Floats | None:
        """The prices with those of links that have room set to zero, if that looks safe."""
        cuts = np.where(self._has_room(demand), prices, 0.0)
        # Demand that still responds to price may have no bound at all once its price is gone.
        charged = demand.cluster_prices(prices)
        elastic = demand.sensitivity * charged > _LEAST_ELASTICITY * demand.rate
        bare = elastic & (demand.cluster_prices(cuts) > charged / 2)
        cuts[demand.link[bare[demand.cluster]]] = 0.0
        load = demand.load + demand.load_gained(cuts)
        fits = cuts.any() and (load <= self._capacity * (1 + self._tolerance)).all()
        return prices - cuts if fits else None

    def _step(self, prices: Floats, demand: Demand) -> Bidding[tuple[Floats, Demand]]:
        hessian = demand.hessian()
        step, descent = self._newton(prices, demand, hessian)
        for _ in range(2):
            if not self._tighten(prices, demand, descent):
                break
            step, descent = self._newton(prices, demand, hessian)
        # Go at most 95% of the way to a zero price. Then back off, by the secant rule, for as
        # long as the step overshoots the minimum by much.
        size = 0.95 / max(float(np.max(-step / prices)), 0.95)
        while True:
            moved = np.clip(prices + size * step, _LEAST_PRICE, _GREATEST_PRICE)
            demand = yield from self._announce(moved)
            ascent = float(self._gradient(moved, demand) @ step)
            if -np.inf < ascent <= descent / 2 or len(self.rounds) >= MAX_ROUNDS:
                return moved, demand
            size *= max(descent / (descent + ascent), 0.1) if np.isfinite(ascent) else 0.5

    def _gradient(self, prices: Floats, demand: Demand) -> Floats:
        gradient = self._capacity - demand.load - self._mu / prices
        # Ignore what is within the splits' error, or dear links' noise drowns cheap links' signal.
        noise = self._capacity * (3 * split_tolerance(self._tolerance))
        return np.asarray(gradient - np.clip(gradient, -noise, noise))

    def _newton(self, prices: Floats, demand: Demand, hessian: Floats) -> tuple[Floats, float]:
        """The Newton step, and how steeply the barrier function descends along it."""
        gradient = self._gradient(prices, demand)
        barrier = np.maximum(self._capacity - demand.load, self._mu / prices) / prices
        # Prices span many decades, so solve with the diagonal scaled to 1.
        scale = 1 / np.sqrt(np.minimum(hessian.diagonal() + barrier, 1e300))
        matrix = hessian * scale[:, None] * scale
        np.fill_diagonal(matrix, 1 + 1e-12)
        step = -scale * np.linalg.solve(matrix, scale * gradient)
        return step, -float(gradient @ step)

    def _tighten(self, prices: Floats, demand: Demand, descent: float) -> bool:
        """Start the next stage if this one has been solved closely enough."""
        paid = prices * self._capacity
        floor = self._tolerance / 10 * np.maximum(paid, _LEAST_PRICE / self._tolerance)
        unfinished = self._mu > 2 * floor
        overload = np.max(demand.load / self._capacity) - 1
        if descent >= self._mu[unfinished].sum() / 10 or overload > max(self._tolerance, self._aim):
            return False
        self._aim = max(self._aim / 10, self._tolerance / 10)
        lowered = np.maximum(np.minimum(self._mu / 10, self._aim * paid), floor)
        self._mu = np.where(unfinished, lowered, self._mu)
        return True
