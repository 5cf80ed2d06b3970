"""A scenario as a convex program, written with whole vectors as a CVXPY user would write it."""

import math
from collections import defaultdict

import cvxpy as cp
import numpy as np
import scipy.sparse

from mcnode import Alpha, Log, Scenario


def program(scenario: Scenario, *, market: bool) -> tuple[cp.Problem, cp.Expression]:
    """The problem, and its receivers' rates in the scenario's order. All receivers are leaves."""
    numbers = {link.ends: number for number, link in enumerate(scenario.links)}
    links, below, above, receivers = [], [], [], []
    by_alpha = defaultdict(list)
    for name, group in scenario.groups.items():
        tree = scenario.trees[name]
        slots = {node: len(links) + place for place, node in enumerate(tree)}
        links += [numbers[parent, node] for node, parent in tree.items()]
        for node, parent in tree.items():
            if parent != group.source:
                below.append(slots[node])
                above.append(slots[parent])
        for node, utility in group.receivers.items():
            assert isinstance(utility, Log | Alpha) and utility.max_rate == math.inf
            by_alpha[getattr(utility, "alpha", 1)].append((slots[node], utility.weight))
            receivers.append(slots[node])

    rate = cp.Variable(len(links), nonneg=True)
    use = scipy.sparse.csr_array(
        (np.ones(len(links)), (links, range(len(links)))), shape=(len(numbers), len(links))
    )
    welfare = 0
    for alpha, members in by_alpha.items():
        slots, weights = map(np.array, zip(*members, strict=True))
        each = cp.log(rate[slots]) if alpha == 1 else cp.power(rate[slots], 1 - alpha) / (1 - alpha)
        welfare += weights @ each
    rules = [rate[below] <= rate[above]]
    if market:
        capacity = np.array([link.capacity for link in scenario.links])
        limited = np.flatnonzero(capacity < math.inf)
        rules.append(use[limited] @ rate <= capacity[limited])
    else:
        welfare -= np.array([link.price for link in scenario.links]) @ use @ rate
    return cp.Problem(cp.Maximize(welfare), rules), rate[receivers]


def route_program(scenario: Scenario) -> tuple[cp.Problem, cp.Expression]:
    """A market of one-receiver `log` groups, on the plain matrix of links by routes."""
    limited = [link for link in scenario.links if link.capacity < math.inf]
    numbers = {link.ends: number for number, link in enumerate(limited)}
    uses = [
        (numbers[parent, node], route)
        for route, tree in enumerate(scenario.trees.values())
        for node, parent in tree.items()
        if (parent, node) in numbers
    ]
    shape = len(limited), len(scenario.trees)
    routes = scipy.sparse.csr_array((np.ones(len(uses)), tuple(np.array(uses).T)), shape=shape)
    rate = cp.Variable(shape[1])
    rules = [routes @ rate <= np.array([link.capacity for link in limited])]
    return cp.Problem(cp.Maximize(cp.sum(cp.log(rate))), rules), rate
