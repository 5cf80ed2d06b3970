"""The operator's procedure that follows an overlay and tells what changes."""

import math
from collections.abc import Callable, Iterator
from typing import NoReturn

from mcnode.model.result import finite
from mcnode.model.standing import Standings, agreed, assemble
from mcnode.node.control import Message
from mcnode.node.inquiry import Inquiry, standings_in
from mcnode.node.operator import Pause, Procedure, Replies

_Fact = tuple[Message, Message, float]
"""What it is about, what now holds for that, and the relative change that is only rounding."""


def watch(
    inquiry: Inquiry, interval: float, tell: Callable[[Message], None]
) -> Procedure[NoReturn]:
    """Tell everything once, and from then on what differs. Only finished splits count."""
    told: dict[tuple[str, ...], Message] = {}
    while True:
        replies = yield from inquiry.ask(inquiry.nodes, {"do": "report"})
        for subject, state, tolerance in _facts(inquiry, replies, standings_in(replies)):
            key = tuple(subject.values())
            if key not in told or not _alike(state, told[key], tolerance):
                told[key] = state
                tell(subject | state)
        yield Pause(interval)


def _facts(inquiry: Inquiry, replies: Replies, standings: Standings) -> Iterator[_Fact]:
    for node in inquiry.nodes:
        yield {"type": "node", "node": node}, {"reachable": node in replies}, 0.0
    for name, roster in inquiry.rosters.items():
        reports = standings[name]
        if not agreed(roster.source, reports) or reports[roster.source].on_trial:
            continue
        tolerance = reports[roster.source].tolerance
        group = assemble(roster, reports, tolerance)
        for node, link in group.tree.items():
            yield {"type": "link", "from": link.parent, "to": node}, {"price": link.price}, 0.0
        subject = {"type": "receiver", "group": name}
        for node, receiver in group.receivers.items():
            state = {"rate": finite(receiver.rate), "price": receiver.price, "missing": False}
            yield subject | {"node": node}, state, tolerance
        for node in group.missing:
            yield subject | {"node": node}, {"rate": None, "price": None, "missing": True}, 0.0


def _alike(new: Message, old: Message, tolerance: float) -> bool:
    return all(
        a == b or (None not in (a, b) and math.isclose(a, b, rel_tol=tolerance))
        for a, b in zip(new.values(), old.values(), strict=True)
    )
