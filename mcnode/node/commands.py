"""What a node does for each of the operator's requests. No reply holds a utility or a key."""

from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

from mcnode.model.errors import InputError, McnodeError, quoted
from mcnode.model.limits import check_number, check_tolerance
from mcnode.model.result import finite
from mcnode.node.context import Context, Neighbour
from mcnode.node.control import Message
from mcnode.node.member import Member
from mcnode.node.prices import Prices, Trial
from mcnode.wire.auth import fingerprints

_LONGEST_LEASE = 3600.0


def carry_out(request: Message, prices: Prices, members: Collection[Member]) -> Message:
    try:
        match request.get("do"):
            case "report":
                if request.get("probe"):
                    for member in members:
                        member.probe()
                only = request.get("sources")
                groups = {
                    member.group: member.standing().to_dict()
                    for member in members
                    if not (only and member.uplink)
                }
                on_trial = "auction" in request and prices.renew(_auction(request))
                return {"groups": groups, "on_trial": on_trial}
            case "set-price":
                prices.set(_prices(request))
            case "trial":
                lease = min(check_number("lease", request.get("lease")), _LONGEST_LEASE)
                tolerance = check_tolerance(request.get("tolerance"))
                prices.attempt(Trial(_auction(request), _prices(request), tolerance, lease))
            case "commit":
                prices.commit(_auction(request), _prices(request))
            case "abort":
                prices.abort(_auction(request))
            case unknown:
                raise InputError(f"unknown request {quoted(unknown)}; upgrade mcnode on this node")
    except McnodeError as error:
        return {"error": str(error)}
    return {}


def _auction(request: Message) -> int:
    auction = request.get("auction")
    if type(auction) is not int or not 0 < auction < 2**64:
        raise InputError("auction must be a 64-bit number above 0")
    return auction


def _prices(request: Message) -> dict[str, float]:
    prices = request.get("prices")
    if not isinstance(prices, dict):
        raise InputError("prices must map children to numbers")
    return {child: check_number("price", price, zero=True) for child, price in prices.items()}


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
        allocation = member.allocation
        groups[member.group] = {
            "settled": member.settled,
            "stale": member.stale,
            "rate": finite(allocation.rate) if allocation else None,
            "price": allocation.price if allocation else None,
            "links": links,
        }
    peers = {
        name: {
            "round_trip": neighbour.session.round_trip,
            "sent": neighbour.sent,
            "keys": len(neighbour.session.keys),
            "key_failures": neighbour.key_failures,
        }
        for name, neighbour in neighbours.items()
    }
    counters = {f.name: getattr(context.counters, f.name) for f in fields(context.counters)}
    return {
        "groups": groups,
        "neighbours": peers,
        "prices": {child: prices.of(child) for child in context.config.prices},
        "on_trial": prices.trial is not None,
        "key_fingerprints": fingerprints(context.config.operator_keys),
        "counters": counters | {"drops": dict(context.counters.drops)},
    }
