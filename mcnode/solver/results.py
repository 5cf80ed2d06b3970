"""The central solver's arrays, read back as each group's result."""

import numpy as np

from mcnode.model.floats import Floats
from mcnode.model.result import GroupResult, ReceiverResult, TreeLink
from mcnode.model.scenario import Scenario
from mcnode.model.standing import padded
from mcnode.solver.forest import Forest, Solution


def group_results(
    scenario: Scenario, forest: Forest, prices: Floats, solution: Solution, tolerance: float
) -> dict[str, GroupResult]:
    price = np.append(prices, 0.0)[forest.link]
    scale_low, scale_high = padded((1.0, 1.0), tolerance)
    low, high = solution.low * scale_low, solution.high * scale_high
    nodes = np.empty(len(price), dtype=object)
    for name, group in scenario.groups.items():
        nodes[forest.receiver_slots[name]] = list(group.receivers)
        nodes[forest.link_slots[name]] = list(scenario.trees[name])
    roots = nodes[forest.splitting_roots(solution, tolerance)]

    groups = {}
    for name, group in scenario.groups.items():
        tree, at = scenario.trees[name], forest.link_slots[name]
        links = map(
            TreeLink,
            tree.values(),
            price[at].tolist(),
            solution.share[at].tolist(),
            solution.rate[at].tolist(),
            zip(low[at].tolist(), high[at].tolist(), strict=True),
            roots[at].tolist(),
        )
        at = forest.receiver_slots[name]
        receivers = map(
            ReceiverResult,
            solution.rate[at].tolist(),
            (price[at] + solution.share[at]).tolist(),
            zip(low[at].tolist(), high[at].tolist(), strict=True),
            roots[at].tolist(),
        )
        groups[name] = GroupResult(
            group.source,
            dict(zip(group.receivers, receivers, strict=True)),
            [],
            dict(zip(tree, links, strict=True)),
        )
    return groups
