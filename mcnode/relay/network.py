"""A relay's own port, and the addresses of those that it sends to and accepts from."""

import contextlib
import errno
import logging
import os
import socket
from collections.abc import Callable, Iterable
from ipaddress import ip_address
from typing import Any, TypeAlias

import trio

from mcnode.daemon import logs
from mcnode.daemon.sockets import open_udp, send_from
from mcnode.model.address import HostPort
from mcnode.model.errors import McnodeError

Address: TypeAlias = tuple[Any, ...]
Send: TypeAlias = Callable[[bytes], object]

ANY_PORT = 0

_NAME_LIFETIME, _NAME_RETRY = 10, 2
_SEND_BUFFER = 4 * 2**20  # Children share it, so a slow link's queue must not fill it.
_LOOPBACKS = {socket.AF_INET: "127.0.0.1", socket.AF_INET6: "::1"}


def bind(place: HostPort, cure: str) -> socket.socket:
    try:
        with contextlib.ExitStack() as stack:
            family, _, _, _, address = socket.getaddrinfo(*place, flags=socket.AI_NUMERICHOST)[0]
            sock = stack.enter_context(open_udp(family))
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)
            if place.host == "::":
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
            sock.bind(address)
            stack.pop_all()
            return sock
    except OSError as error:
        if place.host == "::" and error.errno == errno.EAFNOSUPPORT:
            return bind(place._replace(host="0.0.0.0"), cure)
        if error.errno == errno.EADDRINUSE:
            cure = f"stop what holds the port (ss -ulpn shows it), or {cure}"
        raise McnodeError(f"cannot listen on UDP {place} ({error.strerror}); {cure}") from None


class Network:
    """`changed` is called when a name has come to mean other addresses."""

    def __init__(self, sock: socket.socket, changed: Callable[[], None]) -> None:
        self.socket, self._changed = sock, changed
        self._bound = sock.getsockname()
        self._spares: dict[tuple[socket.AddressFamily, int], socket.socket] = {}
        self._records: dict[HostPort, list[Address]] = {}
        self._news = trio.Event()

    def close(self) -> None:
        for sock in (self.socket, *self._spares.values()):
            sock.close()

    def set_places(self, own: HostPort, listen: HostPort, others: Iterable[HostPort]) -> None:
        """`own` is where the neighbours know this relay to be."""
        self._own, self._listen = own, listen
        self._records = {p: self._records.get(p) or _literal(p) for p in (own, *others)}
        self._news.set()

    def senders(self, parent: HostPort) -> dict[str, int]:
        """The hosts that count as `parent`, as the socket spells them, each with its port.

        NAT may change a port on the way, so it counts only for a parent on this host.
        """
        hosts, own = self._hosts(parent), self._hosts(self._own)
        local = {host for host in hosts if host in own or ip_address(host).is_loopback}
        senders = {host: parent.port if host in local else ANY_PORT for host in hosts}
        if parent.is_loopback and parent.ip and (":" in parent.host) != (":" in self._bound[0]):
            senders[_LOOPBACKS[self.socket.family]] = parent.port
        return senders | {f"::ffff:{h}": port for h, port in senders.items() if ":" not in h}

    def to_child(self, child: HostPort) -> Send:
        """It sends from an address by which the child knows this relay."""
        if not (records := self._records[child]):
            return _unresolved
        address = min(records, key=lambda record: not self._sources(record[0]))
        sock, hosts = self.socket, self._sources(address[0])
        if _family(address) != sock.family and self._bound[0] == "::":
            address = f"::ffff:{address[0]}", address[1]
        elif _family(address) != sock.family:
            return self._from_spare(address, self._bound[1], hosts)
        elif not ip_address(self._bound[0]).is_unspecified:
            return lambda datagram: sock.sendto(datagram, address)
        return lambda datagram: send_from(sock, datagram, address, hosts)

    def to_player(self, player: HostPort) -> Send:
        """It sends from a port of its own, so that a player's replies never reach the relay's."""
        records = self._records[player]
        return self._from_spare(records[0], ANY_PORT, []) if records else _unresolved

    async def resolve(self) -> None:
        while True:
            self._news = trio.Event()
            async with trio.open_nursery() as nursery:
                for place in self._records:
                    if not place.ip or "%" in place.host:
                        nursery.start_soon(self._track, place)
                if "%" in self._listen.host:
                    nursery.start_soon(self._track_own_zone)
                await self._news.wait()
                nursery.cancel_scope.cancel()

    def _hosts(self, place: HostPort) -> list[str]:
        return [record[0].partition("%")[0] for record in self._records[place]]

    def _sources(self, destination: str) -> list[str]:
        """A host's own name often resolves to loopback, which is of no use afar."""
        there = ip_address(destination)
        return [
            str(here)
            for here in map(ip_address, self._hosts(self._own))
            if here.version == there.version
            and (there.is_loopback or not here.is_loopback)
            and (there.is_link_local or not here.is_link_local)
        ]

    def _from_spare(self, address: Address, port: int, hosts: list[str]) -> Send:
        family = _family(address)

        def send(datagram: bytes) -> None:
            if (sock := self._spares.get((family, port))) is None:
                sock = self._spares[family, port] = self._open_spare(family, port)
            send_from(sock, datagram, address, hosts)

        return send

    def _open_spare(self, family: socket.AddressFamily, port: int) -> socket.socket:
        sock = open_udp(family)
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)  # It is never read.
            if family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, True)
            sock.bind((_LOOPBACKS[family] if port and self._listen.is_loopback else "", port))
        return sock

    async def _track(self, place: HostPort) -> None:
        failing = False
        while True:
            try:
                found = await trio.socket.getaddrinfo(*place, type=socket.SOCK_DGRAM)
            except OSError as error:
                if not failing:
                    text = f"{place.host} does not resolve ({error.strerror}); will keep trying"
                    logs.say(logging.WARNING, "unresolved", text, host=place.host)
                failing = True
            else:
                failing, records = False, sorted({each[4] for each in found}, key=_preference)
                if records != self._records.get(place, records):
                    self._records[place] = records
                    self._changed()
            await trio.sleep(_NAME_RETRY if failing or place.ip else _NAME_LIFETIME)

    async def _track_own_zone(self) -> None:
        """A socket on a link-local address dies with its interface, so follow that one's name."""
        while True:
            await trio.sleep(1)
            if any(now[3] != self.socket.getsockname()[3] for now in _literal(self._listen)):
                with contextlib.suppress(McnodeError), bind(self._listen, "") as fresh:
                    trio.lowlevel.notify_closing(self.socket)
                    os.dup2(fresh.fileno(), self.socket.fileno(), inheritable=False)


def _unresolved(_: bytes) -> None:
    raise OSError(errno.EHOSTUNREACH, "its name has not resolved")


def _family(address: Address) -> socket.AddressFamily:
    return socket.AF_INET if len(address) == 2 else socket.AF_INET6


def _literal(place: HostPort) -> list[Address]:
    with contextlib.suppress(OSError):
        if place.ip:
            return [socket.getaddrinfo(*place, flags=socket.AI_NUMERICHOST)[0][4]]
    return []


def _preference(address: Address) -> tuple[bool, int, Address]:
    """Those that this host has a route to come first, and IPv4 before IPv6."""
    try:
        with socket.socket(_family(address), socket.SOCK_DGRAM) as probe:
            probe.connect(address)
    except OSError:
        return True, len(address), address
    return False, len(address), address
