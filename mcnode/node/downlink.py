"""A parent's end of the link to one child.

A child that is awaited or up is counted in, and a split waits for it. One that is silent or faulty
is left out, and the rest of the tree gets the optimum without it.
"""

import math

from mcnode.node.adjacency import Adjacency, Membership
from mcnode.node.context import Context, Neighbour
from mcnode.node.events import State
from mcnode.node.timing import repeat_timeout
from mcnode.splitting.branch import Branch, ProtocolViolation
from mcnode.wire.packets import (
    Ack,
    Body,
    DemandInterval,
    Drop,
    Header,
    Hello,
    PacketError,
    Reset,
    Working,
)

_LONGEST_QUARANTINE = 64  # In hold times.


class Downlink(Adjacency):
    __slots__ = (
        "_answer_sequence",
        "_epoch",
        "_expires",
        "_faults",
        "_pardon_due",
        "_repeat_due",
        "_revision",
        "_sends",
        "_unanswered_due",
        "branch",
        "number",
        "tentative",
    )

    def __init__(
        self, context: Context, member: Membership, neighbour: Neighbour, price: float, rank: int
    ) -> None:
        # Children speak first. This end waits its turn, in case it is the one that has restarted.
        first_hello = context.config.timers.min_repeat + rank / 1000
        super().__init__(context, member, neighbour, first_hello)
        self.branch = Branch(neighbour.name, price)
        self._revision = self._faults = self._epoch = 0
        self._pardon_due = math.inf
        self._clear()
        context.agenda.book(self)

    @property
    def counted(self) -> bool:
        return self.state is State.UP or self.state is State.AWAITED

    @property
    def reset(self) -> str | None:
        return f"{self.neighbour.session.incarnation:x}-{self.number}" if self.number else None

    def ask(self, epoch: int, expires: float, *, tentative: bool) -> None:
        """Send the branch's new question as soon as the child is up and the pacer has room."""
        self._clear()
        self.number, self._epoch, self.tentative = next(self._context.serials), epoch, tentative
        self._expires = max(expires, self._context.now + self._context.config.timers.hold)
        self._submit()

    def restarted(self) -> None:
        super().restarted()
        self._revision = self._faults = 0
        self._heard = self._context.now
        if self.state is State.UP:
            self._forget()
        elif self.state is State.FAULTY:
            self._pardon_due = self._context.now

    def close(self) -> None:
        super().close()
        self._context.pacer.release(self)

    def due(self) -> float:
        expires = self._expires if self.state is State.UP else math.inf
        return min(super().due(), self._repeat_due, self._unanswered_due, expires)

    def wake(self) -> None:
        super().wake()
        now = self._context.now
        if now >= self._unanswered_due:
            self._on_fault(
                "it sends Hellos but answers no Reset; check that 1,232 bytes get through"
            )
        elif now >= self._expires and self.state is State.UP:
            self._on_fault("it did not finish within the split's time limit")
        elif now >= self._repeat_due:
            self._context.pacer.release(self)
            self._transmit()

    def _clear(self) -> None:
        self.number = self._sends = self._answer_sequence = 0
        self.tentative = False
        self._repeat_due = self._unanswered_due = self._expires = math.inf

    def _submit(self) -> None:
        if self.number and self._revision:
            self._context.pacer.submit(self, self._transmit)
        self._context.agenda.book(self)

    def _transmit(self) -> None:
        assert self.branch.question is not None
        now, timers = self._context.now, self._context.config.timers
        # The child gets less time than this end allows, so the node nearest a fault acts first.
        limit = max(self._expires - now - 4 * repeat_timeout(self.neighbour.session, timers), 0.0)
        reset = Reset(self.branch.question, self._epoch, self._revision, limit, self.tentative)
        self._send(reset, self.number, repeat=self._sends > 0)
        self._sends += 1
        self._repeat_due = self._backed_off(self._sends)
        self._unanswered_due = min(self._unanswered_due, now + timers.hold)
        self._context.agenda.book(self)

    def _on_packet(self, header: Header, body: Body) -> None:
        if not isinstance(body, DemandInterval | Working):
            raise PacketError(Drop.UNEXPECTED, f"{body.type.name} from a child")
        if self.state is State.UP:
            self._heard = self._context.now
        current = header.number == self.number and self._sends > 0
        if current:
            self._repeat_due = self._unanswered_due = math.inf
            self._context.pacer.release(self)
        if isinstance(body, DemandInterval):
            if current and header.sequence > self._answer_sequence:
                self._answer_sequence = header.sequence
                self._on_answer(body)
            # A newer Reset acknowledges the answer by itself.
            if body.wants_ack and self.number in (0, header.number):
                self._send(Ack(), header.number)
        if not current:
            raise PacketError(Drop.OUTDATED)

    def _on_answer(self, body: DemandInterval) -> None:
        if body.answer.final:
            self._expires = math.inf
        try:
            self._member.on_answer(self.branch, body.answer)
        except ProtocolViolation as violation:
            self._on_fault(str(violation))

    def _on_hello(self, header: Header, hello: Hello) -> None:
        if not hello.from_child:
            raise PacketError(Drop.UNEXPECTED, "a Hello that takes this node for its child")
        if hello.cut_off:
            if self.counted:
                self._on_silence("it does not hear this node")
            return
        self._heard = self._context.now
        self._relax()
        known, self._revision = self._revision, hello.revision
        if self.state is State.AWAITED:
            self._enter(State.UP)
            self._submit()
        elif self.state is State.UP:
            if not known:
                self._submit()
            elif known != hello.revision:
                self._forget()
        elif self._context.now >= self._pardon_due or self._pardon_due == math.inf:
            self._pardon_due = math.inf
            self._enter(State.UP)
            self._forget()
            if not hello.wants_reply:
                self.hello(reply=True)

    def _on_silence(self, cause: str) -> None:
        counted = self.counted
        self._enter(State.SILENT, cause)
        if counted:
            self._forget()

    def _on_fault(self, cause: str) -> None:
        """Leave the child out until it restarts, or for a time that doubles with each fault."""
        context = self._context
        context.counters.violations += 1
        quarantine = min(1 << self._faults, _LONGEST_QUARANTINE) * context.config.timers.hold
        self._faults = min(self._faults + 1, 16)
        self._pardon_due = context.now + quarantine
        self._enter(State.FAULTY, cause)
        self._forget()
        self.hello()

    def _forget(self) -> None:
        self._clear()
        self._context.pacer.release(self)
        self.branch.forget()
        self._member.changed()

    def _unheard(self) -> bool:
        return not self._revision

    def _hello(self, *, wants_reply: bool) -> tuple[Hello, int]:
        names = self._context.config.name, self._member.group
        cut_off = self._member.stale or not self.counted
        hello = Hello(*names, False, self._revision, wants_reply, cut_off, self._context.auction)
        return hello, self.number if self._member.confirmed else 0
