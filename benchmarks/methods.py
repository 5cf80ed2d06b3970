"""`sweep` against the paper's `bisection`, and a plot of both against the size of the tree."""

import statistics
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure as Canvas

from benchmarks.measure import Figure, checked, digits
from mcnode import Stats, simulate
from mcnode.topology.generate import generate

SIZES = {"sweep": [2**power for power in range(1, 13)], "bisection": [2, 4, 8, 16]}
SEEDS = range(5)


def figures(folder: Path) -> Iterator[Figure]:
    runs = {m: {size: _runs(m, size) for size in sizes} for m, sizes in SIZES.items()}
    for field, unit in (("datagrams", "datagrams"), ("seconds", "s")):
        ours, theirs = ([getattr(stats, field) for stats in runs[m][16]] for m in SIZES)
        gains = [paper / sweep for sweep, paper in zip(ours, theirs, strict=True)]
        yield Figure(
            f"`sweep` against `bisection`, 16 receivers, {field}, median of {len(SEEDS)} seeds",
            *(f"{digits(statistics.median(values))} {unit}" for values in (ours, theirs)),
            f"{digits(min(gains))} to {digits(max(gains))} times less",
        )
    _plot(runs).savefig(folder / "datagrams.png", dpi=110, metadata={"Software": None})


def _runs(method: str, size: int) -> list[Stats]:
    scenarios = (generate("balanced", size, seed=seed) for seed in SEEDS)
    return [checked(simulate(each, method=method), each).stats for each in scenarios]


def _plot(runs: dict[str, dict[int, list[Stats]]]) -> Canvas:
    canvas = Canvas(figsize=(7, 4), layout="constrained")
    axes = canvas.subplots()
    for (method, by_size), marker in zip(runs.items(), "os", strict=True):
        counts = [[stats.datagrams for stats in each] for each in by_size.values()]
        axes.plot(list(by_size), list(map(statistics.median, counts)), marker=marker, label=method)
        axes.fill_between(list(by_size), list(map(min, counts)), list(map(max, counts)), alpha=0.2)
    sizes = SIZES["sweep"]
    floor = [2 * runs["sweep"][size][0].tree_links for size in sizes]
    axes.plot(sizes, floor, ":", color="gray", label="floor: 2 per link")
    axes.set(xscale="log", yscale="log", ylabel="datagrams to converge")
    axes.set_xlabel("receivers on a balanced binary tree")
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.minorticks_off()
    axes.grid(alpha=0.25)
    axes.legend(title=f"median and range of {len(SEEDS)} seeds", loc="lower right")
    return canvas
