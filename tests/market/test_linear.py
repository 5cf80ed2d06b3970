import subprocess
import sys
from random import Random

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mcnode import Group, Link, Log, Scenario, solve
from mcnode.market import linear
from tests.market.markets import assert_each_link_cleared, wild_network


@pytest.mark.parametrize("limit", ["_FEW", "_ALWAYS_DENSE"])
def test_the_ways_for_large_markets_clear_wild_ones_too(monkeypatch, limit):
    monkeypatch.setattr(linear, limit, 0)
    for seed in range(12):
        assert_each_link_cleared(wild_network(seed), solve(wild_network(seed), market=True))


def test_a_tree_with_6000_capacities_clears():
    random = Random(0)
    links = [Link(f"n{n // 4}", f"n{n}", capacity=random.uniform(5, 50)) for n in range(1, 6001)]
    receivers = {f"n{n}": Log(weight=random.uniform(1, 10)) for n in range(1501, 6001)}
    scenario = Scenario(links, {"g": Group("n0", receivers)})
    assert_each_link_cleared(scenario, solve(scenario, market=True))


def test_a_small_market_loads_no_scipy():
    program = (
        "import sys, mcnode; assert mcnode.solve(mcnode.load('example:video'), market=True).auction"
        "; sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_small_market_uses_one_thread_and_gives_the_others_back(monkeypatch):
    def threads():
        return min(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

    seen, factor = set(), linear.LinkSystem.factor
    monkeypatch.setattr(linear.LinkSystem, "factor", lambda *a: seen.add(threads()) or factor(*a))
    with threadpool_limits(2):
        before = threads()
        solve(wild_network(0), market=True)
        assert (seen, threads()) == ({1}, before)
