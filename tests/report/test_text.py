import json

import pytest

from mcnode import Group, Link, Log, Log1p, Scenario, load, save, solve
from mcnode.report.units import Units
from mcnode.topology.generate import generate
from tests.support import invoke


def test_a_large_tree_is_summarised_unless_all_is_asked_for(tmp_path):
    save(generate("balanced", 512), tmp_path / "tree.toml")
    summary = invoke("solve", tmp_path / "tree.toml").stdout
    assert len(summary.splitlines()) < 20 and "Add --all for every node" in summary
    assert invoke("solve", tmp_path / "tree.toml", "--all").stdout.count("─ n") == 1023


def test_shares_in_json():
    result = json.loads(invoke("solve", "example:two-users", "--shares", "--json").stdout)
    top = result["groups"]["video"]["shares"][0]
    assert top == {"from": "s", "to": "j", "paid_by": pytest.approx({"a": 2, "b": 1})}


def test_a_name_cannot_steer_the_terminal(tmp_path):
    name = "\x1b[2J\nConverged"
    scenario = Scenario([Link("s", name, price=1)], {name: Group("s", {name: Log()})})
    save(scenario, tmp_path / "net.toml")
    text = invoke("solve", tmp_path / "net.toml", "--shares").stdout
    assert text.count(r"\x1b[2J\nConverged") == 6 and text.count("\nConverged") == 1


def test_a_share_that_is_only_rounding_shows_as_zero(tmp_path):
    links = [Link("s", "j", price=1e-12), Link("j", "a", price=1)]
    save(Scenario(links, {"g": Group("s", {"a": Log()})}), tmp_path / "net.toml")
    row = invoke("solve", tmp_path / "net.toml").stdout.splitlines()[4]
    assert row.split() == ["└─", "a", "1", "0", "1", "1", "j"]


@pytest.mark.parametrize("flag", ["--report", "--capture"])
def test_an_output_replaces_only_a_file_of_its_own_kind(tmp_path, flag):
    path = tmp_path / "net"
    save(generate("star", 2), path)
    before = path.read_bytes()
    assert "would replace" in invoke("simulate", path, flag, path, status=2).stderr
    assert path.read_bytes() == before
    for _ in range(2):
        invoke("simulate", path, flag, tmp_path / "output")


@pytest.mark.parametrize("name", ["net", "net.jsonl"])
def test_a_timeline_does_not_replace_the_scenario(tmp_path, name):
    save(generate("star", 2), path := tmp_path / name)
    before = path.read_bytes()
    assert "would replace" in invoke("simulate", path, "--timeline", path, status=2).stderr
    assert path.read_bytes() == before


def words(*arguments):
    return [" ".join(line.split()) for line in invoke(*arguments).stdout.splitlines()]


def test_a_unit_gives_rates_their_prefix_and_prices_a_unit_that_reads_well(tmp_path):
    links = [Link("s", "a", price=2e-10, capacity=1e11)]
    groups = {"g": Group("s", {"a": Log(weight=7.98)})}
    save(Scenario(links, groups, unit="bit/s"), tmp_path / "net.toml")
    lines = words("solve", tmp_path / "net.toml")
    assert 'Group "g", prices per Gbit/s' in lines and "└─ a 0.2 0 39.9 Gbit/s 0.2 a" in lines
    assert "s → a 0.2 39.9 Gbit/s 100 Gbit/s under" in lines
    save(Scenario(links, groups), tmp_path / "net.toml")
    assert "└─ a 2e-10 0 3.99e+10 2e-10 a" in words("solve", tmp_path / "net.toml")


@pytest.mark.parametrize(
    ("rate", "text"),
    [
        (0.25, "250 kbit/s"),
        (999.9999999, "1 Gbit/s"),
        (1e-6, "1 bit/s"),
        (1e-9, "0.001 bit/s"),
        (5e9, "5000 Tbit/s"),
        (0.0, "0"),
        (float("inf"), "inf"),
        (None, "?"),
    ],
)
def test_a_rate_takes_the_largest_unit_that_it_fills(rate, text):
    assert Units("Mbit/s").rate(rate) == text


def test_layers_show_with_their_payments():
    assert "├─ laptop 2 2 800 kbit/s 2.66976 0.5405 + 1.595" in words("solve", "example:layers")


def test_a_layered_market_names_the_links_that_hold_a_layer_back():
    lines = words("solve", "example:layers", "--market")
    assert "Bottlenecks: 1 of 4 links have no room for another layer" in lines
    assert 'router → phone 200 kbit/s 500 kbit/s no room for layer 2 of "video"' in lines
    assert "No choice within the capacities has a welfare above 21." in lines


def test_signs_name_only_splitting_trees_that_are_known():
    command = "simulate", "example:video", "--until", "signs"
    final = solve(load("example:video")).groups
    assert "│ └─ new-york 1.5 ? ? ? 7.96850394 to 8" in words(*command)
    for name, group in json.loads(invoke(*command, "--json").stdout)["groups"].items():
        for node, receiver in group["receivers"].items():
            assert receiver["splitting_root"] in (None, final[name].receivers[node].splitting_root)


def test_every_link_that_a_summary_counts_is_listed_or_owned_up_to():
    lines = words("solve", "example:video")
    assert "Load against capacity: 8 under, 2 over" in lines
    assert sum(" → " in line for line in lines) == 9
    assert "... and 1 more with no load; add --all to see them." in lines
    assert sum(" → " in line for line in words("solve", "example:video", "--all")) == 10


def test_links_that_all_lie_idle_are_not_called_more(tmp_path):
    group = Group("s", {"a": Log1p()})
    save(Scenario([Link("s", "a", price=9, capacity=1)], {"g": group}), tmp_path / "idle.toml")
    assert "None has a load; add --all to see them." in words("solve", tmp_path / "idle.toml")
