"""The auction, with the central solver in the place of an overlay."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mcnode.market.auctioneer import Auctioneer, OnRound, split_tolerance
from mcnode.market.demand import Demand, demand_of, on_sale
from mcnode.model.floats import Floats
from mcnode.model.result import Round
from mcnode.model.scenario import Link, Scenario
from mcnode.solver.forest import Forest, Solution


class Clearing(NamedTuple):
    cleared: bool
    prices: Floats
    """Of the links on sale."""
    solution: Solution
    rounds: Sequence[Round]


def hold(
    sold: Sequence[Link],
    tolerance: float,
    respond: Callable[[Floats], tuple[Solution, Demand]],
    on_round: OnRound | None = None,
) -> Clearing:
    auctioneer = Auctioneer(sold, tolerance)
    while True:
        prices = auctioneer.prices
        solution, demand = respond(prices)
        auctioneer.hear(demand)
        if on_round:
            on_round(auctioneer.rounds)
        if auctioneer.cleared is not None:
            return Clearing(auctioneer.cleared, prices, solution, auctioneer.rounds)


def clear(
    scenario: Scenario, forest: Forest, tolerance: float, on_round: OnRound | None
) -> tuple[Clearing, Floats]:
    """The multirate market's outcome, and the price of every link in the scenario."""
    sold = on_sale(scenario.links, scenario.tree_links())
    numbers = {link.ends: number for number, link in enumerate(sold)}
    place = np.array([numbers.get(link.ends, -1) for link in scenario.links])
    slots = np.flatnonzero((forest.link >= 0) & (place[forest.link] >= 0))

    def everywhere(prices: Floats) -> Floats:
        return np.append(prices, 0.0).take(place)

    def respond(prices: Floats) -> tuple[Solution, Demand]:
        solution = forest.solve(everywhere(prices), split_tolerance(tolerance))
        roots, links = solution.root[slots], place[forest.link[slots]]
        rates, slopes = solution.rate[slots], solution.sensitivity[roots]
        return solution, demand_of(roots, links, rates, slopes, len(sold))

    clearing = hold(sold, tolerance, respond, on_round)
    return clearing, everywhere(clearing.prices)
