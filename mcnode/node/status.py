"""A node's account of itself, for `ctl status` and for metrics. It holds no utility and no key."""

from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

from mcnode.model.result import finite
from mcnode.node.context import Context
from mcnode.node.control import Message
from mcnode.node.member import Member
from mcnode.node.neighbour import Neighbour
from mcnode.node.prices import Prices
from mcnode.wire.auth import fingerprints
from mcnode.wire.layout import VERSION


def provenance(context: Context, prices: Prices) -> Message:
    """Where the node's configuration and prices came from. Auctions are named in hexadecimal."""
    saved = prices.saved
    auctions = {override.auction for override in saved.overrides.values()} - {0}
    return {
        "protocol": VERSION,
        "stamp": context.config.stamp,
        "auctions": [f"{auction:x}" for auction in sorted(auctions)],
        "prepared": f"{saved.prepared:x}" if saved.pending else None,
    }


def status(
    context: Context,
    prices: Prices,
    members: Collection[Member],
    neighbours: Mapping[str, Neighbour],
) -> Message:
    groups = {}
    for member in members:
        links: dict[str, Any] = {
            link.neighbour.name: {
                "role": "parent" if link is member.uplink else "child",
                "state": link.state.value,
                "cause": link.cause,
            }
            for link in member.links
        }
        outlet = member.outlet
        allocation = outlet.allocation
        groups[member.group] = {
            "settled": member.settled,
            "stale": member.stale,
            "rate": finite(allocation.rate) if allocation else None,
            "price": allocation.price if allocation else None,
            "layers": allocation.layers if allocation else None,
            "rate_age": None if outlet.since is None else context.now - outlet.since,
            "epochs": outlet.epochs,
            "links": links,
        }
    peers = {
        name: {
            "round_trip": neighbour.session.round_trip,
            "protocol": neighbour.session.version if neighbour.session.peer_incarnation else None,
            "sent": neighbour.sent,
            "keys": len(neighbour.session.keys),
            "key_failures": neighbour.key_failures,
        }
        for name, neighbour in neighbours.items()
    }
    counters = {f.name: getattr(context.counters, f.name) for f in fields(context.counters)}
    return {
        **provenance(context, prices),
        "groups": groups,
        "neighbours": peers,
        "prices": {child: prices.of(child).price for child in context.config.prices},
        "on_trial": prices.trial is not None,
        "key_fingerprints": fingerprints(context.config.operator_keys),
        "counters": counters | {"drops": dict(context.counters.drops)},
    }
