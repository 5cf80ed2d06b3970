"""rates.sock, on which applications follow this node's own rates, and a relay its layers."""

import contextlib
import socket
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import trio

from mcnode.client.sockets import encode
from mcnode.daemon.local import Client, parse_request, refusal, serve_clients
from mcnode.model.config import NodeConfig
from mcnode.model.errors import InputError
from mcnode.model.result import finite
from mcnode.node.events import Allocation, Forwarding

MOST_FOLLOWERS = 64

Line: TypeAlias = dict[str, Any]


class Followed(Protocol):
    @property
    def config(self) -> NodeConfig: ...
    def allocations(self) -> Sequence[Allocation]: ...
    def forwardings(self) -> Sequence[Forwarding]: ...


@dataclass(slots=True)
class _Follower:
    forwarding: bool = False
    changed: trio.Event = field(default_factory=trio.Event)
    told: dict[str, Line] = field(default_factory=dict)


class Followers:
    """A slow follower holds nothing up: it skips to the latest lines when it reads again."""

    def __init__(self, node: Followed) -> None:
        self._node = node
        self._followers: dict[Client, _Follower] = {}

    def wake(self) -> None:
        for follower in self._followers.values():
            follower.changed.set()

    async def serve(self, sock: socket.socket) -> None:
        await serve_clients(sock, self._attend, MOST_FOLLOWERS)

    async def _attend(self, client: Client) -> None:
        follower = self._followers[client] = _Follower()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._tell, client, follower)
            try:
                await self._listen(client, follower)
            except InputError as error:
                client.say_last(refusal(error))
            except trio.BrokenResourceError:
                pass
            nursery.cancel_scope.cancel()
        del self._followers[client]

    async def _listen(self, client: Client, follower: _Follower) -> None:
        while line := await client.line():
            if follower.forwarding or parse_request(line) != {"forwarding": True}:
                raise InputError(
                    'this socket takes only {"forwarding": true}, once; demands go to demand.sock'
                )
            follower.forwarding, follower.told = True, {}
            follower.changed.set()
        await client.gone()

    async def _tell(self, client: Client, follower: _Follower) -> None:
        with contextlib.suppress(trio.BrokenResourceError):
            while True:
                follower.changed = trio.Event()
                told, latest = follower.told, self._lines(follower.forwarding)
                news = [line for group, line in latest.items() if line != told.get(group)]
                news += [_zeroed(line) for group, line in told.items() if group not in latest]
                follower.told = latest
                await client.send(b"".join(map(encode, news)))
                await follower.changed.wait()

    def _lines(self, forwarding: bool) -> dict[str, Line]:
        if forwarding:
            return {
                each.group: {"group": each.group, "own": each.own, "children": dict(each.children)}
                for each in self._node.forwardings()
            }
        unit = self._node.config.unit
        return {each.group: _rate_line(each, unit) for each in self._node.allocations()}


def _rate_line(allocation: Allocation, unit: str | None) -> Line:
    line: Line = {
        "group": allocation.group,
        "rate": finite(allocation.rate),
        "price": allocation.price,
        "stale": allocation.stale,
    }
    if allocation.layers is not None:
        line["layers"] = allocation.layers
    return line | {"unit": unit} if unit else line


def _zeroed(line: Line) -> Line:
    """The last word on a group that has gone."""
    zeros = {"rate": 0.0, "price": 0.0, "stale": False, "layers": 0, "own": 0}
    children = dict.fromkeys(line.get("children", ()), 0)
    return line | {
        key: zero for key, zero in (zeros | {"children": children}).items() if key in line
    }
