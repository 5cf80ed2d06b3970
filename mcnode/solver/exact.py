"""The true optimum of a market of layered groups, as an integer program.

It has a variable for each layer of each use of a link on sale. Each needs the layer below it and
the same layer on the link above, and is worth what that layer adds for the receivers it reaches.
"""

from collections.abc import Mapping

import numpy as np

from mcnode.market.demand import on_sale
from mcnode.market.highs import Program
from mcnode.market.streams import Offers, Uses
from mcnode.model.floats import Floats
from mcnode.model.scenario import Scenario
from mcnode.solver.layered import LayeredTree
from mcnode.solver.rationing import Outcome, ration, streams

_GAP = 1e-9
_ROW = 1e3
"""A capacity's size in its row, which puts HiGHS's tolerance far below any layer."""


def optimum(
    scenario: Scenario, trees: Mapping[str, LayeredTree], tolerance: float, seconds: float
) -> Outcome:
    """If HiGHS proves none in time, the better of its best and the market's, not `cleared`."""
    uses = Uses(on_sale(scenario.links, scenario.tree_links()), streams(trees))
    worth, certain = _worth(uses, trees)
    fits = np.arange(worth.shape[1]) < uses.ceiling[:, None]
    program = Program()
    taken = np.full(worth.shape, -1)
    taken[fits] = program.variables(worth[fits], whole=True)
    below = uses.above >= 0
    for these, needed in (taken[:, 1:], taken[:, :-1]), (taken[below], taken[uses.above[below]]):
        rows = program.rows(np.zeros((these >= 0).sum()))
        program.add(rows, these[these >= 0], 1.0)
        program.add(rows, needed[these >= 0], -1.0)
    use, layer = np.nonzero(fits)
    link, sizes = uses.link[use], uses.rates[use, layer + 1] - uses.rates[use, layer]
    rows = program.rows(np.full(len(uses.capacity), _ROW))
    program.add(rows[link], taken[fits], _ROW * sizes / uses.capacity[link])
    found = program.maximise(gap=_GAP, seconds=seconds)

    nothing = np.zeros(len(uses), dtype=np.int64)
    wanted = nothing if found.x is None else np.bincount(use[found.x > 0.5], minlength=len(uses))
    layers = uses.grant(nothing, wanted, uses.capacity)
    offers = uses.offers(np.zeros(len(uses)), layers)
    if found.proven and (layers == wanted).all():
        return Outcome(True, offers, 0.0)

    def welfare(offers: Offers) -> float:
        return sum(tree.choose(offers[name])[0] for name, tree in trees.items())

    market = ration(scenario, trees, tolerance)
    bound = min(certain + found.bound, welfare(market.offers) + (market.gap or 0.0))
    offers = max(offers, market.offers, key=welfare)
    gap = max(bound - welfare(offers), 0.0)
    return Outcome(gap <= _GAP * bound, offers, gap)


def _worth(uses: Uses, trees: Mapping[str, LayeredTree]) -> tuple[Floats, float]:
    """What each layer of each use adds, and the worth of receivers behind no link on sale."""
    numbers = {key: number for number, key in enumerate(uses.keys)}
    worth = np.zeros((len(uses) + 1, uses.rates.shape[1] - 2))
    for name, tree in trees.items():
        nearest = {tree.group.source: -1}
        for node, parent in tree.tree.items():
            nearest[node] = numbers.get((name, (parent, node)), nearest[parent])
        for node, own in tree.own.items():
            worth[nearest[node], : len(tree.group.layers)] += np.diff(own.best)
    return worth[:-1], float(worth[-1].sum())
