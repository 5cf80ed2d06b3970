"""Splitting for layered groups: one pass up with what layers are worth, one down with the choice.

A subtree's *worth* at k is the most that it can gain from the first k layers, after paying for its
own links. A child's *best* at k is the most of its worth less its link's cost, over k layers or
fewer. A junction's worth is the sum of its children's bests, so nothing needs to be concave.

Going down, a junction has a bill for each layer that it takes. From the top layer down it divides
each among the children that take that layer, in proportion to the gain that each still has from it
and those above. The bills never exceed those gains, or the junction would have been given less.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcnode.model.layers import layer_rates
from mcnode.model.messages import EVERYTHING, Answer, Question, Step
from mcnode.splitting.branch import Branch
from mcnode.splitting.search import Stepwise, Waiting, proportions

_TIE = 1e-12
"""A gain that is a smaller part of the sums behind it is only rounding."""


class _Options(NamedTuple):
    """For each number of layers on offer, from 0: a child's best, and how many that takes."""

    best: list[float]
    taken: list[int]


class Layering(Stepwise):
    surplus = 0.0
    """At a source, the whole group's gain."""

    def _run(self, question: Question) -> Waiting[None]:
        rates = layer_rates(question.layers)
        options = yield from self._collect(question, rates)
        if question.step is Step.BID:
            worth = sum((np.array(each.best) for each in options), np.zeros(len(rates)))
            self.answer = Answer(*EVERYTHING, bids=worth[1:])
            return
        # A source has every layer, for nothing.
        bills = question.charges if question.step is Step.TAKE else [0.0] * len(question.layers)
        self.surplus = sum(each.best[len(bills)] for each in options)
        for branch, shares in zip(self.branches, _divide(bills, options), strict=True):
            parts = zip(shares, question.layers, strict=False)
            charges = tuple(share + branch.price * size for share, size in parts)
            self._put(
                branch, question._replace(step=Step.TAKE, price=branch.price, charges=charges)
            )
        yield from self._wait(self.branches)
        self.interval = rates[len(bills)], rates[len(bills)]
        self.answer = Answer(*self.interval)

    def _collect(self, question: Question, rates: Sequence[float]) -> Waiting[list[_Options]]:
        asked = [branch for branch in self.branches if question.layers not in branch.worths]
        for branch in asked:
            self._put(branch, question._replace(step=Step.BID, price=branch.price, charges=()))
        yield from self._wait(asked)
        return [_options(b, b.worths[question.layers].tolist(), rates) for b in self.branches]


def _options(branch: Branch, worths: Sequence[float], rates: Sequence[float]) -> _Options:
    best, taken = [0.0], [0]
    for count, worth in enumerate(worths, 1):
        gain = worth - branch.price * rates[count]
        better = count <= branch.most_layers and gain - best[-1] > _TIE * worth
        best.append(gain if better else best[-1])
        taken.append(count if better else taken[-1])
    return _Options(best, taken)


def _divide(bills: Sequence[float], options: Sequence[_Options]) -> list[list[float]]:
    """Each child's share of the bill for each layer that it takes."""
    offered = len(bills)
    shares = [[0.0] * each.taken[offered] for each in options]
    for layer in reversed(range(offered)):
        takers = [(o, own) for o, own in zip(options, shares, strict=True) if layer < len(own)]
        gains = [max(o.best[offered] - o.best[layer] - sum(own), 0.0) for o, own in takers]
        for (_, own), part in zip(takers, proportions(gains), strict=True):
            own[layer] = bills[layer] * part
    return shares
