"""What belongs in a deploy folder."""

import json
import secrets
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mcnode.deploy.names import folder_names, instance_name
from mcnode.deploy.record import PRIVATE, RECORD_FILE, Record
from mcnode.files.disk import bundled, read_text
from mcnode.files.key_file import KEY_FILE, NodeKeys, keys_toml
from mcnode.files.node_file import NODE_FILE, Site, node_toml
from mcnode.files.operator_file import OPERATOR_FILE, Deployment, operator_toml
from mcnode.model.address import HostPort, listening_address, parse_address
from mcnode.model.config import KEY_BYTES, Keys, NodeConfig, Timers, node_configs, roles_by_node
from mcnode.model.errors import InputError, at, listed, quoted
from mcnode.model.messages import METHODS
from mcnode.model.scenario import Scenario
from mcnode.model.standing import rosters

UNIT_FILE = "mcnode@.service"
INVENTORY_FILE = "inventory.json"
ROTATION_STEPS = 3


class File(NamedTuple):
    text: str
    mode: int = 0o644


def next_record(scenario: Scenario, record: Record, *, rotate: bool) -> Record:
    """Give every node a folder and every pair a key, keeping those that they have."""
    roles = roles_by_node(scenario)
    holders = [frozenset([node]) for node in roles]
    holders += [frozenset(ends) for ends in sorted(scenario.tree_links())]
    keys = {each: record.keys.get(each) or _new_key() for each in holders}
    step = record.rotation + rotate
    if rotate:
        keys = {each: _rotated(old, step) for each, old in keys.items()}
    reserved = (OPERATOR_FILE, RECORD_FILE, UNIT_FILE, INVENTORY_FILE, KEY_FILE)
    folders = folder_names(roles, record.folders, reserved)
    return replace(record, folders=folders, keys=keys, rotation=step % ROTATION_STEPS)


def _new_key() -> Keys:
    return (secrets.token_bytes(KEY_BYTES),)


def _rotated(keys: Keys, step: int) -> Keys:
    """Accept a new key, sign with it, drop the old. Nodes one step apart understand each other."""
    if step == 1:
        return keys[:1] + _new_key()
    return keys[::-1] if step == 2 else keys[:1]


def contents(scenario: Scenario, record: Record) -> dict[str, File]:
    """Each file by its path inside the folder."""
    configs, files = _configs(scenario, record), {}
    places = _places(scenario, list(configs))
    addresses = {node: address for node, (address, _) in places.items()}
    for node, config in configs.items():
        near = {name: addresses[name] for name in config.neighbours}
        ports = {n: port for n in (node, *near) if (port := scenario.hosts[n].relay_port)}
        site = Site(config, *places[node], near, ports)
        files[f"{record.folders[node]}/{NODE_FILE}"] = File(node_toml(site))
        if site.authenticated:
            text = keys_toml(NodeKeys(node, config.operator_keys, config.keys))
            files[f"{record.folders[node]}/{KEY_FILE}"] = File(text, PRIVATE)
    keys = {node: config.operator_keys for node, config in configs.items()}
    deployment = Deployment(
        scenario.links, rosters(scenario), scenario.trees, addresses, keys, scenario.unit
    )
    return files | {
        OPERATOR_FILE: File(operator_toml(deployment), PRIVATE),
        UNIT_FILE: File(read_text(bundled("systemd") / UNIT_FILE)),
        INVENTORY_FILE: File(_inventory(addresses, record.folders)),
    }


def _configs(scenario: Scenario, record: Record) -> dict[str, NodeConfig]:
    settings = record.settings
    return node_configs(
        scenario,
        lambda *holders: record.keys[frozenset(holders)] if settings.authenticate else (),
        method=METHODS[settings.method],
        tolerance=settings.tolerance,
        timers=Timers(hold=settings.hold),
    )


def _places(scenario: Scenario, nodes: list[str]) -> dict[str, tuple[HostPort, HostPort]]:
    """Where each node is reached, and where it listens."""
    if lacking := [node for node in nodes if node not in scenario.hosts]:
        raise InputError(
            f"there is no address for {listed(lacking)}; under [nodes], give each node a line "
            'such as a = { address = "192.0.2.1:7447" }'
        )
    places, owners = {}, dict[HostPort, str]()
    for node in nodes:
        with at(f"node {quoted(node)}"):
            address = parse_address("address", scenario.hosts[node].address)
            places[node] = address, listening_address(address, scenario.hosts[node].listen)
            if (owner := owners.setdefault(address, node)) != node:
                raise InputError(f"{quoted(owner)} has address {address} too; change one's port")
    return places


def _inventory(addresses: Mapping[str, HostPort], folders: Mapping[str, str]) -> str:
    hosts: dict[str, dict[str, Any]] = {}
    for node, address in addresses.items():
        local = {"ansible_connection": "local"} if address.is_loopback else {}
        host = hosts.setdefault("localhost" if local else address.host, dict(local))
        entry = {"folder": folders[node], "instance": instance_name(folders[node])}
        host.setdefault("mcnode_nodes", []).append(entry)
    return json.dumps({"mcnode": {"hosts": hosts}}, indent=2, ensure_ascii=False) + "\n"
