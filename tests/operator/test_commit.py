import contextlib
from dataclasses import replace
from random import Random

import pytest

from mcnode import (
    Faults,
    Group,
    Link,
    Log,
    Scenario,
    load,
)
from mcnode.model.config import Timers, node_configs
from mcnode.model.messages import Method
from mcnode.node import commands
from mcnode.operator.auction import Auction
from mcnode.operator.inquiry import mixed
from mcnode.operator.machine import Call, Operator, Pause
from mcnode.testbed.simulator import Simulator
from tests.stage import Stage
from tests.support import rates


def test_an_auctioneer_that_dies_after_one_commit_leaves_every_node_on_the_new_prices():
    scenario, random = load("example:two-users"), Random(0)
    configs = node_configs(
        scenario, lambda *_: (bytes(32),), method=Method.SWEEP, tolerance=1e-6, timers=Timers()
    )
    operator = Operator({name: c.operator_keys for name, c in configs.items()}, Timers(), random)
    overlay = Simulator(configs, Faults(), random, operator=operator)
    prices = {"s": {"j": 7.0}, "j": {"a": 8.0, "b": 9.0}}

    def procedure():
        trial = {"do": "trial", "auction": 5, "tolerance": 1e-6, "lease": 30}
        yield Call({node: trial | {"prices": own} for node, own in prices.items()}, 5)
        yield Call({"s": {"do": "commit", "auction": 5, "prices": prices["s"]}}, 5)

    overlay.release()
    operator.begin(procedure(), overlay.now)
    while overlay.now < 100:
        overlay.run(100)
    assert {node: overlay.nodes[node].status()["prices"] for node in prices} == prices


CROWDED = Scenario(
    [
        Link("s", "j", price=1, capacity=9),
        Link("j", "a", price=1),
        Link("j", "b", price=1, capacity=2),
    ],
    {"video": Group("s", {"a": Log(weight=2), "b": Log(weight=12)})},
)
OLD, NEW = ({"j": 1, "a": 1, "b": 1}, {"j": 2 / 9, "a": 0, "b": 6})
STEPS = [(request, count) for request in ("prepare", "commit") for count in range(5)]


def interfere(stage, monkeypatch, request, count, action):
    """Run a market, and act once `count` nodes have carried out that request. They go in turn."""
    done, carry_out = [], commands.carry_out

    def spy(message, context, *rest):
        if message.get("do") == request and context.config.name not in done:
            done.append(context.config.name)
        return carry_out(message, context, *rest)

    def in_turn(procedure):
        replies = None
        with contextlib.suppress(StopIteration):
            while True:
                step, replies = procedure.send(replies), {}
                if isinstance(step, Call) and any(
                    r["do"] == request for r in step.requests.values()
                ):
                    for position, (node, each) in enumerate([*step.requests.items(), (None, None)]):
                        if position == count:
                            action()
                            yield Pause(0.001)
                        replies |= yield replace(step, requests={node: each} if node else {})
                else:
                    replies = yield step

    monkeypatch.setattr(commands, "carry_out", spy)
    stage.wait(1)
    operator = stage.operator
    operator.begin(in_turn(Auction(stage.inquiry, 1e-6, 77).hold(print)), stage.now)
    stage.wait_for(lambda: operator.finished or stage.operator is not operator)
    stage.wait(40)
    return done


def outcome(stage):
    """Which prices are in force, after checking that it is all of them, and at every receiver."""
    result = stage.result()
    prices = {link.child: link.price for link in result.links}
    (whole,) = (each for each in (OLD, NEW) if prices == pytest.approx(each, rel=1e-4))
    assert result.converged and stage.rates() == pytest.approx(rates(result), rel=1e-5)
    assert whole is NEW or all(c.rate != pytest.approx(9, rel=1e-4) for c in stage.timeline())
    return whole


@pytest.mark.parametrize(("request_", "count"), STEPS)
@pytest.mark.parametrize("node", ["s", "j"])
def test_a_failed_write_at_any_step_leaves_all_prices_or_none(monkeypatch, node, request_, count):
    stage = Stage(CROWDED)
    done = interfere(
        stage, monkeypatch, request_, count, lambda: stage.overlay.full_disks.add(node)
    )
    expected = OLD if request_ == "prepare" and node not in done[:count] else NEW
    assert outcome(stage) is expected
    stage.suffer("restart", node)
    assert outcome(stage) is expected
    stage.overlay.full_disks.clear()
    stage.suffer("restart", node)
    assert outcome(stage) is expected


@pytest.mark.parametrize(("request_", "count"), STEPS)
@pytest.mark.parametrize("node", ["s", "j", "a", "b"])
def test_a_death_at_any_step_leaves_all_prices_or_none(monkeypatch, node, request_, count):
    stage = Stage(CROWDED)
    done = interfere(stage, monkeypatch, request_, count, lambda: stage.suffer("kill", node))
    stage.suffer("restart", node)
    assert outcome(stage) is (OLD if request_ == "prepare" and node not in done else NEW)


@pytest.mark.parametrize(("request_", "count"), STEPS)
@pytest.mark.parametrize("restarts", [False, True])
def test_the_operators_death_at_any_step_leaves_all_prices_or_none(
    monkeypatch, restarts, request_, count
):
    stage = Stage(CROWDED)
    interfere(stage, monkeypatch, request_, count, stage.new_operator)
    for node in ["s", "j", "a", "b"] * restarts:
        stage.suffer("restart", node)
    assert outcome(stage) is (NEW if request_ == "commit" and count else OLD)


def test_a_mixture_that_no_hello_can_mend_is_not_converged_until_the_next_market(monkeypatch):
    links = [Link("p", "a", price=1, capacity=2), Link("q", "b", price=1, capacity=2)]
    groups = {"one": Group("p", {"a": Log(weight=6)}), "two": Group("q", {"b": Log(weight=6)})}
    stage = Stage(Scenario(links, groups))
    assert interfere(stage, monkeypatch, "commit", 1, stage.new_operator) == ["a"]
    survey = stage.perform(stage.inquiry.await_result(5))
    assert not stage.inquiry.in_force(survey).converged and mixed(survey.replies) == ["q"]
    stage.perform(Auction(stage.inquiry, 1e-6, 78).hold(print))
    assert rates(stage.result()) == pytest.approx({("one", "a"): 2, ("two", "b"): 2}, rel=1e-5)
