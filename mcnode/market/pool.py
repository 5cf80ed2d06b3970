"""Every choice that the groups have made, and the best set of them that fits together."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcnode.market.highs import Program
from mcnode.market.streams import Uses
from mcnode.model.floats import Floats, Indices

_MOST_CHOICES = 1500
_NODES, _SECONDS = 30, 5.0
"""The node limit ends a search, so that it repeats exactly. The time limit is for huge markets."""
_STEPS = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0, 3.0, 5.0)
"""Multiples of the continuous groups' load, between which its worth counts as linear."""


class Others(NamedTuple):
    """The continuous groups on each link, at the prices that they and the layered ones found."""

    load: Floats
    paid: Floats
    """For that load, on all the links that carry it."""


class Pool:
    def __init__(self, uses: Uses) -> None:
        self._uses = uses
        self._layers = [np.zeros(len(uses), dtype=np.int64)]
        self._values = [np.zeros(len(uses.names))]

    def add(self, layers: Indices, values: Floats) -> None:
        self._layers.append(layers)
        self._values.append(values)

    def best(self, prices: Floats, capacity: Floats, others: Others) -> Indices | None:
        """At most one choice for each group. None if the search finds nothing."""
        uses, layers, values = self._uses, np.array(self._layers), np.array(self._values)
        rates = np.array([uses.rate(each) for each in layers])
        rounds, groups = self._candidates(rates, values, prices)
        program = Program()
        taken = program.variables(values[rounds, groups], whole=True)
        program.add(program.rows(np.ones(len(uses.names)))[groups], taken, 1.0)

        load = np.minimum(others.load, capacity)
        links = program.rows(1 - load * _STEPS[0] / capacity)
        variable = np.full(values.shape, -1)
        variable[rounds, groups] = taken
        when, use = np.nonzero((variable[:, uses.group] >= 0) & (rates > 0))
        link = uses.link[use]
        program.add(links[link], variable[when, uses.group[use]], rates[when, use] / capacity[link])

        # Continuous groups count as `log` utilities. A cut on one link costs them on their whole
        # path, while more room on it is worth only that link's price.
        shared = np.flatnonzero(load)
        for low, high in pairwise(_STEPS):
            weight = others.paid if high <= 1 else prices * load
            step = program.variables(weight[shared] * np.log(high / low), whole=False)
            program.add(links[shared], step, (high - low) * (load / capacity)[shared])

        found = program.maximise(gap=1e-4, seconds=_SECONDS, nodes=_NODES).x
        if found is None:
            return None
        chosen, picked = np.zeros(len(uses.names), dtype=np.int64), found[taken] > 0.5
        chosen[groups[picked]] = rounds[picked]
        return np.asarray(layers[chosen[uses.group], np.arange(len(uses))])

    def _candidates(self, rates: Floats, values: Floats, prices: Floats) -> tuple[Indices, Indices]:
        """The rounds and groups of distinct choices: the latest, then those of most surplus."""
        uses = self._uses
        surplus = values - [uses.by_group(each * prices[uses.link]) for each in rates]
        regret = surplus.max(axis=0) - surplus
        regret[-1] = -1.0
        kept = []
        for group in range(len(uses.names)):
            distinct = {each.tobytes(): n for n, each in enumerate(rates[:, uses.group == group])}
            kept += [(regret[n, group], n, group) for n in distinct.values()]
        _, rounds, groups = np.array(sorted(kept)[: max(_MOST_CHOICES, 4 * len(uses.names))]).T
        return rounds.astype(np.int64), groups.astype(np.int64)
