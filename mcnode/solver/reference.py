"""The central solution of a scenario, which overlays are measured against."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcnode.market.auctioneer import OnRound
from mcnode.model.limits import MIN_TOLERANCE, check_tolerance
from mcnode.model.messages import Quota
from mcnode.model.result import GroupResult, Result, Round, Stats, all_finite, link_results, welfare
from mcnode.model.scenario import Ends, Scenario, check_bounded
from mcnode.model.state import last_state
from mcnode.solver.forest import Forest
from mcnode.solver.layered import LayeredTree
from mcnode.solver.market import clear
from mcnode.solver.results import group_results


def solve(
    scenario: Scenario,
    tolerance: float,
    *,
    market: bool = False,
    on_round: OnRound | None = None,
) -> Result:
    """The result for the state that the scenario's events end in."""
    check_tolerance(tolerance)
    state = last_state(scenario)
    if present := state.scenario():
        result = _solve(present, tolerance, market, on_round)
    else:
        links = link_results(state.links, {}, tolerance, market=market)
        result = Result(
            converged=True, method="central", welfare=0.0, groups={}, links=links, stats=Stats()
        )
    groups = {}
    for name, group in scenario.groups.items():
        found = result.groups.get(name) or GroupResult(group.source, {}, [], {})
        groups[name] = replace(found, left=state.left(name), layers=group.layers)
    return replace(result, groups=groups, unit=scenario.unit)


def _solve(scenario: Scenario, tolerance: float, market: bool, on_round: OnRound | None) -> Result:
    check_bounded(scenario, market=market)
    began = time.perf_counter()
    trees = {n: LayeredTree(g, scenario.trees[n]) for n, g in scenario.groups.items() if g.layers}
    groups = {name: tree.result(_at_fixed_prices(scenario, tree)) for name, tree in trees.items()}
    cleared, seconds = True, time.perf_counter() - began
    rounds: Sequence[Round] = []
    if rest := {name: group for name, group in scenario.groups.items() if not group.layers}:
        smooth = replace(scenario, groups=rest) if trees else scenario
        forest = Forest(smooth)
        if market:
            (cleared, _, solution, rounds), prices = clear(smooth, forest, tolerance, on_round)
        else:
            prices = np.array([link.price for link in scenario.links])
            solution = forest.solve(prices, tolerance / 2)
        seconds = time.perf_counter() - began
        groups |= group_results(smooth, forest, prices, solution, tolerance)
    tree_links = sum(map(len, scenario.trees.values()))
    return Result(
        converged=cleared and all_finite(groups),
        method="central",
        welfare=welfare(scenario.groups, groups),
        groups=groups,
        links=link_results(scenario.links, groups, tolerance, market=market),
        stats=Stats(tree_links=tree_links, rounds=len(rounds) or 1, seconds=seconds),
        auction=rounds,
    )


def _at_fixed_prices(scenario: Scenario, layered: LayeredTree) -> dict[Ends, Quota]:
    links = (scenario.link(parent, node) for node, parent in layered.tree.items())
    return {link.ends: Quota(link.price, len(layered.group.layers)) for link in links}


def difference_from_central(
    scenario: Scenario, result: Result, tolerance: float, *, market: bool
) -> float | None:
    """How far an overlay's rates are from the central ones, if it solved the same problem."""
    if not result.converged or result.until != "rates":
        return None
    if any(group.missing for group in result.groups.values()):
        return None
    finer = tolerance if market else max(tolerance / 1000, MIN_TOLERANCE)
    return largest_difference(result, solve(scenario, finer, market=market))


def largest_difference(result: Result, reference: Result) -> float:
    """Between the receivers' rates in two results, relative to the larger of each pair."""
    largest = 0.0
    for name, group in result.groups.items():
        for node, receiver in group.receivers.items():
            ours, theirs = receiver.rate, reference.groups[name].receivers[node].rate
            if ours is not None and theirs is not None and ours != theirs:
                largest = max(largest, abs(ours - theirs) / max(ours, theirs))
    return largest
