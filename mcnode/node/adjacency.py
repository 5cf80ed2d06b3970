"""One end of a tree link in one group: liveness and Hellos, which both ends do alike.

A Hello carries state, not news. It is sent at once when that state changes and again at every
keep-alive, so losing one only costs time. An end that needs to hear back sets `wants_reply` and
repeats with back-off.
"""

import math
from abc import abstractmethod
from typing import Protocol

from mcnode.model.messages import Answer
from mcnode.node.context import Context, Neighbour
from mcnode.node.events import NeighbourChanged, State
from mcnode.node.timing import Timed, backed_off
from mcnode.splitting.branch import Branch
from mcnode.wire.packets import Body, Drop, Header, Hello, PacketError, Reset


class Membership(Protocol):
    """What the ends of links need from the group that they serve."""

    group: str
    id: int
    stale: bool
    confirmed: bool

    def on_reset(self, reset: Reset) -> None: ...
    def on_answer(self, branch: Branch, answer: Answer) -> None: ...
    def on_parent_news(self) -> None: ...
    def changed(self) -> None: ...
    def count(self, *, repeat: bool) -> None: ...


class Adjacency(Timed):
    __slots__ = (
        "_context",
        "_heard",
        "_hello_due",
        "_hello_sequence",
        "_hellos",
        "_member",
        "cause",
        "neighbour",
        "state",
    )

    def __init__(
        self, context: Context, member: Membership, neighbour: Neighbour, first_hello: float
    ) -> None:
        super().__init__()
        self._context, self._member = context, member
        self.neighbour = neighbour
        self.state = State.AWAITED
        self.cause = ""
        self._heard = context.now
        self._hello_due = context.now + first_hello
        self._hello_sequence = self._hellos = 0

    def receive(self, header: Header, body: Body) -> None:
        try:
            if not isinstance(body, Hello):
                self._on_packet(header, body)
            elif header.sequence < self._hello_sequence:
                raise PacketError(Drop.OUTDATED)
            else:
                self._hello_sequence = header.sequence
                self._on_hello(header, body)
                if body.wants_reply:
                    self.hello(reply=True)
        finally:
            self._context.agenda.book(self)

    def restarted(self) -> None:
        """The neighbour has proved a new incarnation, and so has forgotten all that went before."""
        self._hello_sequence = self._hellos = 0

    def hello(self, *, reply: bool = False) -> None:
        """Send this end's state. A reply never asks for one in return, which rules out a rally."""
        context, session = self._context, self.neighbour.session
        timers = context.config.timers
        wait = timers.keep_alive * (0.9 + context.entropy.random() / 5)
        doubtful = context.now - self._heard > timers.hold / 2
        insisting = self.state is not State.SILENT and (doubtful or self._unheard())
        if insisting:
            self._hellos += 1
            wait = min(wait, backed_off(session, timers, self._hellos, context.entropy))
        else:
            self._hellos = 0
        self._hello_due = context.now + wait
        if session.peer_incarnation:
            body, number = self._hello(wants_reply=not reply and (doubtful or self._unheard()))
            session.send(body, context.now, self._member.id, number)
        else:
            session.challenge(context.now)
        context.agenda.book(self)

    def close(self) -> None:
        """The link has left the configuration."""
        self.booked = -math.inf  # No time is earlier, so the agenda never wakes this again.

    def due(self) -> float:
        return min(self._hello_due, self._silence_due())

    def wake(self) -> None:
        if self._context.now >= self._silence_due():
            self._context.counters.declared_dead += 1
            self._on_silence(f"not heard for {self._context.config.timers.hold:g} s")
        if self._context.now >= self._hello_due:
            self.hello()

    def _silence_due(self) -> float:
        if self.state is State.SILENT:
            return math.inf
        return self._heard + self._context.config.timers.hold

    def _relax(self) -> None:
        """The reply has come, so the next Hello is a keep-alive."""
        if self._hellos:
            self._hellos = 0
            self._hello_due = self._context.now + self._context.config.timers.keep_alive * 0.9

    def _send(self, body: Body, number: int, *, repeat: bool = False) -> None:
        self._member.count(repeat=repeat)
        self.neighbour.session.send(body, self._context.now, self._member.id, number)

    def _backed_off(self, sent: int) -> float:
        context = self._context
        wait = backed_off(self.neighbour.session, context.config.timers, sent, context.entropy)
        return context.now + wait

    def _enter(self, state: State, cause: str = "") -> None:
        self.state, self.cause = state, cause
        event = NeighbourChanged(self._member.group, self.neighbour.name, state, cause)
        self._context.events.append(event)

    @abstractmethod
    def _unheard(self) -> bool:
        """Whether this end still needs a Hello from the other."""

    @abstractmethod
    def _hello(self, *, wants_reply: bool) -> tuple[Hello, int]: ...

    @abstractmethod
    def _on_hello(self, header: Header, hello: Hello) -> None: ...

    @abstractmethod
    def _on_packet(self, header: Header, body: Body) -> None: ...

    @abstractmethod
    def _on_silence(self, cause: str) -> None: ...
