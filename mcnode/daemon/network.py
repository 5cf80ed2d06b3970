"""A UDP socket that sends to nodes by name, over IPv4 or IPv6, looking names up beforehand."""

import contextlib
import errno
import logging
import math
import os
import socket
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from ipaddress import ip_address
from typing import Self

import trio

from mcnode.daemon import logs
from mcnode.daemon.directory import Directory, literal, look_up
from mcnode.daemon.sockets import Origin, ask_for_origins, open_udp, send_from
from mcnode.model.address import HostPort
from mcnode.model.errors import McnodeError, quoted
from mcnode.node.context import Address

_ERROR_GAP = 60.0
_OWN_NAME_LIFETIME, _OWN_NAME_RETRY = 60, 4
_WILDCARDS = ("::", "0.0.0.0")
_SEND_CURES = {
    errno.EPERM: "a firewall on this host refuses it",
    errno.EMSGSIZE: "the path must carry datagrams of 1,232 bytes",
    errno.EAGAIN: "the link is slower than this node's traffic",
    errno.ENOBUFS: "the link is slower than this node's traffic",
}
_BIND_CURES = {
    errno.EADDRINUSE: "stop what holds the port (ss -ulpn shows it), or give this node another",
    errno.EADDRNOTAVAIL: "this host does not have that address; correct it, or set listen",
    errno.EAFNOSUPPORT: "this host has no IPv6; use an IPv4 address",
    errno.EACCES: "use a port above 1023",
}


class Network:
    """`reached` says whether a node is answering. A name is looked up again while it is not."""

    def __init__(self, listen: HostPort, reached: Callable[[str], bool]) -> None:
        self.socket = _bind(listen)
        self._listen, self._reached = listen, reached
        self._wildcard = listen.host in _WILDCARDS
        self._dual = self.socket.getsockname()[0] == "::"
        self._spare: socket.socket | None = None
        self._own: HostPort | None = None
        self._own_hosts: tuple[str, ...] = ()
        self._own_age, self._renamed = math.inf, trio.Event()
        self._errors: dict[int | None, tuple[float, int]] = {}
        self.directory = Directory(reached)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()
        if self._spare:
            self._spare.close()

    @property
    def found(self) -> Mapping[str, Address]:
        return self.directory.found

    def set_addresses(self, addresses: Mapping[str, HostPort], own: HostPort | None = None) -> None:
        """`own` is where the others know this node to be, and so what their firewalls expect."""
        self.directory.set_addresses(addresses)
        if own != self._own:
            self._own, self._own_age = own, math.inf
            self._renamed.set()
            self._own_hosts = (own.host.partition("%")[0],) if own and own.ip else ()

    def send(self, to: str | Address, datagram: bytes) -> Address | None:
        """Returns where the datagram went, or None if the node's name has not resolved."""
        address = self.found.get(to) if isinstance(to, str) else to
        if address is None:
            return None
        hosts: Sequence[str] = _suited(self._own_hosts, address[0])
        if isinstance(address, Origin):
            hosts = [address.asked]
        family = socket.AF_INET if len(address) == 2 else socket.AF_INET6
        try:
            if family == self.socket.family:
                send_from(self.socket, datagram, address, hosts if self._wildcard else ())
            elif self._dual:
                send_from(self.socket, datagram, (f"::ffff:{address[0]}", address[1]), hosts)
            else:
                # Nodes answer to configured addresses, so this socket never needs to be read.
                self._spare = self._spare or open_udp(family)
                send_from(self._spare, datagram, address, hosts)
        except OSError as error:
            self._complain(error, to, address)  # It is lost like any other, and will be repeated.
        return address

    async def resolve(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.directory.serve)
            if self._own:
                nursery.start_soon(self._track_own_name)
            if "%" in self._listen.host:
                nursery.start_soon(self._track_own_zone)

    def _complain(self, error: OSError, to: str | Address, address: Address) -> None:
        now, (quiet_until, count) = trio.current_time(), self._errors.get(error.errno, (None, 0))
        if quiet_until is not None and now < quiet_until:
            self._errors[error.errno] = quiet_until, count + 1
            return
        self._errors[error.errno] = now + _ERROR_GAP, 0
        name, place = to if isinstance(to, str) else None, str(HostPort(*address[:2]))
        cure = _SEND_CURES.get(error.errno or 0, "check this host's addresses and routes")
        text = (
            f"could not send {count + 1:,}, the last to {quoted(name) if name else 'an operator'} "
            f"at {place} ({error.strerror}); {cure}"
        )
        fields = {"count": count + 1, "neighbour": name, "address": place}
        logs.say(logging.WARNING, "send_failed", text, **fields)

    async def _track_own_name(self) -> None:
        while True:
            own, age, self._renamed = self._own, self._own_age, trio.Event()
            if own is None or own.ip:
                await self._renamed.wait()
                continue
            due = age >= _OWN_NAME_LIFETIME or not all(map(self._reached, self.found))
            self._own_age = 0 if due else age + _OWN_NAME_RETRY
            if due:
                with contextlib.suppress(OSError):  # Until it resolves, the kernel picks.
                    records = await look_up(own)
                    if own == self._own:
                        self._own_hosts = tuple(record[0] for record in records)
            await trio.sleep(_OWN_NAME_RETRY)

    async def _track_own_zone(self) -> None:
        """A socket on a link-local address dies with its interface, so follow that one's name."""
        while True:
            await trio.sleep(1)
            bound = self.socket.getsockname()
            if bound[3] and any(now[3] != bound[3] for now in literal(self._listen)):
                # The address may be yet to come. The descriptor stays, since others hold it.
                with contextlib.suppress(McnodeError), _bind(self._listen) as fresh:
                    trio.lowlevel.notify_closing(self.socket)
                    os.dup2(fresh.fileno(), self.socket.fileno(), inheritable=False)


@lru_cache(maxsize=4096)
def _suited(hosts: tuple[str, ...], destination: str) -> tuple[str, ...]:
    """Those of the same kind. A host's own name often resolves to loopback, of no use afar."""

    def kind(host: str) -> tuple[int, bool, bool]:
        ip = ip_address(host)
        return ip.version, ip.is_loopback, ip.is_link_local

    return tuple(host for host in hosts if kind(host) == kind(destination))


def _bind(listen: HostPort) -> socket.socket:
    try:
        with contextlib.ExitStack() as stack:
            family, _, _, _, address = socket.getaddrinfo(*listen, flags=socket.AI_NUMERICHOST)[0]
            sock = stack.enter_context(open_udp(family))
            if listen.host == "::":
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
            if listen.host in _WILDCARDS:
                ask_for_origins(sock)
            sock.bind(address)
            stack.pop_all()
            return sock
    except OSError as error:
        if listen.host == "::" and error.errno == errno.EAFNOSUPPORT:
            return _bind(listen._replace(host="0.0.0.0"))
        cure = _BIND_CURES.get(error.errno or 0, "check address and listen")
        raise McnodeError(f"cannot listen on UDP {listen} ({error.strerror}); {cure}") from None
