"""The choice of layers that weighs nothing: receivers in turn take the next one that still fits."""

from collections import Counter
from dataclasses import replace

from mcnode.market.rationing import RESERVED
from mcnode.market.streams import ROUNDING
from mcnode.model.scenario import Link, Scenario
from mcnode.solver.layered import continuous_part, layered_trees


def greedy(scenario: Scenario) -> tuple[float, list[Link]]:
    """The layered groups' welfare, and the links with the capacity that continuous ones are left.

    A receiver stops at the layer beyond which it has nothing to gain.
    """
    rest, trees = continuous_part(scenario), layered_trees(scenario)
    kept = {e: RESERVED * scenario.link(*e).capacity for e in (rest.tree_links() if rest else ())}
    room = {
        link.ends: link.capacity * (1 - RESERVED if link.ends in kept else 1 + ROUNDING)
        for link in scenario.links
    }
    carried: Counter[tuple[str, str]] = Counter()
    total = 0.0
    turns = [(name, node, own) for name, tree in trees.items() for node, own in tree.own.items()]
    for layer in range(max((len(tree.group.layers) for tree in trees.values()), default=0)):
        served = []
        for name, node, own in turns:
            if own.takes[-1] <= layer:
                continue
            tree, size, path, at = trees[name].tree, trees[name].group.layers[layer], [], node
            while at in tree and carried[name, at] <= layer:
                path.append((tree[at], at))
                at = tree[at]
            if all(size <= room[ends] for ends in path):
                for ends in path:
                    room[ends] -= size
                    carried[name, ends[1]] += 1
                total += own.best[layer + 1] - own.best[layer]
                served.append((name, node, own))
        turns = served
    return total, [
        replace(link, capacity=room[link.ends] + kept[link.ends]) if link.ends in kept else link
        for link in scenario.links
    ]
