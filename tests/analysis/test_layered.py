"""Layered groups: a capture gives back layers and payments, and each rule names its frame."""

from dataclasses import replace

import numpy as np
import pytest

from mcnode import DemandEvent, Group, Layers, Link, Scenario
from mcnode.model.messages import Purchase, Step
from mcnode.wire import codec
from mcnode.wire.packets import DemandInterval, Reset, name_id
from tests.capture.traffic import (
    altered,
    analysis_of,
    analyzed,
    around,
    broken,
    find,
    pcap,
    record,
    udp_in_ip,
    written,
)

LINKS = [Link("s", "j", price=1), *(Link("j", node, price=1) for node in "abc")]
VALUES = {"j": [2, 2, 2], "a": [4, 12, 12], "b": [5, 5, 5], "c": [0, 0, 0]}
GROUP = Group("s", {node: Layers(values) for node, values in VALUES.items()}, layers=(1, 2, 4))
RESULT, TRAFFIC = record(Scenario(LINKS, {"g": GROUP}))


def last(node, kind, step, traffic=TRAFFIC):
    """The index of the last Reset with that step to a node, or of its answer."""
    resets = find(traffic, lambda h, b: isinstance(b, Reset) and h.recipient == name_id(node))
    index = [i for i in resets if codec.decode(traffic[i].data)[1].question.step is step][-1]
    asked = codec.decode_header(traffic[index].data)
    about = asked.number, {asked.sender, asked.recipient}
    return find(
        traffic, lambda h, b: isinstance(b, kind) and (h.number, {h.sender, h.recipient}) == about
    )[0]


def billing(*charges):
    return lambda h, b: (h, replace(b, question=b.question._replace(charges=charges)))


def answering(**changes):
    return lambda h, b: (h, replace(b, answer=b.answer._replace(**changes)))


def test_a_capture_gives_back_layers_and_payments(tmp_path):
    analysis = analyzed(written(tmp_path / "a", TRAFFIC), "--report", tmp_path / "a.html")
    assert analysis["groups"] == RESULT.to_dict()["groups"]
    receivers = analysis["groups"]["g"]["receivers"]
    assert {n: r["layers"] for n, r in receivers.items()} == {"j": 1, "a": 2, "b": 1, "c": 0}
    assert (analysis["method"], analysis["view"]) == ("layers", "whole")
    assert {link["price"] for link in analysis["links"]} == {1}
    assert "TAKE 2 of 3 layers" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(("host", "seen"), [("a", "a"), ("j", "jabc"), ("s", "j")])
def test_one_hosts_view_gives_its_receivers(host, seen):
    analysis = analysis_of(around(TRAFFIC, host))
    got, ran = analysis.result.groups["g"].receivers, RESULT.groups["g"].receivers
    assert analysis.result.converged and not analysis.violations
    assert {n: r.payments for n, r in got.items()} == {n: ran[n].payments for n in seen}
    assert analysis.view == ("whole" if host == "j" else "one_host")


@pytest.mark.parametrize(
    ("node", "kind", "step", "change", "rule"),
    [
        ("a", DemandInterval, Step.BID, answering(bids=np.array([4.0, 12, 11])), "layers"),
        ("a", DemandInterval, Step.BID, answering(bids=np.array([4.0, 5, 12])), "layers"),
        ("a", DemandInterval, Step.TAKE, answering(low=1.0, high=1.0), "layers"),
        ("b", DemandInterval, Step.TAKE, answering(payments=(1.0, 1.0)), "layers"),
        ("b", DemandInterval, Step.TAKE, answering(own=Purchase(1, 9), payments=(9,)), "shares"),
        ("j", DemandInterval, Step.TAKE, answering(own=Purchase(1, 0), payments=(0,)), "shares"),
        ("b", Reset, Step.TAKE, billing(0.5), "shares"),
        ("b", Reset, Step.TAKE, billing(2.0), "shares"),
        ("c", Reset, Step.TAKE, billing(1.0, 2.0, 4.0), "layers"),
    ],
    ids=[
        "worths fall",
        "billed beyond its worth",
        "other layers than given",
        "pays for more than given",
        "pays more than the bill",
        "the bill is not covered",
        "billed below the link's cost",
        "the bill is overpaid",
        "more layers than the parent",
    ],
)
def test_a_broken_rule_names_its_frame(node, kind, step, change, rule):
    index = last(node, kind, step)
    assert rule in broken(altered(TRAFFIC, index, change), index)


def test_a_bill_is_covered_exactly_although_some_children_were_not_asked_again():
    event = DemandEvent(1, "g", "c", Layers([0.5, 0.5, 0.5]))
    _, traffic = record(Scenario(LINKS, {"g": GROUP}, events=[event]))
    index = last("j", DemandInterval, Step.TAKE, traffic)
    assert last("a", Reset, Step.TAKE, traffic) < last("c", Reset, Step.TAKE, traffic) < index
    unpaid = answering(own=Purchase(1, 0.01), payments=(0.01,))
    (violation,) = analysis_of(altered(traffic, index, unpaid)).violations
    assert (violation.rule, violation.epoch, violation.frames[0]) == ("shares", 2, index + 1)


def test_payments_that_the_snap_length_cut_off_are_unknown_and_no_fault(tmp_path):
    frames = [udp_in_ip(s.data) for s in TRAFFIC]
    whole, cut = pcap(frames), pcap(frames, snap=138)
    index = last("j", DemandInterval, Step.TAKE)
    assert index == len(frames) - 1
    tail = pcap(frames[index:], snap=138)[24:]
    (tmp_path / "a").write_bytes(whole[: -16 - len(frames[index])] + tail)
    analysis = analyzed(tmp_path / "a")
    assert analysis["groups"]["g"]["receivers"]["j"]["payments"] is None
    assert analysis["epochs"]["partly_checked"] == 1
    (tmp_path / "b").write_bytes(cut)
    assert not analyzed(tmp_path / "b", status=3)["violations"]
