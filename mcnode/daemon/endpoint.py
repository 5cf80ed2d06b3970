"""Drives a protocol machine from a UDP socket and Trio's clock."""

import socket
from collections.abc import Awaitable, Callable, Iterable
from typing import Protocol, TypeVar

import trio

from mcnode.daemon.sockets import receiver
from mcnode.node.context import Address
from mcnode.wire.layout import MAX_DATAGRAM

# Enough to stay off the scheduler under load, few enough to let timers and other tasks run.
_BATCH = 64

T = TypeVar("T")


class Machine(Protocol):
    @property
    def deadline(self) -> float: ...
    def receive(self, datagram: bytes, address: Address, now: float) -> None: ...
    def advance(self, now: float) -> None: ...


class Endpoint:
    """`drain` sends the machine's datagrams and handles its events. `sock` does not block."""

    def __init__(self, machine: Machine, sock: socket.socket, drain: Callable[[], None]) -> None:
        self._machine, self._socket, self._drain = machine, sock, drain
        self._receive = receiver(sock)
        self._alarm = trio.CancelScope()
        self.on_receive: Callable[[bytes, Address], bool] | None = None
        """Sees each datagram first, and returns whether the machine is to get it."""

    async def serve(self) -> None:
        self.flush()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_time)
            while True:
                try:
                    await trio.lowlevel.wait_readable(self._socket)
                except trio.ClosedResourceError:
                    await trio.lowlevel.checkpoint()  # Network has bound the descriptor anew.
                    continue
                self._read()
                self.flush()

    def flush(self) -> None:
        """Call this after touching the machine from outside."""
        self._drain()
        if self._machine.deadline < self._alarm.deadline:
            self._alarm.deadline = self._machine.deadline

    def catch_up(self) -> None:
        """Bring the machine to the present."""
        # After a stall, what has arrived meanwhile must count before any timeout does.
        self._read()
        self._machine.advance(trio.current_time())
        self.flush()

    def _read(self) -> None:
        for _ in range(_BATCH):
            try:
                # One byte more than the limit lets an oversized datagram show as such.
                datagram, address = self._receive(MAX_DATAGRAM + 1)
            except BlockingIOError:
                break
            except OSError:
                continue  # An ICMP error about an earlier send. Timers deal with the loss.
            if self.on_receive is None or self.on_receive(datagram, address):
                self._machine.receive(datagram, address, trio.current_time())

    async def _keep_time(self) -> None:
        while True:
            with trio.move_on_at(self._machine.deadline) as self._alarm:
                await trio.sleep_forever()
            self.catch_up()


async def run_tasks(
    main: Callable[[], Awaitable[T]], background: Iterable[Callable[[], Awaitable[None]]]
) -> T:
    """Run `main` with tasks beside it. A lone error comes out as itself, not in a group."""
    try:
        async with trio.open_nursery() as nursery:
            for task in background:
                nursery.start_soon(task)
            outcome = await main()
            nursery.cancel_scope.cancel()
    except ExceptionGroup as group:
        error: Exception = group
        while isinstance(error, ExceptionGroup) and len(error.exceptions) == 1:
            error = error.exceptions[0]
        raise error from error.__cause__
    return outcome


def send(sock: socket.socket, datagram: bytes, address: Address) -> None:
    try:
        sock.sendto(datagram, address)
    except OSError:
        return  # It is lost like any other, and the protocol repeats it.
