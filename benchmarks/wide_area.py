"""How the time to converge grows with a tree's depth and its links' round trip."""

import math
from collections.abc import Iterator
from pathlib import Path

from benchmarks.measure import Figure, checked
from mcnode import Faults, simulate
from mcnode.topology.generate import generate

TREES = ((2, 4), (2, 32), (2, 256), (2, 4096), (16, 4096))
CONDITIONS = ((20, 0.0), (200, 0.0), (200, 0.01))


def figures(folder: Path) -> Iterator[Figure]:
    for fan_out, receivers in TREES:
        scenario = generate("balanced", receivers, fan_out=fan_out)
        depth = 1 + round(math.log(receivers, fan_out))
        for round_trip, loss in CONDITIONS:
            faults = Faults(delay_ms=round_trip / 2, loss=loss)
            seconds = checked(simulate(scenario, faults=faults), scenario).stats.virtual_seconds
            assert seconds is not None
            yield Figure(
                f"Virtual time, {receivers:,} receivers, depth {depth}, "
                f"round trip {round_trip} ms, {loss:.0%} loss",
                f"{seconds:.2f} s",
                outcome=f"{seconds / depth / round_trip * 1000:.2f} round trips per level",
            )
