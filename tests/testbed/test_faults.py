"""A bad network and failing nodes, in virtual time. MCNODE_SEEDS=1000 runs the long campaign."""

import os
from random import Random

import pytest

from mcnode import Faults, Incident, load, simulate
from mcnode.topology.generate import generate
from tests.fleet import with_receivers
from tests.support import assert_optimal, assert_same_rates, random_scenario

NINE = load("example:nine-nodes")


@pytest.mark.parametrize("seed", range(int(os.environ.get("MCNODE_SEEDS", 60))))
def test_the_optimum_survives_loss_duplication_reordering_and_restarts(seed):
    random = Random(f"faults {seed}")
    method, size = ("bisection", 7) if seed % 4 == 0 else ("sweep", 30)
    scenario = random_scenario(seed, size)
    faults = Faults(
        loss=random.choice([0.3, random.uniform(0, 0.3)]),
        duplicate=random.uniform(0, 0.1),
        reorder=random.uniform(0, 0.5),
        delay_ms=random.choice([0, 5, 50]),
        jitter_ms=random.uniform(0, 10),
    )
    incidents, nodes = [], sorted(scenario.tree_nodes())
    for _ in range(random.randint(1, 4)):
        node, at = random.choice(nodes), 10 ** random.uniform(-3, 1.3)
        down, up = random.choice([("kill", "restart"), ("partition", "heal"), (None, "restart")])
        incidents += [Incident(down, node, at)] if down else []
        incidents.append(Incident(up, node, at + 10 ** random.uniform(-2, 1.8) * bool(down)))
    result = simulate(scenario, method=method, faults=faults, incidents=incidents, seed=seed)
    assert_optimal(scenario, result)
    assert_same_rates(result, scenario)


def test_a_seed_repeats_a_run_exactly():
    def outcome(seed):
        result = simulate(NINE, faults=Faults(loss=0.2, reorder=0.2), seed=seed).to_dict()
        del result["stats"]["seconds"]
        return result

    assert outcome(1) == outcome(1) != outcome(2)


@pytest.mark.parametrize("method", ["sweep", "bisection"])
@pytest.mark.parametrize("action", ["kill", "partition"])
def test_the_rest_get_their_optimum_without_a_silent_subtree(method, action):
    result = simulate(NINE, method=method, incidents=[Incident(action, "n6", 0.0005)])
    assert result.groups["video"].missing == ["n8", "n9"]
    assert_same_rates(result, with_receivers(NINE, n8=None, n9=None))


def test_a_deep_tree_with_long_delays_raises_no_storm():
    scenario = generate("comb", 100, seed=1)
    result = simulate(scenario, faults=Faults(delay_ms=100, jitter_ms=20))
    assert_same_rates(result, scenario)
    assert result.stats.datagrams <= 100 * result.stats.tree_links
    assert result.stats.declared_dead == 0


def test_sweep_needs_few_datagrams_per_link():
    stats = simulate(generate("balanced", 64, seed=1)).stats
    assert stats.datagrams <= 10 * stats.tree_links


@pytest.mark.parametrize(("shape", "receivers"), [("comb", 1200), ("star", 1200)])
def test_neither_depth_nor_width_meets_a_limit(shape, receivers):
    scenario = generate(shape, receivers, seed=1)
    assert_same_rates(simulate(scenario), scenario)
