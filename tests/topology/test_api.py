import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from mcnode import Group, InputError, Log, load, solve
from mcnode.topology.api import from_networkx, generate, import_topology, to_networkx


def test_the_command_and_the_function_give_one_scenario(command):
    flags = ["--groups", 2, "--receivers", 3, "--unit", "Mbit/s", "--seed", 4, "--changes", 2]
    command("import", "topozoo/Abilene", *flags, "--layers", "500k,1.5", "--out", "net.toml")
    scenario = import_topology(
        "topozoo/Abilene",
        groups=2,
        receivers=3,
        unit="Mbit/s",
        seed=4,
        changes=2,
        layers=[0.5, 1.5],
    )
    assert load("net.toml") == scenario
    assert scenario.events
    assert scenario.links == import_topology("topozoo/Abilene", unit="Mbit/s").links


def test_notes_are_shown_collected_or_dropped(capsys):
    notes = []
    from_networkx(nx.path_graph(3), notes=notes.append)
    from_networkx(nx.path_graph(3), notes=None)
    assert capsys.readouterr() == ("", "")
    from_networkx(nx.path_graph(3))
    assert capsys.readouterr() == ("", "".join(f"- {note}\n" for note in notes))
    assert any("Utilities are made up" in note for note in notes)


def test_a_graph_keeps_its_nodes_and_takes_numpy_numbers():
    graph = nx.grid_2d_graph(2, 2)
    nx.set_node_attributes(graph, "router", "label")
    nx.set_edge_attributes(graph, np.int64(8), "capacity")
    nx.set_edge_attributes(graph, np.float32(0.5), "price")
    scenario = from_networkx(graph, sources=[(0, 0)], receivers=np.int64(3))
    assert scenario.groups["g1"].source == "(0, 0)"
    assert {(link.capacity, link.price) for link in scenario.links} == {(8, 0.5)}
    assert len(scenario.links) == 8


def test_your_own_groups_are_routed_by_length():
    graph = nx.Graph()
    graph.add_weighted_edges_from([("s", "a", 9), ("s", "j", 1), ("j", "a", 1)])
    nx.set_edge_attributes(graph, 1, "price")
    scenario = from_networkx(graph, groups={"tv": Group("s", {"a": Log(weight=6)})})
    assert list(to_networkx(scenario, group="tv").edges) == [("s", "j"), ("j", "a")]
    assert solve(scenario).groups["tv"].receivers["a"].rate == pytest.approx(3)


@pytest.mark.parametrize("capacities", [False, True])
@pytest.mark.parametrize("unit", [None, "Mbit/s"])
def test_a_scenario_comes_back_from_its_graph(unit, capacities):
    scenario = generate("random", 20, capacities=capacities, unit=unit)
    back = from_networkx(to_networkx(scenario), groups=scenario.groups)
    assert set(back.links) == set(scenario.links)
    assert (back.groups, back.unit) == (scenario.groups, unit)


@pytest.mark.parametrize(
    "wrong",
    [
        {"sources": 3},
        {"sources": [9]},
        {"receivers": 0},
        {"receivers": 2.5},
        {"groups": "two"},
        {"groups": {"tv": "0"}},
        {"groups": {"tv": Group("0", {"1": Log()})}, "sources": [0]},
        {"capacity": [1]},
        {"unit": "MB/s"},
        {"roles": ["cost=length"]},
        {"layers": 3},
        {"layers": ["1 Mbit/s"], "capacity": 5},
        {"changes": "often"},
        {"seed": None},
        {"notes": []},
    ],
    ids=str,
)
def test_a_wrong_option_is_an_input_error(wrong):
    with pytest.raises(InputError):
        from_networkx(nx.path_graph(3), **wrong)


@pytest.mark.parametrize(
    "call",
    [
        lambda: import_topology(nx.path_graph(3)),
        lambda: from_networkx("net.gml"),
        lambda: to_networkx("net.toml"),
        lambda: to_networkx(generate(), group="tv"),
        lambda: generate(8),
        lambda: generate(receivers="8"),
        lambda: generate(fan_out=2.5),
        lambda: generate(base_port="7000"),
        lambda: generate(capacities="no"),
    ],
)
def test_a_wrong_argument_is_an_input_error(call):
    with pytest.raises(InputError):
        call()


def test_networkx_is_loaded_only_when_needed():
    check = "import sys, mcnode.topology.api; sys.exit('networkx' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0
