"""Whole `testbed` commands: start-up, size, and a bad network."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.measure import CORE_IMPORTS, MCNODE, Figure, cost, digits, medians, ratio, saved
from mcnode.topology.generate import generate

BAD_NETWORK = ("--loss", 0.2, "--duplicate", 0.1, "--reorder", 0.2)


def figures(folder: Path) -> Iterator[Figure]:
    binary, star, small, large = (
        saved(generate(shape, size), folder / f"{shape}-{size}.toml")
        for shape, size in (("balanced", 64), ("star", 200), ("balanced", 256), ("balanced", 4096))
    )
    times = medians(_timed(binary), lambda: cost(sys.executable, "-c", CORE_IMPORTS).seconds)
    yield ratio("`testbed`, 128 nodes in 128 processes", *times, "s", most=25)

    times = medians(*(_timed(path, "--processes", 2) for path in (large, small)), repeats=3)
    yield ratio("`testbed --processes 2`, 4,096 receivers against 256", *times, "s", most=24)
    peak = cost(*MCNODE, "testbed", large, "--processes", 2, memory=True).mebibytes
    yield Figure("Its memory in all", f"{digits(peak)} MiB", target="under 1 GiB", met=peak < 1024)

    for what, path in (("a binary tree of 64", binary), ("a star of 200", star)):
        worst = max(_timed(path, *BAD_NETWORK, "--seed", seed)() for seed in range(5))
        (clean,) = medians(_timed(path), repeats=3)
        yield ratio(f"`testbed` at 20% loss, {what}, worst of 5 seeds", worst, clean, "s", most=20)


def _timed(*arguments: object) -> Callable[[], float]:
    return lambda: cost(*MCNODE, "testbed", *arguments).seconds
