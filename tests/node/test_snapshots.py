"""An overlay amid changes and deaths, in virtual time."""

from dataclasses import replace
from itertools import cycle

import pytest

from mcnode import DemandEvent, Faults, Incident, Link, Log, Log1p, load, simulate, solve
from mcnode.node.events import Forwarding
from mcnode.topology.generate import generate
from mcnode.wire import codec
from mcnode.wire.packets import Hello, Reset, Working, name_id
from tests.fleet import repriced, with_receivers
from tests.stage import Stage
from tests.support import assert_optimal, assert_same_rates, rates

TWO = load("example:two-users")


def in_force(stage, scenario):
    expected = rates(solve(scenario))
    return {key: stage.rates().get(key) for key in expected} == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("method", ["sweep", "bisection"])
@pytest.mark.parametrize("what", ["utility", "presence", "price", "children", "restart"])
def test_a_subtree_that_never_stops_changing_cannot_starve_the_others(method, what):
    stage = Stage(TWO, method=method, delay_ms=20)
    stage.wait(10)
    flips = cycle([True, False])

    def disturb(flip):
        if what in ("utility", "presence"):
            stage.demand(
                "a", Log(weight=5) if flip else Log(weight=7) if what == "utility" else None
            )
        elif what == "price":
            config = stage.configs["j"]
            stage.reconfigure(replace(config, prices={**config.prices, "a": 1 + flip}))
        elif what == "children":
            stage.set_children("j", *(["b"] if flip else ["a", "b"]))
        else:
            stage.suffer("restart", "a")

    for step in range(400):
        disturb(next(flips))
        if step == 100:
            stage.demand("b", Log(weight=400))
        stage.wait(0.07)
    # Whatever a wants, b now pays for the shared link alone.
    assert stage.rates()["video", "b"] == pytest.approx(100)


def test_a_link_carries_one_notice_for_each_epoch():
    stage = Stage(TWO, delay_ms=20)
    for weight in range(1, 500):
        stage.demand("a", Log(weight=weight))
        stage.wait(0.01)
    sent = [(header.sender, body) for _, header, body in stage.wire]
    epochs = {body.epoch for _, body in sent if isinstance(body, Reset)}
    notices = [
        b for who, b in sent if who == name_id("a") and isinstance(b, Hello) and b.wants_reply
    ]
    assert 10 < len(epochs) < 40 and len(notices) <= len(epochs) + 1


def test_the_lag_stays_within_three_cold_splits():
    faults, tree = Faults(delay_ms=20), generate("balanced", 16, fan_out=4)
    live = generate("balanced", 16, fan_out=4, changes=50, duration=3)
    result = simulate(live, faults=faults)
    assert_same_rates(result, live)
    assert result.lag["changes"] > 100
    assert result.lag["longest"] <= 3 * simulate(tree, faults=faults).stats.virtual_seconds


def test_a_dead_receiver_holds_a_change_up_for_seconds_and_comes_back_with_its_next_word():
    stage = Stage(TWO, delay_ms=20)
    stage.wait(1)
    stage.suffer("partition", "a")
    stage.demand("b", Log(weight=8))
    stage.wait(3.5)
    assert in_force(stage, with_receivers(TWO, a=None, b=Log(weight=8)))
    assert stage.status("j")["links"]["a"]["state"] == "late"
    assert stage.rates()["video", "a"] == pytest.approx(2)
    assert not stage.result(wait=0).converged
    stage.suffer("heal", "a")
    assert_same_rates(stage.result(), with_receivers(TWO, b=Log(weight=8)))
    assert not stage.status("a")["stale"]


def test_a_dead_receiver_that_holds_nothing_up_disturbs_nothing_until_it_is_missing():
    stage = Stage(TWO, delay_ms=20)
    stage.wait(1)
    stage.suffer("kill", "a")
    stage.wait(28)
    assert len(stage.timeline("b")) == 1
    stage.wait(3)
    assert in_force(stage, with_receivers(TWO, a=None))


def test_a_junction_that_dies_at_work_is_found_by_its_missed_keep_alive():
    scenario = with_receivers(replace(TWO, links=[*TWO.links, Link("s", "c", price=1)]), c=Log())
    stage = Stage(scenario, delay_ms=100)
    stage.wait_for(lambda: any(isinstance(body, Working) for _, _, body in stage.wire), most=5)
    stage.suffer("kill", "j")
    stage.demand("c", Log(weight=5))
    stage.wait(15)
    assert stage.rates()["video", "c"] == 5


