"""Addresses as people write them: a host name or an IP address, and a port."""

import re
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from mcnode.model.errors import InputError, quoted

DEFAULT_PORT = 7447

_FORM = re.compile(r"(?:\[(?P<bracketed>[^\[\]]+)\]|(?P<bare>[^\[\]:]+))(?::(?P<port>[0-9]{1,9}))?")
_HOST_NAME = re.compile(r"(?![\d.]+$)\w[\w-]*(?:\.\w[\w-]*)*\.?", re.ASCII)
_ZONE = re.compile(r"[\w.-]*", re.ASCII)


class HostPort(NamedTuple):
    host: str
    port: int

    @property
    def ip(self) -> IPv4Address | IPv6Address | None:
        """None if `host` is a name."""
        try:
            return ip_address(self.host)
        except ValueError:
            return None

    @property
    def is_loopback(self) -> bool:
        return ip.is_loopback if (ip := self.ip) else self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(what: str, text: str, *, wildcard: bool = False) -> HostPort:
    """`wildcard` admits 0.0.0.0 and [::], at which a daemon can listen but cannot be reached."""
    form = _FORM.fullmatch(text.strip())
    host = form and _host(form["bracketed"] or form["bare"], named=bool(form["bare"]))
    if not form or not host:
        raise InputError(
            f"{what} is {quoted(text)}, which is not an address; write it like "
            "192.0.2.1:7447, [2001:db8::1]:7447 or edge.example.net:7447"
        )
    address = HostPort(host, int(form["port"] or DEFAULT_PORT))
    if not 0 < address.port < 65536:
        raise InputError(f"{what} has port {address.port}; give one from 1 to 65535")
    if (ip := address.ip) and (ip.is_multicast or (ip.is_unspecified and not wildcard)):
        raise InputError(
            f"{what} is {address}, which is not one host's address; give the one at which "
            "its neighbours reach the node, and put a wildcard in listen"
        )
    return address


def _host(text: str, *, named: bool) -> str | None:
    if ip := HostPort(text, 0).ip:
        return str(ip) if _ZONE.fullmatch(text.partition("%")[2]) else None
    try:
        name = text.encode("idna").decode().lower()
    except UnicodeError:
        return None
    return name if named and len(name) < 255 and _HOST_NAME.fullmatch(name) else None


def listening_address(address: HostPort, listen: str | None) -> HostPort:
    """Where a daemon binds. A host's own name often resolves to loopback, so it is not asked."""
    chosen = address if listen is None else parse_address("listen", listen, wildcard=True)
    if chosen.ip:
        return chosen
    if chosen.is_loopback:
        return chosen._replace(host="127.0.0.1")
    if listen is None:
        return chosen._replace(host="::")
    raise InputError(f"listen is {chosen}; give an IP address, or [::]:{chosen.port} for all")
