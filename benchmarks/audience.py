"""How closely an overlay follows a changing audience, in virtual time, over links of 20 ms."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from random import Random

from benchmarks.measure import Figure, checked, ratio
from mcnode import Faults, Incident, Result, Scenario, simulate
from mcnode.model.trace import Seen
from mcnode.testbed import conductor
from mcnode.testbed.plan import Plan
from mcnode.topology.audience import add_audience
from mcnode.topology.generate import generate
from mcnode.wire import codec
from mcnode.wire.packets import Reset, name_id

SEEDS = range(3)
DEATHS = 6


class _Epochs:
    """A Tap that counts the source's epochs."""

    def __init__(self) -> None:
        self.count, self._source = 0, name_id("n0")

    def __call__(self, seen: Seen) -> None:
        if codec.decode_header(seen.data).sender == self._source:
            body = codec.decode(seen.data)[1]
            self.count = body.epoch if isinstance(body, Reset) else self.count


def _cold(tree: Scenario, faults: Faults, seeds: range) -> float:
    runs = (checked(simulate(tree, faults=faults, seed=seed), tree) for seed in seeds)
    return statistics.median(run.stats.virtual_seconds or 0.0 for run in runs)


def _longest(result: Result) -> float:
    return max(lag for lag in result.lags if lag is not None)


def figures(folder: Path) -> Iterator[Figure]:
    tree = generate("balanced", 256, fan_out=4)
    for loss in (0, 0.01):
        faults = Faults(delay_ms=20, loss=loss)
        cold = _cold(tree, faults, range(9 if loss else 1))
        for changes in (2, 10, 50):
            lags = []
            for seed in SEEDS:
                live = add_audience(tree, changes=changes, duration=20, seed=seed)
                lags.append(_longest(checked(simulate(live, faults=faults, seed=seed), live)))
            what = f"Longest lag, 256 receivers, {changes} changes a second, {loss:.0%} loss"
            yield ratio(what, max(lags), cold, "s", most=3)
    yield _deaths(tree)

    tree = generate("balanced", 4096, fan_out=4)
    live = add_audience(tree, changes=500, duration=6)
    for loss in (0, 0.01):
        faults, epochs = Faults(delay_ms=20, loss=loss), _Epochs()
        cold = _cold(tree, faults, range(3 if loss else 1))
        result = checked(conductor.simulate(live, Plan(faults=faults, tap=epochs)), live)
        what = f"4,096 receivers, 500 changes a second, {loss:.0%} loss"
        yield ratio(f"Longest lag, {what}", _longest(result), cold, "s", most=3)
        each = result.stats.datagrams / result.stats.tree_links / epochs.count
        yield Figure(
            f"Datagrams per link and epoch, {what}", f"{each:.1f}", "", "", "at most 12", each <= 12
        )


def _deaths(tree: Scenario) -> Figure:
    faults, lags = Faults(delay_ms=20), []
    for seed in SEEDS:
        victims = Random(seed).sample(list(tree.groups["g"].receivers), DEATHS)
        live = add_audience(tree, changes=10, duration=10 * DEATHS + 5, seed=seed)
        live = replace(live, events=[e for e in live.events if e.node not in victims])
        deaths = [Incident("kill", node, 10 * n + 3) for n, node in enumerate(victims)]
        result = simulate(live, faults=faults, incidents=deaths)
        lags.append(_longest(checked(result, live, without=victims)))
    most = 3 * _cold(tree, faults, range(1)) + 5
    what = "Longest lag of the others, 10 changes a second, while one dies every 10 s"
    return Figure(what, f"{max(lags):.3g} s", "", "", f"at most {most:.3g} s", max(lags) <= most)