@pytest.mark.parametrize("seed", range(3))
def test_a_very_lossy_tree_still_gets_its_exact_answer(seed):
    scenario = generate("balanced", 64, fan_out=4, seed=seed)
    result = simulate(scenario, faults=Faults(loss=0.4, delay_ms=5), hold=120, seed=seed)
    assert_same_rates(result, scenario)


def test_a_rate_stays_stale_while_only_small_datagrams_pass(monkeypatch):
    stage = Stage(TWO)
    stage.wait(1)
    real = stage.nodes["j"].receive
    monkeypatch.setattr(stage.nodes["j"], "receive", lambda d, *r: len(d) > 500 or real(d, *r))
    stage.demand("a", Log(weight=60))
    stage.wait_for(lambda: stage.status("a")["stale"])
    for _ in range(200):
        stage.wait(1)
        assert stage.status("a")["stale"]
    monkeypatch.undo()
    stage.wait_for(lambda: not stage.status("a")["stale"])
    assert stage.rates()["video", "a"] == pytest.approx(15)


def test_a_child_is_faulty_only_after_more_resets_than_loss_would_swallow(monkeypatch):
    stage, lost = Stage(TWO), []
    stage.wait(1)
    real = stage.nodes["j"].receive

    def receive(data, *rest):
        return lost.append(data) if isinstance(codec.decode(data)[1], Reset) else real(data, *rest)

    monkeypatch.setattr(stage.nodes["j"], "receive", receive)
    stage.demand("a", Log(weight=60))
    stage.wait_for(lambda: stage.status("s")["links"]["j"]["state"] == "faulty")
    assert 20 <= len(lost) <= 30


def test_a_child_that_needed_probes_gets_longer_until_it_has_needed_none_for_a_while():
    def until_late():
        stage.suffer("partition", "b")
        began = stage.now
        stage.demand("a", Log(weight=stage.now))
        stage.wait_for(lambda: stage.status("j")["links"]["b"]["state"] == "late")
        stage.suffer("heal", "b")
        return stage.now - began

    stage = Stage(TWO)
    stage.wait(1)
    stage.suffer("partition", "b")
    stage.demand("b", Log(weight=9))
    stage.reconfigure(replace(stage.configs["j"], prices={"a": 1.0, "b": 0.5}))
    stage.wait(1.7)
    stage.suffer("heal", "b")
    stage.wait(3)
    assert until_late() > 4
    stage.wait(130)
    assert until_late() < 2.5


@pytest.mark.parametrize("method", ["sweep", "bisection"])
def test_nobody_who_has_left_is_charged_even_where_nobody_buys(method):
    base = with_receivers(repriced(TWO, "s", "j", 50), a=Log1p(), b=Log1p())
    for leaver in "ab":
        scenario = replace(base, events=[DemandEvent(1, "video", leaver, None)])
        result = simulate(scenario, method=method)
        assert result.groups["video"].left == [leaver]
        assert_optimal(with_receivers(base, **{leaver: None}), result)


def test_an_early_try_that_misses_at_a_cap_is_never_put_in_force():
    scenario = with_receivers(TWO, a=Log(weight=60, max_rate=1.70001))
    timeline = simulate(scenario).timeline
    assert [change.rate for change in timeline] == pytest.approx([1.70001] * 2, rel=1e-6)


def test_a_junction_tells_its_relay_each_childs_layers_and_keeps_a_late_ones():
    scenario = load("example:layers")
    (source, tree), stage = (
        (scenario.groups["video"].source, scenario.trees["video"]),
        Stage(scenario),
    )
    stage.wait(1)
    links = solve(scenario).groups["video"].tree
    leaf, other = list(scenario.groups["video"].receivers)[:2]
    expected = {node: link.layers for node, link in links.items() if link.parent == tree[leaf]}
    assert stage.nodes[tree[leaf]].forwardings() == [Forwarding("video", 0, expected)]
    assert stage.nodes[leaf].forwardings() == [Forwarding("video", links[leaf].layers, {})]
    assert stage.nodes[source].forwardings()
    stage.suffer("kill", leaf)
    stage.demand(other, None)
    stage.wait(10)
    assert stage.nodes[tree[leaf]].forwardings()[0].children[leaf] == expected[leaf]
    stage.wait(30)
    assert leaf not in stage.nodes[tree[leaf]].forwardings()[0].children


def test_a_restarted_node_keeps_the_demand_that_an_event_gave_it():
    scenario = replace(TWO, events=[DemandEvent(1, "video", "a", Log(weight=60))])
    incidents = [Incident("kill", "a", 0.5), Incident("restart", "a", 2)]
    result = simulate(scenario, incidents=incidents)
    assert_same_rates(result, scenario)
    assert result.lags == [None]
