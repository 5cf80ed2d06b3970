"""Where each node is to be found now: host names and link-local zones, looked up while in doubt."""

import contextlib
import logging
import socket
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import trio

from mcnode.daemon import logs
from mcnode.model.address import HostPort
from mcnode.model.errors import quoted
from mcnode.node.context import Address

_FIRST_RETRY, _LONGEST_RETRY = 1, 8


def can_move(address: HostPort) -> bool:
    """A name can point elsewhere, and an interface that is made anew gets another number."""
    return not address.ip or "%" in address.host


def literal(address: HostPort) -> list[Address]:
    """Nothing for a name, or for a zone whose interface is yet to come."""
    with contextlib.suppress(OSError):
        if address.ip:
            return [socket.getaddrinfo(*address, flags=socket.AI_NUMERICHOST)[0][4]]
    return []


async def look_up(address: HostPort) -> list[Address]:
    records = await trio.socket.getaddrinfo(*address, type=socket.SOCK_DGRAM)
    ordered = sorted(records, key=lambda record: (record[0] != socket.AF_INET, record[4]))
    return list(dict.fromkeys(record[4] for record in ordered))


def unmapped(address: Address) -> Address:
    """As a look-up gives it. A dual-stack socket dresses IPv4 up as IPv6."""
    host = address[0].removeprefix("::ffff:")
    return tuple(address) if ":" in host else (host, address[1])


@dataclass(slots=True)
class _Entry:
    wanted: HostPort
    records: list[Address] = field(default_factory=list)
    source: Address | None = None
    """Where the node's datagrams last came from."""
    heard: bool = False
    """Whether any has come since the last look-up."""
    failing: bool = False

    @property
    def astray(self) -> bool:
        return self.heard and self.source not in self.records


class Directory:
    """`reached` says whether a node is answering. While it is not, its addresses take turns.

    Hearing a node does not show that it is sent to at the right address. So the address that it
    speaks from is preferred, if its name has that one, and any other prompts a new look-up.
    """

    def __init__(self, reached: Callable[[str], bool]) -> None:
        self._reached = reached
        self._entries: dict[str, _Entry] = {}
        self._changed = trio.Event()
        self.found: dict[str, Address] = {}

    def set_addresses(self, addresses: Mapping[str, HostPort]) -> None:
        kept = {n: entry for n, entry in self._entries.items() if addresses.get(n) == entry.wanted}
        self._entries = {n: kept.get(n) or _Entry(a, literal(a)) for n, a in addresses.items()}
        fresh = {n: entry.records[0] for n, entry in self._entries.items() if entry.records}
        self.found = fresh | {n: address for n, address in self.found.items() if n in kept}
        self._changed.set()

    def heard(self, name: str, source: Address, verify: Callable[[], None]) -> None:
        """A datagram claims to be from that node. If that is news, `verify` may raise."""
        entry, source = self._entries[name], unmapped(source)
        if source != entry.source or not entry.heard:
            verify()
            if source != entry.source and source in entry.records:
                self.found[name] = source
            entry.source, entry.heard = source, True

    async def serve(self) -> None:
        while True:
            self._changed = trio.Event()
            async with trio.open_nursery() as nursery:
                for name, entry in self._entries.items():
                    if can_move(entry.wanted):
                        nursery.start_soon(self._track, name, entry)
                await self._changed.wait()
                nursery.cancel_scope.cancel()

    async def _track(self, name: str, entry: _Entry) -> None:
        wait, answering = _FIRST_RETRY, name in self.found
        while True:
            if not answering or entry.astray or name not in self.found:
                await self._renew(name, entry, answering)
            # A moment without an answer is no reason to leave a good address.
            answering = False
            for _ in range(wait):
                await trio.sleep(1)
                answering = answering or self._reached(name)
            wait = min(2 * wait, _LONGEST_RETRY)

    async def _renew(self, name: str, entry: _Entry, answering: bool) -> None:
        try:
            records = await look_up(entry.wanted)
            entry.failing = False
        except OSError as error:
            if not entry.failing:
                text = (
                    f"the address of {quoted(name)}, {entry.wanted.host}, does not resolve "
                    f"({error.strerror}); will keep trying"
                )
                logs.say(logging.WARNING, "unresolved", text, neighbour=name)
            records, entry.failing = entry.records, True
        if self._changed.is_set() or not records:
            return
        last = self.found.get(name)
        if entry.astray and entry.source in records:
            self.found[name] = entry.source
        elif last not in records:
            self.found[name] = records[0]
        elif not (answering or self._reached(name)):
            self.found[name] = records[(records.index(last) + 1) % len(records)]
            if not entry.heard:
                entry.source = None  # So its first word after the silence brings us back to it.
        entry.records, entry.heard = records, False
