"""What a relay has carried and lost, and the warnings that follow. It keeps no datagram."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from mcnode.daemon import logs
from mcnode.model.address import HostPort
from mcnode.model.errors import counted, quoted
from mcnode.relay.places import Route

WINDOW = 5.0
"""A layer's rate is taken over so many seconds, which evens out key frames."""
OVERRUN = 1.5
WARNING_GAP = 60.0

DROPS = {
    "not_from_parent": "only the parent's relay may send this group; check the parent's address",
    "unknown_layer": "node.toml has no such group or layer from a parent; reload this relay",
    "bad_version": "the sender's header has another version; run the same mcnode at both ends",
    "not_a_stream": "this port is for the parent's relay; send a stream to the source's --in",
}


@dataclass(slots=True)
class Count:
    """Without the relays' header. A layer's RTCP counts with it."""

    datagrams: int = 0
    bytes: int = 0


@dataclass(slots=True)
class Failure:
    count: int = 0
    last: Any = None
    """The sender of a refused datagram, or the error of a send."""


class Counts:
    """Layers are numbered from 1, and the child None is --out."""

    def __init__(self) -> None:
        self.received: dict[tuple[str, int], Count] = defaultdict(Count)
        self.sent: dict[tuple[str, int, str | None], Count] = defaultdict(Count)
        self.unsent: dict[str | None, Failure] = defaultdict(Failure)
        self.drops = {reason: Failure() for reason in DROPS}

    def to_dict(self) -> dict[str, Any]:
        return {
            "received": [
                {"group": group, "layer": layer, **asdict(count)}
                for (group, layer), count in self.received.items()
            ],
            "sent": [
                {"group": group, "layer": layer, "child": child, **asdict(count)}
                for (group, layer, child), count in self.sent.items()
            ],
            "unsent": [{"child": c, "datagrams": f.count} for c, f in self.unsent.items()],
            "drops": {reason: failure.count for reason, failure in self.drops.items()},
        }

    def report(self) -> None:
        parts = [
            f"{count.bytes:,} bytes of {quoted(group)} layer {layer} to {destination(child)}"
            for (group, layer, child), count in self.sent.items()
        ]
        text = f"sent {'; '.join(parts) or 'nothing'}"
        logs.say(logging.INFO, "counts", text, **self.to_dict())


def destination(child: str | None) -> str:
    return "--out" if child is None else quoted(child)


class Lookout:
    """Reads the counts now and then, and warns of each kind of trouble once a minute."""

    def __init__(self, counts: Counts, now: float) -> None:
        self._counts, self._began = counts, now
        self._bytes: dict[tuple[str, int], int] = {}
        self._told: dict[object, int] = {}
        self._quiet_until: dict[object, float] = {}

    def look(self, routes: Mapping[str, Route], now: float) -> None:
        for reason, failure in self._counts.drops.items():
            if count := self._news(("dropped", reason), failure, now):
                source = str(HostPort(failure.last[0].removeprefix("::ffff:"), failure.last[1]))
                text = f"dropped {count:,} as {reason}, the last from {source}: {DROPS[reason]}"
                _warn("dropped", text, reason=reason, count=count, address=source)
        for child, failure in self._counts.unsent.items():
            if count := self._news(("unsent", child), failure, now):
                text = f"could not send {counted(count, 'datagram')} to {destination(child)}"
                _warn("send_failed", f"{text} ({failure.last})", count=count, child=child)
        if now >= self._began + WINDOW:
            for group, route in routes.items():
                for layer, declared in enumerate(route.layers, 1):
                    self._check_rate(group, layer, declared, now)
            self._began = now

    def _check_rate(self, group: str, layer: int, declared: float, now: float) -> None:
        before = self._bytes.get((group, layer), 0)
        total = self._bytes[group, layer] = self._counts.received[group, layer].bytes
        rate = 8 * (total - before) / (now - self._began)
        if 0 < OVERRUN * declared < rate and self._may_warn(("overrun", group, layer), now):
            text = (
                f"group {quoted(group)}: layer {layer} runs at {rate / 1e3:,.0f} kbit/s, but is "
                f"declared as {declared / 1e3:,g}; lower the encoder's rate, or correct layers"
            )
            _warn("overrun", text, group=group, layer=layer, rate=rate, declared=declared)

    def _news(self, subject: object, failure: Failure, now: float) -> int:
        count = failure.count - self._told.get(subject, 0)
        if not (count and self._may_warn(subject, now)):
            return 0
        self._told[subject] = failure.count
        return count

    def _may_warn(self, subject: object, now: float) -> bool:
        if due := now >= self._quiet_until.get(subject, -math.inf):
            self._quiet_until[subject] = now + WARNING_GAP
        return due


def _warn(event: str, text: str, **fields: object) -> None:
    logs.say(logging.WARNING, event, text, **fields)
