import shlex
from collections import Counter

import pytest

from mcnode import load, solve
from mcnode.topology.generate import SHAPES, generate
from tests.support import assert_cleared, assert_optimal


def depths(scenario):
    """Of the receivers, in links from the source."""
    depth = {"n0": 0}
    for child, parent in scenario.trees["g"].items():
        depth[child] = depth[parent] + 1
    return [depth[name] for name in scenario.groups["g"].receivers]


def widest(scenario):
    return max(Counter(link.parent for link in scenario.links).values())


@pytest.mark.parametrize("receivers", [1, 2, 37])
@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_has_its_receivers_as_leaves_and_solves(shape, receivers):
    scenario = generate(shape, receivers, fan_out=3, utilities="mixed", capacities=True)
    leaves = scenario.tree_nodes() - {link.parent for link in scenario.links}
    assert leaves == scenario.groups["g"].receivers.keys()
    assert len(leaves) == receivers
    assert_optimal(scenario, solve(scenario))
    assert_cleared(scenario, solve(scenario, market=True))


def test_each_shape_is_what_its_name_says():
    assert depths(generate("balanced", 27, fan_out=3)) == [4] * 27
    assert depths(generate("star", 27)) == [2] * 27
    assert depths(generate("comb", 5)) == [2, 3, 4, 5, 5]
    ragged = generate("random", 200, fan_out=4)
    assert widest(ragged) == 4
    assert len(set(depths(ragged))) > 3


def test_a_comb_can_be_deeper_than_the_recursion_limit():
    assert max(depths(generate("comb", 3000))) == 3000


def test_a_seed_gives_the_same_tree_in_every_release():
    scenario = generate("balanced", 3)
    assert [link.price for link in scenario.links] == [0.297, 2.428, 0.6862, 0.2688, 0.227]
    assert scenario != generate("balanced", 3, seed=1)


def test_an_option_changes_only_what_it_is_about():
    plain, limited = generate("random", 20), generate("random", 20, capacities=True)
    assert [(k.ends, k.price) for k in plain.links] == [(k.ends, k.price) for k in limited.links]
    assert plain.groups == limited.groups


def test_the_header_is_a_command_that_makes_the_file_again(command):
    text = command("generate", "--shape", "RANDOM", "--capacities", "--seed", 5).stdout
    header = text.splitlines()[0].removeprefix("# Made by: mcnode ")
    assert command(*shlex.split(header)).stdout == text


def test_a_base_port_gives_every_node_its_own_address(command):
    command("generate", "--receivers", 2, "--base-port", 7000, "--out", "tree.json")
    addresses = [host.address for host in load("tree.json").hosts.values()]
    assert addresses == [f"127.0.0.1:{port}" for port in range(7000, 7004)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--receivers", 0], "from 1 to"),
        (["--receivers", 10**9], "from 1 to"),
        (["--fan-out", 1], "2 or more"),
        (["--base-port", 65530], "do not fit the ports"),
    ],
)
def test_an_option_out_of_range_exits_2(command, arguments, cause):
    assert cause in command("generate", *arguments, status=2).stderr
