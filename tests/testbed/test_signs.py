from dataclasses import replace
from random import Random

import pytest

from mcnode import (
    simulate,
    solve,
)
from tests.support import random_scenario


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
