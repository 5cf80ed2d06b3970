"""The paper's claims, on seeded random trees with every kind of utility."""

from collections import defaultdict

import pytest

from mcnode import Group, Link, Scenario, load, simulate, solve
from mcnode.model.messages import Step
from mcnode.testbed import conductor
from mcnode.testbed.plan import Plan
from mcnode.wire import codec
from mcnode.wire.packets import DemandInterval, Reset, name_id
from tests.support import assert_optimal, assert_same_rates, random_scenario, rates

SIZES = {"sweep": 30, "bisection": 7}


def below(tree, top):
    nodes = {top}
    for node, parent in tree.items():
        if parent in nodes:
            nodes.add(node)
    return nodes


@pytest.mark.parametrize("method", SIZES)
@pytest.mark.parametrize("seed", range(40))
def test_both_methods_agree_with_the_central_solver(method, seed):
    scenario = random_scenario(seed, SIZES[method])
    result, exact = simulate(scenario, method=method), solve(scenario, tolerance=1e-12)
    assert_optimal(scenario, result)
    assert_optimal(scenario, exact, 1e-9)
    assert_same_rates(result, scenario)
    for node, receiver in result.groups["g"].receivers.items():
        low, high = receiver.interval
        assert low <= rates(exact)["g", node] <= high <= low * (1 + 1e-5)


def demand_at(scenario, node, price):
    """The optimal rate into a node when its subtree alone is charged `price`."""
    nodes = below(scenario.trees["g"], node)
    links = [Link("top", node, price=price), *(k for k in scenario.links if k.parent in nodes)]
    receivers = {n: u for n, u in scenario.groups["g"].receivers.items() if n in nodes}
    result = solve(Scenario(links, {"g": Group("top", receivers)}), tolerance=1e-12)
    return result.groups["g"].tree[node].rate


@pytest.mark.parametrize("method", SIZES)
@pytest.mark.parametrize("seed", range(15))
def test_lemmas_1_and_2_intervals_on_the_wire_are_nested_and_hold_the_optimum(method, seed):
    scenario, seen = random_scenario(seed, 7), []
    conductor.simulate(scenario, Plan(method=method, tolerance=1e-4, tap=seen.append))
    names = {name_id(node): node for node in scenario.tree_nodes()}
    questions, answers = {}, defaultdict(list)
    for header, body in (codec.decode(each.data) for each in seen):
        if isinstance(body, Reset):
            questions[names[header.recipient], header.number] = body.question
        elif isinstance(body, DemandInterval):
            answers[names[header.sender], header.number].append(body.answer)
    assert answers
    busiest = sorted(answers, key=lambda key: -len(answers[key]))
    for node, number in busiest:
        lows, highs = zip(*(answer[:2] for answer in answers[node, number]), strict=True)
        assert list(lows) == sorted(lows) and list(highs) == sorted(highs, reverse=True)
    for node, number in busiest[:25]:
        question, last = questions[node, number], answers[node, number][-1]
        if question.price > 0 and question.step is not Step.SHARE:
            optimum = demand_at(scenario, node, question.price)
            assert last.low * (1 - 1e-9) <= optimum <= last.high * (1 + 1e-9)


@pytest.mark.parametrize("method", ["central", *SIZES])
@pytest.mark.parametrize("seed", range(100, 125))
def test_properties_2_to_5(method, seed):
    scenario = random_scenario(seed, SIZES.get(method, 60))
    result = solve(scenario) if method == "central" else simulate(scenario, method=method)
    group, tree = result.groups["g"], scenario.trees["g"]
    price = {node: scenario.link(parent, node).price for node, parent in tree.items()}
    paid = {node: receiver.price for node, receiver in group.receivers.items()}
    shares = {child: payers for (_, child), payers in group.shares().items()}

    def total(table, nodes):
        return pytest.approx(sum(table.get(node, 0) for node in nodes), rel=1e-9, abs=0)

    for root in {link.splitting_root for link in group.tree.values()}:
        whole = below(tree, root)
        assert sum(paid.get(node, 0) for node in whole) == total(price, whole), "Property 2"
        top = [node for node in whole if group.tree[node].splitting_root == root]
        assert sum(paid.get(node, 0) for node in top) == total(price, top), "Property 3"
    for junction in tree:
        inside = below(tree, junction)
        owed = {node: sum(s for r, s in shares[node].items() if r in inside) for node in tree}
        owed |= {node: price[node] for node in inside}
        assert sum(paid.get(node, 0) for node in inside) == total(owed, tree), "Property 4"
    for node, payers in shares.items():
        assert price[node] == total(payers, payers), "Property 5.1"
        for payer in payers:
            assert group.receivers[payer].rate == pytest.approx(group.tree[node].rate, rel=1e-5)
    for node in paid:
        assert paid[node] == total({k: s.get(node, 0) for k, s in shares.items()}, tree), "5.2"


@pytest.mark.parametrize("method", ["central", *SIZES])
def test_nine_nodes_gives_the_splitting_trees_of_the_papers_example_1(method):
    scenario = load("example:nine-nodes")
    result = solve(scenario) if method == "central" else simulate(scenario, method=method)
    roots = {node: r.splitting_root for node, r in result.groups["video"].receivers.items()}
    assert roots == {"n2": "n1", "n4": "n4", "n5": "n3", "n7": "n7", "n8": "n6", "n9": "n6"}
