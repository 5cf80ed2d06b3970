"""Copies each layer's datagrams to those whose gates let that layer pass."""

import contextlib
import logging
import math
import socket
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self

import trio

from mcnode.daemon import logs
from mcnode.model.address import HostPort
from mcnode.model.errors import counted, quoted
from mcnode.model.limits import MAX_LAYERS
from mcnode.relay.counts import Count, Counts, Failure, destination
from mcnode.relay.gate import Gate
from mcnode.relay.header import SIZE, channels, fault, header
from mcnode.relay.network import ANY_PORT, Network, Send, bind
from mcnode.relay.places import Places, Route

_LARGEST = 65_535
# Enough sends to stay off the scheduler under load, few enough to let the other sockets be read.
_BATCH = 256


class _Exit(NamedTuple):
    send: Send
    skip: int
    """How much of the header to leave off."""
    sent: Count
    unsent: Failure


@dataclass(slots=True)
class _Lane:
    """One channel of one group, with all that its datagrams need worked out beforehand."""

    received: Count
    senders: Mapping[str, int]
    exits: list[_Exit] = field(default_factory=list)

    def carry(self, datagram: bytes) -> int:
        """Returns the work done, in sends."""
        size, received = len(datagram) - SIZE, self.received
        received.datagrams += 1
        received.bytes += size
        for send, skip, sent, unsent in self.exits:
            try:
                send(datagram[skip:])
            except OSError as error:
                unsent.count += 1
                unsent.last = error.strerror
            else:
                sent.datagrams += 1
                sent.bytes += size
        return len(self.exits) or 1


class Forwarder:
    """It takes over `sock`, the relay's own port. The child None is the node's own receiver."""

    def __init__(self, sock: socket.socket, hold_down: float) -> None:
        self._network, self._hold_down = Network(sock, self._lay_all), hold_down
        self._gates: dict[str, dict[str | None, Gate]] = {}
        self._passing: dict[str, dict[str | None, int]] = {}
        self._lanes: dict[bytes, _Lane] = {}
        self._headers: dict[HostPort, bytes] = {}
        self._alarm, self._reconfigured = trio.CancelScope(), trio.Event()
        self.inlets: dict[HostPort, socket.socket] = {}
        self.routes: Mapping[str, Route] = {}
        self.counts = Counts()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._network.close()
        for sock in self.inlets.values():
            sock.close()

    def configure(self, places: Places) -> None:
        """If an inlet cannot be opened, this raises and nothing has changed."""
        routes = places.routes
        headers = {p: header(g, c) for g, r in routes.items() for c, p in enumerate(r.inlets)}
        with contextlib.ExitStack() as stack:
            for place in headers.keys() - self.inlets.keys():
                self.inlets[place] = stack.enter_context(bind(place, "give --in another address"))
                stack.callback(self.inlets.pop, place)
            stack.pop_all()
        for place in self.inlets.keys() - headers.keys():
            trio.lowlevel.notify_closing(self.inlets[place])
            self.inlets.pop(place).close()
        self.routes, self._headers = routes, headers
        others = (p for r in routes.values() for p in (r.parent, *r.children.values(), *r.outlets))
        self._network.set_places(places.address, places.listen, filter(None, others))
        self._lay_all()
        self._reconfigured.set()

    def allocate(self, group: str, own: int, children: Mapping[str, int]) -> None:
        """A child that is not named takes nothing. Allocations outlast a reconfiguration."""
        gates, now = self._gates.setdefault(group, {}), trio.current_time()
        wanted: dict[str | None, int] = {None: own}
        wanted.update(children.items())
        for child in wanted.keys() - gates.keys():
            gates[child] = Gate(self._hold_down)
        for child, gate in gates.items():
            gate.allocate(min(wanted.get(child, 0), MAX_LAYERS), now)
            self._alarm.deadline = min(self._alarm.deadline, gate.deadline)
        self._follow_gates(group)

    def passing(self) -> Mapping[str, Mapping[str | None, int]]:
        return {group: self._passing[group] for group in self.routes}

    async def serve(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._network.resolve)
            nursery.start_soon(self._keep_time)
            nursery.start_soon(_pump, self._network.socket, self._read_parents)
            while True:
                self._reconfigured = trio.Event()
                async with trio.open_nursery() as inlets:
                    for place, sock in self.inlets.items():
                        inlets.start_soon(_pump, sock, partial(self._read_inlet, place))
                    await self._reconfigured.wait()
                    inlets.cancel_scope.cancel()

    def _read_parents(self) -> None:
        receive, lanes, work = self._network.socket.recvfrom, self._lanes, 0
        while work < _BATCH:
            datagram, source = receive(_LARGEST)
            lane = lanes.get(datagram[:SIZE])
            if lane and lane.senders.get(source[0]) in (source[1], ANY_PORT):
                work += lane.carry(datagram)
            else:
                drop = self.counts.drops["not_from_parent" if lane else fault(datagram)]
                drop.count, drop.last, work = drop.count + 1, source, work + 1

    def _read_inlet(self, place: HostPort) -> None:
        if place in self.inlets:  # It may have been closed since it became readable.
            receive, prefix, work = self.inlets[place].recv, self._headers[place], 0
            carry = self._lanes[prefix].carry
            while work < _BATCH:
                work += carry(prefix + receive(_LARGEST))

    async def _keep_time(self) -> None:
        while True:
            deadlines = (gate.deadline for of in self._gates.values() for gate in of.values())
            with trio.move_on_at(min(deadlines, default=math.inf)) as self._alarm:
                await trio.sleep_forever()
            for group, gates in self._gates.items():
                for gate in gates.values():
                    gate.advance(trio.current_time())
                self._follow_gates(group)

    def _lay_all(self) -> None:
        self._lanes = {}
        for group in self.routes:
            self._follow_gates(group, anew=True)

    def _follow_gates(self, group: str, *, anew: bool = False) -> None:
        if (route := self.routes.get(group)) is None:
            return
        gates, before = self._gates.get(group, {}), self._passing.get(group, {})
        takers = [*route.children, None] if route.outlets else route.children
        passing = {c: min(gates[c].layers, len(route.layers)) if c in gates else 0 for c in takers}
        if anew or passing != before:
            self._passing[group] = passing
            self._lay(group, route, passing)
        for child, layers in passing.items():
            if layers != before.get(child, 0):
                text = f"group {quoted(group)}: {counted(layers, 'layer')} to {destination(child)}"
                logs.say(logging.INFO, "layers", text, group=group, child=child, layers=layers)

    def _lay(self, group: str, route: Route, passing: Mapping[str | None, int]) -> None:
        network, counts = self._network, self.counts
        senders = network.senders(route.parent) if route.parent else {}
        sends = {child: network.to_child(place) for child, place in route.children.items()}
        for channel in channels(len(route.layers)):
            layer = channel // 2 + 1
            lane = self._lanes[header(group, channel)] = _Lane(
                counts.received[group, layer], senders
            )
            for child in (child for child, layers in passing.items() if layer <= layers):
                tallies = counts.sent[group, layer, child], counts.unsent[child]
                if child is None:
                    way = network.to_player(route.outlets[channel]), SIZE
                else:
                    way = sends[child], 0
                lane.exits.append(_Exit(*way, *tallies))


async def _pump(sock: socket.socket, read: Callable[[], None]) -> None:
    while sock.fileno() >= 0:
        try:
            await trio.lowlevel.wait_readable(sock)
            read()
        except (OSError, trio.ClosedResourceError):
            continue  # It is empty, or bound anew, or has an ICMP error about an earlier send.
