import json

import pytest

from mcnode import Group, Link, Log, Scenario, save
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
