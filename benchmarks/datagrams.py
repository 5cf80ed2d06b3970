"""What `sweep` costs in datagrams, from cold and after a small change."""

import statistics
from collections.abc import Iterator
from pathlib import Path
from random import Random

from benchmarks.measure import Figure, checked, ratio
from benchmarks.overlay import LiveOverlay
from mcnode import simulate
from mcnode.topology.generate import generate

RECEIVERS = 1024


def figures(folder: Path) -> Iterator[Figure]:
    for shape, utilities in (("balanced", "smooth"), ("random", "smooth"), ("balanced", "mixed")):
        costs = []
        for seed in range(3):
            scenario = generate(shape, RECEIVERS, seed=seed, utilities=utilities)
            stats = checked(simulate(scenario), scenario).stats
            costs.append(stats.datagrams / stats.tree_links)
        aimed = utilities == "smooth"
        yield Figure(
            f"Datagrams per link, cold, {shape} tree, {utilities} utilities, worst of 3 seeds",
            f"{max(costs):.2f}",
            "floor 2; plain method 12",
            target="at most 10; aim for 8" if aimed else "",
            met=max(costs) <= 10 or not aimed,
        )

    scenario = generate("balanced", RECEIVERS, seed=0)
    overlay, count = LiveOverlay(scenario), len(scenario.links)
    cold, warm = overlay.split() / count, []
    # The links nearest the source move the most receivers, so all of those are tried.
    for link in [*scenario.links[:31], *Random(0).sample(scenario.links[31:], 69)]:
        warm.append(overlay.set_price(*link.ends, link.price * 1.01) / count)
        overlay.set_price(*link.ends, link.price)
    what = "The same after one price rises by 1%"
    yield ratio(f"{what}, worst of 100 links", max(warm), cold, "", most=0.5)
    yield ratio(f"{what}, median", statistics.median(warm), cold, "", most=0.5)
