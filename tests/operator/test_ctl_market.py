import signal

import pytest

from mcnode import Group, Link, Log, Scenario
from tests.fleet import on_loopback
from tests.support import assert_cleared, assert_same_rates, rates

NODES = ["s", "j", "a", "b"]


def network(capacity=9.0):
    links = [
        Link("s", "j", price=1, capacity=capacity),
        Link("j", "a", price=1),
        Link("j", "b", price=1, capacity=2),
    ]
    groups = {
        "video": Group("s", {"a": Log(weight=2), "b": Log(weight=3)}),
        "files": Group("s", {"a": Log(weight=1)}),
    }
    return on_loopback(Scenario(links, groups))


def test_the_prices_of_a_market_stay_in_force_across_restarts(fleet):
    scenario = network()
    fleet.deploy(scenario)
    fleet.start(*NODES)
    result = fleet.ctl_json("market")
    assert_cleared(scenario, result)
    for node in ("s", "j"):
        fleet.daemons[node].stop(signal.SIGKILL)
    fleet.start("s", "j")
    assert rates(fleet.result()) == pytest.approx(rates(result), rel=1e-5)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGHUP, signal.SIGKILL])
def test_an_interrupted_auction_brings_the_earlier_prices_back(fleet, number):
    scenario = network()
    fleet.deploy(scenario, "--method", "bisection")
    fleet.start(*NODES)
    before = fleet.result()
    arguments = "market", "--tolerance", 1e-9, "--patience", 0.8
    auction = fleet.spawn("ctl", fleet.out / "operator.toml", *arguments)
    auction.expect_line(lambda line: line.startswith("round 1:"))
    assert auction.stop(number) == (-number if number == signal.SIGKILL else 3)
    assert ("is not in force" in "".join(auction.lines)) == (number != signal.SIGKILL)
    after = fleet.result()
    assert_same_rates(after, scenario)
    assert [link["price"] for link in after["links"]] == [k["price"] for k in before["links"]]
    assert sum('"event": "rate"' in line for line in fleet.daemons["b"].lines) == 1


def test_a_killed_auction_shows_until_its_lease_ends(fleet):
    fleet.deploy(network(), "--method", "bisection")
    fleet.start(*NODES)
    arguments = "market", "--tolerance", 1e-9, "--patience", 60
    auction = fleet.spawn("ctl", fleet.out / "operator.toml", *arguments)
    auction.expect_line(lambda line: line.startswith("round 1:"))
    auction.stop(signal.SIGKILL)
    assert "these are trial prices" in fleet.ctl("result", status=3).stderr
    error = fleet.ctl("market", status=1).stderr
    assert "an auction is running" in error and "prices are back" not in error


def test_unbounded_demand_is_refused_by_name(fleet):
    scenario = network(capacity=float("inf"))
    fleet.deploy(scenario)
    fleet.start(*NODES)
    assert 'the demand of "a" is unbounded' in fleet.ctl("market", status=2).stderr
    assert_same_rates(fleet.result(), scenario)


def test_an_auction_names_the_node_that_it_lacks(fleet):
    fleet.deploy(network())
    fleet.start("s", "a", "b")
    assert '"j" did not answer' in fleet.ctl("market", "--patience", 1, status=1).stderr
