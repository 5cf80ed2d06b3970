import json
import math
import statistics
from dataclasses import replace
from random import Random

import pytest

from mcnode import (
    Alpha,
    Exp,
    Faults,
    Group,
    InputError,
    Link,
    Log,
    Scenario,
    Table,
    load,
    run_testbed,
    save,
    simulate,
    solve,
)
from mcnode.model.config import Timers, node_configs
from mcnode.model.messages import Method
from mcnode.node.operator import Call, Operator
from mcnode.testbed.simulator import Simulator
from tests.support import assert_cleared, invoke, random_network, random_scenario, rates

VIDEO = load("example:video")


def test_100_networks_at_every_scale_clear_in_few_rounds():
    rounds = []
    for seed in range(100):
        scenario = random_network(seed)
        result = solve(scenario, market=True)
        assert result.converged, f"seed {seed}"
        assert_cleared(scenario, result)
        rounds.append(result.stats.rounds)
    assert statistics.median(rounds) <= 60


@pytest.mark.parametrize("seed", range(8))
def test_an_overlay_clears_a_market_from_packets_alone(seed):
    scenario = random_network(seed, most_groups=4, most_nodes=10)
    result = simulate(scenario, market=True, faults=Faults(loss=0.1 * (seed % 2)), seed=seed)
    assert_cleared(scenario, result)
    assert result.stats.rounds <= 2 * solve(scenario, market=True).stats.rounds


@pytest.mark.parametrize("seed", range(8))
def test_bisection_clears_a_market_without_sensitivities(seed):
    scenario = random_network(seed, most_groups=2, most_nodes=5)
    assert_cleared(scenario, simulate(scenario, market=True, method="bisection"))


def test_real_daemons_clear_a_market():
    assert_cleared(VIDEO, run_testbed(VIDEO, market=True))


@pytest.mark.parametrize("run", [solve, simulate])
def test_without_congestion_every_price_is_zero(run):
    links = [Link("s", "j", capacity=100), Link("j", "a", capacity=50), Link("j", "b", price=3)]
    receivers = {"a": Log(max_rate=8), "b": Table([(0, 2), (5, 1)])}
    result = run(Scenario(links, {"g": Group("s", receivers)}), market=True)
    assert result.converged and [link.price for link in result.links] == [0, 0, 0]
    assert rates(result) == {("g", "a"): 8, ("g", "b"): 5}


def test_unbounded_demand_is_refused_by_name():
    with pytest.raises(InputError, match='the demand of receiver "a" is unbounded'):
        solve(load("example:two-users"), market=True)


def test_a_demand_that_overflows_at_the_first_prices_is_not_unbounded():
    scenario = Scenario(
        [Link("s", "a", capacity=2.5)], {"g": Group("s", {"a": Alpha(alpha=0.001, weight=20)})}
    )
    assert rates(simulate(scenario, market=True)) == pytest.approx({("g", "a"): 2.5}, rel=1e-5)


@pytest.mark.parametrize(
    ("others", "cap", "status", "warned"),
    [({"a": Exp()}, math.inf, 0, True), ({}, math.inf, 3, True), ({"a": Exp()}, 20, 0, False)],
)
def test_a_link_that_no_price_fills_is_named(tmp_path, others, cap, status, warned):
    links = [Link("s", "a", capacity=1), Link("s", "b", capacity=1000)]
    save(
        Scenario(links, {"g": Group("s", {**others, "b": Exp(max_rate=cap)})}), tmp_path / "n.toml"
    )
    done = invoke("solve", tmp_path / "n.toml", "--market", status=status)
    assert ('no price could be found that fills "s → b"' in done.stderr) == warned


def test_the_comparison_on_one_bottleneck(tmp_path):
    links = [Link("s", "j", capacity=10), Link("j", "a"), Link("j", "b", capacity=2)]
    save(Scenario(links, {"g": Group("s", {"a": Log(), "b": Log()})}), tmp_path / "one.toml")
    done = invoke("solve", tmp_path / "one.toml", "--market", "--compare", "--json")
    expected = {"multirate": 10 * 2, "single_rate": 2 * 2, "unicast": 8 * 2}
    assert json.loads(done.stdout)["comparison"] == pytest.approx(
        {scheme: math.log(product) for scheme, product in expected.items()}, abs=1e-5
    )


@pytest.mark.parametrize(("method", "size"), [("sweep", 25), ("bisection", 8)])
def test_theorem_2_a_sign_is_never_wrong_and_comes_sooner(method, size):
    early = full = 0
    for seed in range(40):
        scenario, random = random_scenario(seed, size, capacities=True), Random(seed)
        loads = [link.load for link in solve(scenario, tolerance=1e-12).links]
        # Some capacities come close to their loads, where a careless bound would show.
        links = [
            replace(
                link, capacity=load * (1 + random.choice([-1, 1]) * 10 ** -random.uniform(1, 5))
            )
            if load and seed % 4 == 0
            else link
            for link, load in zip(scenario.links, loads, strict=True)
        ]
        scenario = replace(scenario, links=links)
        signs, whole = (
            simulate(scenario, method=method, until=goal) for goal in ("signs", "rates")
        )
        truth = [1 if load > k.capacity else -1 for k, load in zip(links, loads, strict=True)]
        assert signs.converged
        assert [k.excess_sign for k in signs.links] == [k.excess_sign for k in whole.links] == truth
        assert signs.stats.datagrams <= whole.stats.datagrams, f"seed {seed}"
        early, full = early + signs.stats.datagrams, full + whole.stats.datagrams
    assert early < 0.8 * full


def test_an_auctioneer_that_dies_after_one_commit_leaves_every_node_on_the_new_prices():
    scenario, random = load("example:two-users"), Random(0)
    configs = node_configs(
        scenario, lambda *_: (bytes(32),), method=Method.SWEEP, tolerance=1e-6, timers=Timers()
    )
    operator = Operator({name: c.operator_keys for name, c in configs.items()}, Timers(), random)
    overlay = Simulator(configs, Faults(), random, operator=operator)
    prices = {"s": {"j": 7.0}, "j": {"a": 8.0, "b": 9.0}}

    def procedure():
        trial = {"do": "trial", "auction": 5, "tolerance": 1e-6, "lease": 30}
        yield Call({node: trial | {"prices": own} for node, own in prices.items()}, 5)
        yield Call({"s": {"do": "commit", "auction": 5, "prices": prices["s"]}}, 5)

    overlay.release()
    operator.begin(procedure(), overlay.now)
    while overlay.now < 100:
        overlay.run(100)
    assert {node: overlay.nodes[node].status()["prices"] for node in prices} == prices
