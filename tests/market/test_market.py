import math
import statistics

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
from tests.support import assert_cleared, invoke, random_network, rates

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
    [({"a": Exp()}, math.inf, 0, True), ({}, math.inf, 0, True), ({"a": Exp()}, 20, 0, False)],
)
def test_a_link_that_no_price_fills_is_named(tmp_path, others, cap, status, warned):
    links = [Link("s", "a", capacity=1), Link("s", "b", capacity=1000)]
    save(
        Scenario(links, {"g": Group("s", {**others, "b": Exp(max_rate=cap)})}), tmp_path / "n.toml"
    )
    done = invoke("solve", tmp_path / "n.toml", "--market", status=status)
    assert ('no price could be found that fills "s → b"' in done.stderr) == warned
