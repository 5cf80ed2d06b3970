"""Follows the protocol packet by packet, in memory that grows with the tree but not with time."""

from collections import defaultdict

from mcnode.analysis import rules
from mcnode.analysis.audit import Audit
from mcnode.analysis.excerpt import Excerpt
from mcnode.analysis.link import Basis, Exchange, Heard, LinkRecord
from mcnode.analysis.rules import Rule
from mcnode.analysis.sessions import Life, Sessions
from mcnode.capture.packet import Mac, Packet
from mcnode.model.messages import EVERYTHING, Method, Step
from mcnode.splitting import ladder
from mcnode.wire.layout import HEADER_BYTES, PacketType
from mcnode.wire.packets import OPERATOR_BIT, DemandInterval, Header, Hello, Reset

_DOWN = (PacketType.Reset, PacketType.Ack)
_UP = (PacketType.DemandInterval, PacketType.Working)


class GroupRecord:
    def __init__(self) -> None:
        self.links: dict[int, dict[int, LinkRecord]] = defaultdict(dict)
        """By parent, then by child."""
        self.uplinks: dict[int, LinkRecord] = {}
        """By child. One that has changed parents is filed under the latest to send it a Reset."""
        self.excerpt = Excerpt()


class Follower:
    def __init__(self) -> None:
        self.sessions = Sessions()
        self.audit = Audit(self.sessions)
        self.groups: dict[int, GroupRecord] = defaultdict(GroupRecord)
        self.packets = self.duplicates = self.datagrams = 0
        self.began: float | None = None
        """The time of the first Reset, from which `datagrams` counts."""
        self.ended = 0.0
        """The time of the last Reset or answer."""

    def feed(self, packet: Packet) -> None:
        self.packets += 1
        header, body = packet.header, packet.body
        if packet.mac is Mac.INVALID:
            fault = Rule.MAC, "none of the keys for these two made its MAC"
            return self.audit.report([fault], header, packet.frame)
        if packet.error:
            return self.audit.report([(Rule.MALFORMED, packet.error)], header, packet.frame)
        if header is None or len(packet.seen.data) < HEADER_BYTES:
            return
        if (header.sender | header.recipient) & OPERATOR_BIT:
            return
        stream, time = self.sessions.stream(header), packet.seen.time
        if not stream.sequences.add(header.sequence):
            self.duplicates += 1
            return
        stream.cut |= body is None
        stream.life.heard = time
        if self.began is None and header.type is PacketType.Reset:
            self.began = time
        self.datagrams += self.began is not None
        if isinstance(body, Hello):
            self._on_link(packet, header, stream.life, from_child=body.from_child)
        elif header.type in _DOWN or header.type in _UP:
            self.ended = max(self.ended, time)
            self._on_link(packet, header, stream.life, from_child=header.type in _UP)

    def _on_link(self, packet: Packet, header: Header, life: Life, *, from_child: bool) -> None:
        group, body, seen = self.groups[header.group], packet.body, packet.seen
        parent, child = header.sender, header.recipient
        if from_child:
            parent, child = child, parent
        if (link := group.links[parent].get(child)) is None:
            link = group.links[parent][child] = LinkRecord(header.group, parent, child)
            group.uplinks.setdefault(child, link)
        if self.began is not None:
            link.traffic.datagrams += 1
            link.traffic.dropped += seen.dropped
        if life.ended:
            return  # It was under way when its sender restarted.
        link.touch(seen.time, from_child=from_child, dropped=seen.dropped)
        if isinstance(body, Hello):
            link.greet(header, body)
            if from_child:
                life.revise(body.revision)
            return
        group.excerpt.add(packet, parent, child)
        if isinstance(body, Reset):
            self._on_reset(link, packet, header, body, life)
        elif isinstance(body, DemandInterval):
            self._on_answer(link, Heard(packet.frame, header, body.answer), seen.time, packet.cut)

    def _on_reset(
        self, link: LinkRecord, packet: Packet, header: Header, reset: Reset, life: Life
    ) -> None:
        group, time = self.groups[link.group], packet.seen.time
        life.serials.add(header.number)
        early = self.audit.adopt(link, header, life)
        if link.standing and link.standing.basis.life is life:
            if first := link.exchanges.get(header.number):
                link.traffic.repeats += 1
                if first.question != reset.question:
                    fault = Rule.RESET, f"it repeats Reset #{header.number} with another question"
                    self.audit.report([fault], header, packet.frame, first.frame)
                return
            if header.number <= link.forgotten:
                return
        uplink = group.uplinks.get(link.parent)
        above = uplink.standing if uplink else None
        if above and above.reset.epoch != reset.epoch:
            above = None
        basis = Basis(life, reset.epoch, above.reset.revision if above else None)
        link.open(Exchange(packet.frame, header, reset, basis), time)
        group.uplinks[link.child] = link
        if uplink and above and not above.outcome:
            _follow_search(uplink, above, reset, time)
        if early:
            self._on_answer(link, early[0], time, early[1])

    def _on_answer(self, link: LinkRecord, heard: Heard, time: float, cut: bool) -> None:
        header, answer, audit = heard.header, heard.answer, self.audit
        known = link.standing and link.standing.header.incarnation == header.peer_incarnation
        exchange = link.exchanges.get(header.number) if known else None
        if exchange is None:
            if not known or header.number > link.forgotten:
                audit.orphan(link, heard, cut=cut)
            return
        faults = rules.answer_faults(exchange.question, answer, cut=cut)
        audit.report(faults, header, heard.frame, exchange.frame)
        if (before := exchange.heard) is None:
            link.traffic.time(exchange.header, header)
        else:
            old, new = sorted((before, heard), key=lambda each: each.header.sequence)
            audit.report(rules.nesting_faults(old.answer, new.answer), header, new.frame, old.frame)
            if before.answer[:3] == answer[:3]:
                link.traffic.repeats += 1
                return
            if new is before:
                return
        exchange.heard = heard._replace(answer=answer._replace(bids=None))
        link.learn(exchange, answer, time)
        children = self.groups[link.group].links.get(link.child)
        if children and exchange.outcome:
            audit.junction(link, exchange, self.sessions.lives[link.child], children.values())


def _follow_search(uplink: LinkRecord, above: Exchange, reset: Reset, time: float) -> None:
    """A sweep's root answers only once, but the windows that it sends down show its progress."""
    asked, question = above.question, reset.question
    if asked.method is Method.SWEEP and asked.step is Step.SPLIT:
        if question.step is Step.SHARE:
            uplink.narrow(ladder.cell_window(question.window, question.cell), time)
        elif question.window != EVERYTHING:
            uplink.narrow(question.window, time)
