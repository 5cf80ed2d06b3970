"""A result's warnings are the same in the commands, in Python and in the report."""

import html
import json

import pytest

import mcnode
from mcnode.files.scenario_file import read_scenario
from tests.support import invoke

MIXED = """
links = [{ from = "s", to = "j", capacity = "1 Gbit/s" }, { from = "j", to = "a", capacity = 50 }]
groups.g = { source = "s", receivers.a = { utility = "log" } }
"""
SATED = """
links = [{ from = "s", to = "a", capacity = 1000 }]
groups.g = { source = "s", receivers.a = { utility = "exp" } }
"""
PRICED = SATED.replace("capacity = 1000", "price = 0.1")
STEEP = PRICED.replace('"exp"', '"alpha", alpha = 1e6')
FLAT = STEEP.replace("1e6", "1e-5, max_rate = 2")
KILLED = {"incidents": [mcnode.Incident("kill", "s", 1)], "hold": 3}


@pytest.mark.parametrize(
    ("text", "command", "options", "words", "status"),
    [
        (MIXED, "simulate --market", {"market": True}, 'link from "j" to "a" is 50 with no', 0),
        (MIXED, "solve --market", {"market": True}, 'link from "j" to "a" is 50 with no', 0),
        (SATED, "solve --market", {"market": True}, 'fills "s → a"', 0),
        (SATED, "simulate --market", {"market": True}, 'fills "s → a"', 0),
        (STEEP, "simulate", {}, '"a" in group "g" has alpha 1e+06, but results hold only', 0),
        (FLAT, "solve", {}, "has alpha 1e-05, but results hold only from 0.0001 to 1000", 0),
        (PRICED, "simulate --kill s@1 --hold 3", KILLED, "its source is down", 3),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_each_shows_the_warning_once(tmp_path, text, command, options, words, status):
    (path := tmp_path / "net.toml").write_text(text)
    with pytest.warns(UserWarning) as issued:
        result = getattr(mcnode, command.split()[0])(read_scenario(path), **options)
    (warning,) = result.warnings
    assert words in warning
    assert [(str(each.message), each.filename) for each in issued] == [(warning, __file__)]
    done = invoke(*command.split(), path, "--json", "--report", tmp_path / "a.html", status=status)
    assert done.stderr.count("Warning") == done.stderr.count(f"Warning: {warning}\n") == 1
    assert json.loads(done.stdout)["warnings"] == [warning]
    assert html.escape(warning) in (tmp_path / "a.html").read_text()


def test_deploy_gives_a_scenario_s_warning_as_the_other_commands_do(tmp_path):
    nodes = 'nodes = { s = { address = "127.0.0.1:7447" }, a = { address = "127.0.0.1:7448" } }'
    (path := tmp_path / "net.toml").write_text(STEEP + nodes)
    done = invoke("deploy", path, "--out", tmp_path / "site")
    assert done.stderr == f"Warning: {read_scenario(path).warnings[0]}\n"
