"""Captures of an overlay that keeps running while its prices and its members change."""

from random import Random

import pytest

from mcnode import Group, Link, Log, Scenario, solve
from mcnode.model.config import Timers, node_configs
from mcnode.model.messages import METHODS, Method
from mcnode.report import findings
from mcnode.testbed.faults import Faults
from mcnode.testbed.simulator import Simulator
from mcnode.wire.packets import Reset, name_id
from tests.capture.traffic import KEY, altered, analysis_of, around, broken, dearer, find
from tests.support import rates

TREE = {"j": "s", "k": "j", "a": "k", "b": "k", "c": "k", "d": "j"}
WEIGHTS = {"a": 7, "b": 6, "c": 5, "d": 4}


def scenario(tree=TREE, weights=WEIGHTS, **prices):
    links = [Link(parent, node, price=prices.get(node, 1.0)) for node, parent in tree.items()]
    return Scenario(links, {"g": Group("s", {n: Log(weight=w) for n, w in weights.items()})})


def change(*scenarios, method=Method.SWEEP):
    """The traffic of a minute on each scenario, and where the first split had long ended."""
    settings = {"method": method, "tolerance": 1e-3, "timers": Timers()}
    old, *later = (node_configs(each, lambda *_: (KEY,), **settings) for each in scenarios)
    traffic = []
    overlay = Simulator(old, Faults(delay_ms=1), Random(0), traffic.append)
    overlay.release()
    for minutes, new in enumerate([{}, *later], 1):
        for name, config in new.items():
            overlay.nodes[name].reconfigure(config, overlay.now)
            overlay.flush(name)
        while overlay.now < 60 * minutes:
            overlay.run(60 * minutes)
    return traffic, next(index for index, seen in enumerate(traffic) if seen.time > 30)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
@pytest.mark.parametrize(
    "after",
    [
        scenario(a=1.2),
        scenario(j=3.0),
        scenario(weights=WEIGHTS | {"b": 9}),
        scenario(weights={"b": 6, "c": 5, "d": 4}),
        scenario(tree=TREE | {"a": "j"}),
        scenario(weights=WEIGHTS | {"k": 3}),
    ],
    ids=["leaf price", "top price", "utility", "leave", "move", "join"],
)
def test_a_capture_ends_on_the_changed_optimum(after, method):
    traffic, quiet = change(scenario(), after, method=method)
    analysis = analysis_of(traffic)
    assert analysis.result.converged
    assert rates(analysis.result) == pytest.approx(rates(solve(after)), rel=2e-3)
    for capture in (traffic, traffic[quiet:], *(around(traffic[quiet:], n) for n in "jka")):
        assert not analysis_of(capture).violations


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_a_neighbour_that_a_reload_brings_back_is_no_restart(method):
    after = scenario(weights=WEIGHTS | {"b": 9})
    traffic, _ = change(
        scenario(), scenario(tree=TREE | {"a": "j"}), scenario(), after, method=method
    )
    analysis = analysis_of(traffic)
    assert analysis.result.converged and not analysis.violations
    assert rates(analysis.result) == pytest.approx(rates(solve(after)), rel=2e-3)


def test_a_capture_begun_on_a_running_host_still_checks_its_shares():
    traffic, quiet = change(scenario(), scenario(a=0.2))
    traffic = around(traffic[quiet:], "k")
    index = find(traffic, lambda h, b: isinstance(b, Reset) and h.recipient == name_id("a"))[-1]
    assert broken(altered(traffic, index, dearer), index) == {"shares"}


def test_a_capture_begun_late_gives_the_rates_that_were_split_again_and_says_so():
    before, after = scenario(d=9.0), scenario(d=9.0, a=0.2)
    traffic, quiet = change(before, after)
    analysis = analysis_of(traffic[quiet:])
    known = {key: rate for key, rate in rates(analysis.result).items() if rate is not None}
    expected = {key: rate for key, rate in rates(solve(after)).items() if key != ("g", "d")}
    assert known == pytest.approx(expected, rel=2e-3)
    assert any("No Reset was seen on" in line for line in findings.caveats(analysis))


def test_a_capture_of_a_quiet_overlay_says_when_to_start_one():
    traffic, quiet = change(scenario(), scenario())
    analysis = analysis_of(traffic[quiet:])
    assert analysis.result.groups["g"].tree.keys() == TREE.keys()
    assert "before the prices change" in next(findings.progress(analysis))
