import json
import math
import statistics

import pytest

from mcnode import (
    Alpha,
    Custom,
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
from tests.market.markets import assert_each_link_cleared, cheap_tree, line, wild_network
from tests.support import SHARED, assert_cleared, invoke, needs_shared, random_network, rates

pytestmark = pytest.mark.filterwarnings("ignore:no price could be found")

VIDEO = load("example:video")


def test_100_networks_at_every_scale_clear_in_few_rounds():
    rounds = []
    for seed in range(100):
        scenario = random_network(seed)
        result = solve(scenario, market=True)
        assert result.converged, f"seed {seed}"
        assert_each_link_cleared(scenario, result)
        rounds.append(result.stats.rounds)
    assert statistics.median(rounds) <= 20 and max(rounds) <= 45


@pytest.mark.parametrize("seed", range(8))
def test_an_overlay_clears_a_market_from_packets_alone(seed):
    scenario = random_network(seed, most_groups=4, most_nodes=10)
    result = simulate(scenario, market=True, faults=Faults(loss=0.1 * (seed % 2)), seed=seed)
    assert_each_link_cleared(scenario, result)
    assert result.stats.rounds <= 2 * solve(scenario, market=True).stats.rounds


@pytest.mark.parametrize("seed", range(8))
def test_bisection_clears_a_market_without_sensitivities(seed):
    scenario = random_network(seed, most_groups=2, most_nodes=5)
    assert_each_link_cleared(scenario, simulate(scenario, market=True, method="bisection"))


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


@pytest.mark.parametrize("run", [solve, simulate])
@pytest.mark.parametrize(
    ("utility", "capacity", "price", "named"),
    [
        (Exp(), 700, math.exp(-700), False),
        (Exp(), 720, 2.0**-1022, True),
        (Exp(max_rate=900), 1000, 0, False),
        (Exp(max_rate=900), 800, 2.0**-1022, True),
    ],
)
def test_only_a_price_that_float64_cannot_hold_is_excused(run, utility, capacity, price, named):
    links = [Link("s", "j", capacity=2000), Link("j", "a", capacity=capacity)]
    result = run(Scenario(links, {"g": Group("s", {"a": utility})}), market=True)
    assert result.converged
    assert [link.price for link in result.links] == pytest.approx([0, price], rel=1e-3, abs=0)
    assert list(result.unfilled) == [("j", "a")] * named


@pytest.mark.parametrize(("run", "count"), [(solve, 60), (simulate, 6)])
def test_a_link_whose_users_pay_next_to_nothing_is_filled(run, count):
    for seed in range(count):
        assert_each_link_cleared(cheap_tree(seed), run(cheap_tree(seed), market=True))


def test_weights_decades_apart_saturation_and_ties_all_clear():
    for seed in range(40):
        assert_each_link_cleared(wild_network(seed), solve(wild_network(seed), market=True))


@pytest.mark.parametrize("run", [solve, simulate])
def test_the_unit_hardly_changes_the_rounds(run):
    results = {unit: run(line(20, unit), market=True) for unit in (1e-3, 1, 1e9, 1e11)}
    for unit, result in results.items():
        assert rates(result)["long", "n3"] == pytest.approx(unit / (1 + 3 ** (1 / 20)), rel=1e-5)
    rounds = [result.stats.rounds for result in results.values()]
    assert max(rounds) - min(rounds) <= 3


def test_a_custom_utility_clears_as_the_built_in_one_does():
    def scenario(utility):
        links = [Link("s", "j", capacity=5), Link("j", "a", capacity=4), Link("j", "b")]
        return Scenario(links, {"g": Group("s", {"a": utility}), "h": Group("s", {"b": Log()})})

    custom = solve(scenario(Custom(lambda rate: 3 / rate**2)), market=True)
    built_in = solve(scenario(Alpha(alpha=2, weight=3)), market=True)
    assert custom.converged and rates(custom) == pytest.approx(rates(built_in), rel=1e-5)


@needs_shared
@pytest.mark.parametrize("run", [solve, simulate])
def test_the_reference_markets_have_their_expected_rates(run):
    for path in sorted((SHARED / "markets").glob("*.expected.json")):
        scenario = load(path.with_name(path.name.replace(".expected", "")))
        groups = json.loads(path.read_text())["rates"]
        expected = {(name, node): rate for name in groups for node, rate in groups[name].items()}
        assert rates(run(scenario, market=True)) == pytest.approx(expected, rel=1e-5), path.name
