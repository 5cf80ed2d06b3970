"""The central solver of one layered group: what each subtree is worth, and who pays for it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import add
from typing import NamedTuple

from mcnode.model.layers import layer_rates, layer_values
from mcnode.model.messages import Quota
from mcnode.model.result import GroupResult, ReceiverResult, TreeLink
from mcnode.model.scenario import Ends, Group, Scenario, Tree

_TIE = 1e-12
"""Gains that differ by less than this part of the worth behind them differ by rounding alone."""


class _Taker(NamedTuple):
    """A child, or a node's own receiver. Both lists run over the layers that reach the node."""

    best: Sequence[float]
    takes: Sequence[int]


def _taker(worth: Sequence[float], rates: Sequence[float], quota: Quota) -> _Taker:
    best, takes = [0.0], [0]
    for count in range(1, len(rates)):
        gain = worth[count] - quota.price * rates[count]
        better = count <= quota.layers and gain > best[-1] + _TIE * abs(worth[count])
        best.append(gain if better else best[-1])
        takes.append(count if better else takes[-1])
    return _Taker(best, takes)


class LayeredTree:
    """A link for which an offer has no quota is free and unlimited."""

    def __init__(self, group: Group, tree: Tree) -> None:
        self.group, self.tree = group, tree
        self.rates = layer_rates(group.layers)
        self._free = Quota(0.0, len(group.layers))
        self.own = {
            node: _taker(layer_values(utility, group.layers), self.rates, self._free)
            for node, utility in group.receivers.items()
        }

    def choose(self, offer: Mapping[Ends, Quota]) -> tuple[float, dict[Ends, int]]:
        """The best value less cost, and the layers on each link that attain it."""
        surplus, _, layers = self._solve(offer)
        return surplus, {(parent, node): layers[node] for node, parent in self.tree.items()}

    def result(self, offer: Mapping[Ends, Quota]) -> GroupResult:
        _, children, layers = self._solve(offer)
        prices = {n: offer.get((parent, n), self._free).price for n, parent in self.tree.items()}
        charges, payments = self._charge(children, layers, prices)
        links: dict[str, TreeLink] = {}
        for node, parent in self.tree.items():
            count, rate = layers[node], self.rates[layers[node]]
            joined = parent in links and layers[parent] == count
            root = links[parent].splitting_root if joined else node
            share = sum(charges[node]) / rate if rate else 0.0
            links[node] = TreeLink(parent, prices[node], share, rate, (rate, rate), root, count)
        receivers = {}
        for node in self.own:
            paid = payments[node]
            count, rate = len(paid), self.rates[len(paid)]
            root = links[node].splitting_root if count == layers[node] else node
            price = sum(paid) / rate if rate else 0.0
            receivers[node] = ReceiverResult(rate, price, (rate, rate), root, count, paid)
        return GroupResult(self.group.source, receivers, [], links, layers=self.group.layers)

    def _solve(
        self, offer: Mapping[Ends, Quota]
    ) -> tuple[float, dict[str, _Taker], dict[str, int]]:
        worth = {node: own.best for node, own in self.own.items()}
        children = {}
        for node, parent in reversed(self.tree.items()):
            quota = offer.get((parent, node), self._free)
            best, _ = children[node] = _taker(worth.pop(node), self.rates, quota)
            worth[parent] = list(map(add, worth[parent], best)) if parent in worth else best
        layers = {self.group.source: len(self.group.layers)}
        for node, parent in self.tree.items():
            layers[node] = children[node].takes[layers[parent]]
        return worth[self.group.source][-1], children, layers

    def _charge(
        self, children: Mapping[str, _Taker], layers: Mapping[str, int], prices: Mapping[str, float]
    ) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
        """For each layer taken, what each node's parent charges it, and what each receiver pays."""
        below = defaultdict(list)
        for node, parent in self.tree.items():
            below[parent].append(node)
        charges = {node: [0.0] * layers[node] for node in below[self.group.source]}
        payments = {}
        for node in self.tree:
            costs = (prices[node] * size for size in self.group.layers)
            takers = [children[child] for child in below[node]]
            takers += [self.own[node]] if node in self.own else []
            parts = _divide(list(map(add, charges[node], costs)), takers)
            charges.update(zip(below[node], parts, strict=False))
            if node in self.own:
                payments[node] = parts[-1]
        return charges, payments


def layered_trees(scenario: Scenario) -> dict[str, LayeredTree]:
    return {n: LayeredTree(g, scenario.trees[n]) for n, g in scenario.groups.items() if g.layers}


def continuous_part(scenario: Scenario) -> Scenario | None:
    """The scenario without its layered groups. None if it has no others."""
    rest = {name: group for name, group in scenario.groups.items() if not group.layers}
    if len(rest) == len(scenario.groups):
        return scenario
    return replace(scenario, groups=rest) if rest else None


def _divide(bills: Sequence[float], takers: Sequence[_Taker]) -> list[list[float]]:
    """From the top layer down, share each bill in proportion to what each taker has left."""
    parts = [[0.0] * taker.takes[len(bills)] for taker in takers]
    left = [0.0] * len(takers)
    for layer in reversed(range(len(bills))):
        payers = [n for n, part in enumerate(parts) if layer < len(part)]
        for n in payers:
            left[n] += takers[n].best[layer + 1] - takers[n].best[layer]
        total = sum(left[n] for n in payers)
        for n in payers:
            parts[n][layer] = bills[layer] * (left[n] / total if total else 1 / len(payers))
            left[n] = max(left[n] - parts[n][layer], 0.0)
    return parts
