"""A UDP socket that sends to nodes by name, over IPv4 or IPv6, looking names up beforehand."""

import contextlib
import errno
import logging
import socket
from collections.abc import Callable, Mapping
from typing import Self

import trio

from mcnode.daemon.endpoint import send
from mcnode.daemon.sockets import open_udp
from mcnode.model.address import HostPort
from mcnode.model.errors import McnodeError, quoted
from mcnode.node.context import Address

log = logging.getLogger("mcnode")

_FIRST_RETRY, _LONGEST_RETRY = 1.0, 8.0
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
        self._dual = self.socket.getsockname()[0] == "::"
        self._spare: socket.socket | None = None
        self._reached = reached
        self._wanted: Mapping[str, HostPort] = {}
        self._changed = trio.Event()
        self.found: dict[str, Address] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()
        if self._spare:
            self._spare.close()

    def set_addresses(self, addresses: Mapping[str, HostPort]) -> None:
        self.found = {n: a for n, a in self.found.items() if addresses.get(n) == self._wanted[n]}
        self._wanted = addresses
        for name, address in addresses.items():
            if address.ip:
                with contextlib.suppress(OSError):  # Its zone may name an interface yet to come.
                    found = socket.getaddrinfo(*address, flags=socket.AI_NUMERICHOST)
                    self.found[name] = found[0][4]
        self._changed.set()

    def send(self, to: str | Address, datagram: bytes) -> Address | None:
        """Returns where the datagram went, or None if the node's name has not resolved."""
        address = self.found.get(to) if isinstance(to, str) else to
        if address is None:
            return None
        family = socket.AF_INET if len(address) == 2 else socket.AF_INET6
        if family == self.socket.family:
            send(self.socket, datagram, address)
        elif self._dual:
            send(self.socket, datagram, (f"::ffff:{address[0]}", address[1]))
        else:
            # Nodes answer to configured addresses, so this socket never needs to be read.
            with contextlib.suppress(OSError):
                self._spare = self._spare or open_udp(family)
                send(self._spare, datagram, address)
        return address

    async def resolve(self) -> None:
        while True:
            self._changed = trio.Event()
            async with trio.open_nursery() as nursery:
                for name, address in self._wanted.items():
                    if not (address.ip and name in self.found):
                        nursery.start_soon(self._track, name, address)
                await self._changed.wait()
                nursery.cancel_scope.cancel()

    async def _track(self, name: str, address: HostPort) -> None:
        wait, failing = _FIRST_RETRY, False
        while True:
            if name not in self.found or not self._reached(name):
                try:
                    await self._look_up(name, address)
                    failing = False
                except OSError as error:
                    if not failing:
                        log.warning(
                            f"the address of {quoted(name)}, {address.host}, does not resolve "
                            f"({error.strerror}); will keep trying"
                        )
                    failing = True
            await trio.sleep(wait)
            wait = min(2 * wait, _LONGEST_RETRY)

    async def _look_up(self, name: str, address: HostPort) -> None:
        """Take the name's next address, since the node may not listen at the last one."""
        records = await trio.socket.getaddrinfo(*address, type=socket.SOCK_DGRAM)
        ordered = sorted(records, key=lambda record: (record[0] != socket.AF_INET, record[4]))
        choices: list[Address] = list(dict.fromkeys(record[4] for record in ordered))
        last = self.found.get(name)
        if not self._changed.is_set():
            following = choices.index(last) + 1 if last in choices else 0
            self.found[name] = choices[following % len(choices)]


def _bind(listen: HostPort) -> socket.socket:
    try:
        with contextlib.ExitStack() as stack:
            family, _, _, _, address = socket.getaddrinfo(*listen, flags=socket.AI_NUMERICHOST)[0]
            sock = stack.enter_context(open_udp(family))
            if listen.host == "::":
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, False)
            sock.bind(address)
            stack.pop_all()
            return sock
    except OSError as error:
        if listen.host == "::" and error.errno == errno.EAFNOSUPPORT:
            return _bind(listen._replace(host="0.0.0.0"))
        cure = _BIND_CURES.get(error.errno or 0, "check address and listen")
        raise McnodeError(f"cannot listen on UDP {listen} ({error.strerror}); {cure}") from None
