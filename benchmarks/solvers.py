"""The central solver against CVXPY with Clarabel, and how many rounds a market takes."""

import time
from collections.abc import Iterator
from pathlib import Path
from random import Random

import numpy as np

from benchmarks.convex import program
from benchmarks.measure import Figure, digits, medians
from mcnode import Group, Link, Scenario, solve
from mcnode.market.auctioneer import unfilled
from mcnode.topology.demand import UTILITIES
from mcnode.topology.dice import Dice
from mcnode.topology.generate import generate
from tests.support import random_network


def figures(folder: Path) -> Iterator[Figure]:
    yield from _race("`solve`, 16,384 receivers", generate("balanced", 16_384), least=25)
    for size in (20, 99):
        what = f"`solve --market`, 30 groups of {size} on 300 links"
        yield from _race(what, _mesh(size), least=1, market=True)
    results = [solve(random_network(seed), market=True) for seed in range(100)]
    rounds, cleared = [r.stats.rounds for r in results], sum(r.converged for r in results)
    yield Figure(
        "Market rounds, 100 random networks",
        f"median {np.median(rounds):g}, most {max(rounds)}",
        outcome=f"{cleared} converge, {sum(bool(unfilled(r)) for r in results)} with a warning",
        target="all; median at most 60",
        met=cleared == 100 and np.median(rounds) <= 60,
    )


def _mesh(receivers: int, nodes: int = 100, edges: int = 150, groups: int = 30) -> Scenario:
    """A random connected graph. Each edge is two links, and each receiver sits on a free one."""
    random, tastes = Random(0), Dice(0, "utility")
    pairs = {(random.randrange(node), node) for node in range(1, nodes)}
    while len(pairs) < edges:
        pairs.add(tuple(sorted(random.sample(range(nodes), 2))))
    links = [
        Link(f"n{a}", f"n{b}", capacity=random.uniform(5, 50))
        for pair in sorted(pairs)
        for a, b in (pair, pair[::-1])
    ]
    links += [Link(f"n{node}", f"r{node}") for node in range(nodes)]
    audiences = {}
    for number in range(groups):
        source, *members = random.sample(range(nodes), 1 + receivers)
        utilities = {f"r{node}": UTILITIES["smooth"](tastes) for node in members}
        audiences[f"g{number}"] = Group(f"n{source}", utilities)
    return Scenario(links, audiences)


def _race(what: str, scenario: Scenario, least: float, market: bool = False) -> Iterator[Figure]:
    groups = solve(scenario, market=market).groups.values()
    rates = [receiver.rate for group in groups for receiver in group.receivers.values()]
    inside = []

    def peer() -> float:
        problem, theirs = program(scenario, market=market)
        began = time.perf_counter()
        problem.solve(solver="CLARABEL")
        seconds = time.perf_counter() - began
        inside.append(problem.solver_stats.solve_time)
        assert np.allclose(theirs.value, rates, rtol=0.02), "the two solvers disagree"
        return seconds

    ours, theirs = medians(lambda: solve(scenario, market=market).stats.seconds, peer)
    yield Figure(
        what,
        f"{digits(ours * 1000)} ms",
        f"{digits(theirs * 1000)} ms, of which Clarabel {digits(np.median(inside) * 1000)}",
        f"{digits(theirs / ours)} times as fast",
        f"at least {least:g}",
        theirs >= least * ours,
    )
