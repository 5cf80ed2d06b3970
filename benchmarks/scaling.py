"""Whole `simulate` and `solve` commands on very large, very deep and very wide trees."""

from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.measure import MCNODE, Cost, Figure, checked, cost, digits, ratio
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
        tenth, whole = (_command(command, n, folder) for n in (round(receivers / 10), receivers))
        # The short run is the noisier, so it counts as the median of runs on both sides.
        before, large, after = [tenth(), tenth()], whole(), [tenth(), tenth(), tenth()]
        small = sorted(before + after)[2]
        what = f"`{command}`, {receivers:,} receivers against a tenth"
        yield ratio(what, large.seconds, small.seconds, "s", most=13)
        yield ratio("Its memory", large.mebibytes, small.mebibytes, "MiB", most=13)


def _command(command: str, receivers: int, folder: Path) -> Callable[[], Cost]:
    path = folder / f"{receivers}.json"
    cost(*MCNODE, "generate", "--receivers", receivers, "--out", path)
    return lambda: cost(*MCNODE, command, path, "--json", memory=True)
