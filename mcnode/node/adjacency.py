"""One end of a tree link in one group: liveness and Hellos, which both ends do alike.

A Hello carries state, not news. It is sent at once when that state changes and again at every
keep-alive, so losing one only costs time. An end that needs to hear back sets `wants_reply` and
repeats with back-off.
"""

import math
from abc import abstractmethod
from typing import Any, Protocol

from mcnode.model.messages import Answer
from mcnode.node.context import Context
from mcnode.node.events import NeighbourChanged, State
from mcnode.node.neighbour import Neighbour
from mcnode.node.timing import Timed, backed_off
from mcnode.wire.packets import Body, Drop, Greeting, Header, Hello, PacketError, Reset


class Membership(Protocol):
    """What the ends of links need from the group that they serve."""

    group: str
    id: int
    stale: bool
    patient: bool
    on_trial: bool

    @property
    def left(self) -> bool: ...
    def adopt(self) -> None: ...
    def on_reset(self, reset: Reset) -> None: ...
    def on_parent_news(self) -> None: ...
    def on_parent_restart(self) -> None: ...
    def on_answer(self, link: Any, answer: Answer) -> None: ...
    def on_child_news(self, link: Any) -> None: ...
    def count(self, *, repeat: bool) -> None: ...


class Adjacency(Timed):
    __slots__ = (
        "_context",
        "_heard",
        "_hello_due",
        "_hello_sequence",
        "_hellos",
        "_member",
        "_pleas",
        "_replying",
        "cause",
        "introduced",
        "neighbour",
        "state",
    )
    watchful = False
    """Whether this end needs to know early that the other has died."""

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
        self._pleas = 0
        """How many Hellos in a row have asked for a reply."""
        self.introduced = self._replying = False
        neighbour.link(member.id, self)

    @property
    def two_way(self) -> bool:
        """An end that has to ask again and again is heard by nobody, or hears no reply."""
        return self.state is State.UP and max(self._hellos, self._pleas) < 3

    def receive(self, header: Header, body: Body) -> None:
        self._pleas = self._pleas + 1 if isinstance(body, Hello) and body.wants_reply else 0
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
        self.introduced = False

    def retime(self) -> None:
        """Silence that was in order under the old hold time does not count against the new."""
        self._heard = self._context.now
        self.hello()

    def on_lateness(self) -> None:
        """The neighbour has become late, or has come back."""

    def hello(self, *, reply: bool = False, routine: bool = False) -> None:
        """Send this end's state. A reply never asks for one in return, which rules out a rally."""
        context, session = self._context, self.neighbour.session
        timers = context.config.timers
        wait = timers.keep_alive * (0.9 + context.entropy.random() / 5)
        if self.state is not State.SILENT and self._wants_word():
            self._hellos += 1
            wait = min(wait, backed_off(session, timers, self._hellos, context.entropy))
        else:
            self._hellos = 0
        self._hello_due, self._replying = context.now + wait, reply
        self.neighbour.greet(self, routine=routine and not self._hellos)
        context.agenda.book(self)

    def greeting(self) -> Greeting:
        hello, number = self._hello(wants_reply=not self._replying and self._wants_word())
        return Greeting(self._member.id, number, hello)

    def close(self) -> None:
        """The link has left the configuration."""
        self.booked = -math.inf  # No time is earlier, so the agenda never wakes this again.
        self.neighbour.unlink(self._member.id)

    def due(self) -> float:
        return min(self._hello_due, self._silence_due())

    def wake(self) -> None:
        if self._context.now >= self._silence_due():
            self._context.counters.declared_dead += 1
            self._on_silence(f"not heard for {self._context.config.timers.hold:g} s")
        if self._context.now >= self._hello_due:
            self.hello(routine=True)

    def _wants_word(self) -> bool:
        doubtful = self._context.now - self._heard > self._context.config.timers.hold / 2
        return doubtful or self._unheard()

    def _silence_due(self) -> float:
        if self.state is State.SILENT:
            return math.inf
        return self._heard + self._context.config.timers.hold

    def _relax(self) -> None:
        """The reply has come, so the next Hello is a keep-alive."""
        if self._hellos:
            self._hellos = 0
            self._hello_due = self._context.now + self._context.config.timers.keep_alive * 0.9

    def _send(self, body: Body, number: int, *, repeat: bool = False, asks: bool = False) -> None:
        if self.neighbour.send(body, self._member.id, number, asks=asks):
            self._member.count(repeat=repeat)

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
