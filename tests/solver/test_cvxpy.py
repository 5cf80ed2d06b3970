"""The paper's claims, on seeded random trees with every kind of utility."""

from dataclasses import replace

import cvxpy as cp
import pytest

from mcnode import Alpha, Exp, Group, Log, Log1p, load, simulate
from tests.support import rates


def test_cvxpy_finds_the_same_rates():
    base = load("example:nine-nodes")
    utilities = {
        "n2": (Log(weight=9), lambda x: 9 * cp.log(x)),
        "n3": (Log(weight=2), lambda x: 2 * cp.log(x)),
        "n4": (Log1p(weight=8, scale=2), lambda x: 8 * cp.log1p(x / 2)),
        "n5": (Alpha(alpha=2, weight=20), lambda x: -20 * cp.inv_pos(x)),
        "n7": (Exp(weight=3, scale=2), lambda x: -3 * cp.exp(-x / 2)),
        "n8": (Alpha(alpha=0.5, weight=4), lambda x: 8 * cp.sqrt(x)),
        "n9": (Log(weight=9, max_rate=1.5), lambda x: 9 * cp.log(cp.minimum(x, 1.5))),
    }
    receivers = {node: ours for node, (ours, _) in utilities.items()}
    scenario = replace(base, groups={"g": Group("s", receivers)})
    tree = scenario.trees["g"]
    carried, taken = ({node: cp.Variable(nonneg=True) for node in n} for n in (tree, receivers))
    worth = sum(theirs(taken[node]) for node, (_, theirs) in utilities.items())
    cost = sum(scenario.link(parent, node).price * carried[node] for node, parent in tree.items())
    limits = [carried[node] <= carried[parent] for node, parent in tree.items() if parent in tree]
    limits += [taken[node] <= carried[node] for node in taken]
    cp.Problem(cp.Maximize(worth - cost), limits).solve(cp.CLARABEL)
    expected = {("g", node): float(rate.value) for node, rate in taken.items()}
    assert rates(simulate(scenario)) == pytest.approx(expected, rel=5e-4, abs=1e-5)
