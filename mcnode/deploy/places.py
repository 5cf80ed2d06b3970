"""Where a scenario's daemons and relays are reached, and that no two share a port."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mcnode.files.node_file import RELAY_OFFSET
from mcnode.model.address import HostPort, listening_address, parse_address
from mcnode.model.errors import InputError, at, listed, quoted
from mcnode.model.scenario import Host


class Place(NamedTuple):
    address: HostPort
    listen: HostPort


def find_places(hosts: Mapping[str, Host], nodes: list[str]) -> dict[str, Place]:
    if lacking := [node for node in nodes if node not in hosts]:
        raise InputError(
            f"there is no address for {listed(lacking)}; under [nodes], give each node a line "
            'such as a = { address = "192.0.2.1:7447" }'
        )
    places, owners = {}, dict[HostPort, str]()
    for node in nodes:
        with at(f"node {quoted(node)}"):
            address = parse_address("address", hosts[node].address)
            places[node] = Place(address, listening_address(address, hosts[node].listen))
            if (owner := owners.setdefault(address, node)) != node:
                raise InputError(f"{quoted(owner)} has address {address} too; change one's port")
    return places


def check_relay_ports(
    hosts: Mapping[str, Host], places: Mapping[str, Place], layered: Iterable[str]
) -> None:
    owners = {_socket(p.address, p.address.port): f"node {quoted(n)}" for n, p in places.items()}
    for node in layered:
        address, relay = places[node].address, f"the relay of {quoted(node)}"
        port = hosts[node].relay_port or address.port + RELAY_OFFSET
        cure = f"under [nodes], give {quoted(node)} a free relay_port"
        if port > 65535:
            raise InputError(f"{relay} would have port {port}, which is over 65535; {cure}")
        if (owner := owners.setdefault(_socket(address, port), relay)) != relay:
            raise InputError(f"{relay} would have port {port}, which {owner} has too; {cure}")


def _socket(address: HostPort, port: int) -> HostPort:
    return HostPort("127.0.0.1" if address.host == "localhost" else address.host, port)
