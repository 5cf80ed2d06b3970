"""The reference cases, judged by a checker that shares no code with mcnode."""

import json
import subprocess
import sys

import pytest

from mcnode import load
from tests.support import SHARED, invoke, needs_shared, rates

pytestmark = needs_shared

CASES = sorted(path.stem for path in SHARED.glob("cases/*.toml"))
FIXED = [name for name in CASES if not name.startswith("market-")]
SMALL = [
    name
    for name in FIXED
    if sum(len(g.receivers) for g in load(SHARED / "cases" / f"{name}.toml").groups.values()) <= 8
]


def run(command, name, *options):
    path, market = SHARED / "cases" / f"{name}.toml", ["--market"] * name.startswith("market-")
    text = invoke(command, path, "--json", *market, *options).stdout
    checker = [sys.executable, SHARED / "tools" / "check_result.py", path, "-", *market]
    verdict = subprocess.run(checker, input=text, capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stdout
    result, expected = json.loads(text), json.loads(path.with_suffix(".expected.json").read_text())
    wanted = {(g, n): rate for g, group in expected["rates"].items() for n, rate in group.items()}
    assert rates(result) == pytest.approx(wanted, rel=1e-4 if market else 1e-5, abs=0)
    assert result["stats"]["rounds"] <= 45
    return result["stats"]


@pytest.mark.parametrize("command", ["solve", "simulate", "testbed"])
@pytest.mark.parametrize("name", CASES)
def test_every_case(command, name):
    stats = run(command, name)
    if name == "binary-64":
        assert stats["datagrams"] <= 14 * stats["tree_links"]


@pytest.mark.parametrize("name", SMALL)
def test_bisection(name):
    run("testbed", name, "--method", "bisection")


@pytest.mark.parametrize("name", ["binary-64", "star-200"])
def test_a_bad_network(name):
    stats = run("testbed", name, "--loss", 0.2, "--duplicate", 0.1, "--reorder", 0.2)
    assert stats["retransmissions"] > 0


def test_a_lossy_market():
    run("simulate", "market-geant", "--loss", 0.1)


def test_long_delays():
    stats = run("simulate", "comb-100", "--delay", 100, "--jitter", 20)
    assert stats["datagrams"] <= 100 * stats["tree_links"] and stats["declared_dead"] == 0
