"""Whole `simulate` and `solve` commands on very large, very deep and very wide trees."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import MCNODE, Figure, checked, cost, digits, ratio
from mcnode import simulate, solve
from mcnode.topology.generate import generate
from tests.support import assert_optimal


def figures(folder: Path) -> Iterator[Figure]:
    for shape, extent in (("comb", "deep"), ("star", "wide")):
        scenario = generate(shape, 5000)
        for run in (solve, simulate):
            result = checked(run(scenario), scenario)
            assert_optimal(scenario, result)
            what, seconds = f"`{run.__name__}`, a {shape} 5,000 {extent}", result.stats.seconds
            yield Figure(what, f"{digits(seconds)} s", outcome="optimal", target="correct")

    for command, receivers in (("simulate", 65_536), ("solve", 1_000_000)):
        costs = []
        for size in (receivers, round(receivers / 10)):
            path = folder / f"{size}.json"
            cost(*MCNODE, "generate", "--receivers", size, "--out", path)
            costs.append(cost(*MCNODE, command, path, "--json", memory=True))
        large, small = costs
        what = f"`{command}`, {receivers:,} receivers against a tenth"
        yield ratio(what, large.seconds, small.seconds, "s", most=13)
        yield ratio("Its memory", large.mebibytes, small.mebibytes, "MiB", most=13)
