"""One deployed relay: its forwarder, with the file, signals and daemon's socket around it."""

import logging
import signal
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import trio

from mcnode.daemon import logs
from mcnode.daemon.notify import feed_watchdog, notify, notify_reloading
from mcnode.files.node_file import read_site
from mcnode.model.address import HostPort
from mcnode.model.errors import InputError, McnodeError, at, listed, quoted
from mcnode.relay.counts import Lookout
from mcnode.relay.feed import follow
from mcnode.relay.forwarder import Forwarder
from mcnode.relay.network import bind
from mcnode.relay.places import Places, find_places

_SIGNALS = signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    path: Path
    socket: Path
    ins: Mapping[str, HostPort]
    outs: Mapping[str, HostPort]
    hold_down: float
    metrics: HostPort | None


class Service:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._unknown: dict[str, list[str]] = {}
        self.name, self._places = self._read()
        with at(options.path):
            if not self._places.routes:
                raise InputError("none of its groups has layers, so this node needs no relay")
            if self._places.unused:
                raise InputError(self._places.unused[0])

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT."""
        options = self._options
        with (
            trio.open_signal_receiver(*_SIGNALS) as signals,
            Forwarder(
                bind(self._places.listen, "check address, listen and relay_port"), options.hold_down
            ) as self._forwarder,
        ):
            self._adopt(self._places)
            if options.metrics:
                from mcnode.daemon.scrapes import serve_metrics
                from mcnode.relay.metrics import families

                serve_metrics(options.metrics, lambda: families(self._forwarder))
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._forwarder.serve)
                nursery.start_soon(follow, options.socket, self._allocate)
                nursery.start_soon(self._look_out)
                nursery.start_soon(feed_watchdog)
                await self._obey(signals)
                nursery.cancel_scope.cancel()

    async def _obey(self, signals: AsyncIterator[int]) -> None:
        _ready("started", f"relaying {listed(self._places.routes)} on {self._places.listen}")
        async for number in signals:
            if number == signal.SIGHUP:
                self._reload()
            elif number == signal.SIGUSR1:
                self._forwarder.counts.report()
            else:
                break
        notify("STOPPING=1")
        self._forwarder.counts.report()
        logs.say(logging.INFO, "stopped", "stopped")

    def _read(self) -> tuple[str, Places]:
        options = self._options
        site = read_site(options.path, keyless=True)
        with at(options.path):
            return site.config.name, find_places(site, options.ins, options.outs)

    def _reload(self) -> None:
        notify_reloading()
        try:
            name, places = self._read()
            if (name, places.listen) != (self.name, self._places.listen):
                with at(self._options.path):
                    raise InputError("its name or listening address has changed; restart the relay")
            self._adopt(places)
        except McnodeError as error:
            text = f"not reloaded, so the running configuration stays: {error}"
            _ready("reload_failed", text, logging.ERROR)
        else:
            _ready("reloaded", "reloaded")

    def _adopt(self, places: Places) -> None:
        self._forwarder.configure(places)
        self._places = places
        for text in places.unused:
            logs.say(logging.WARNING, "unused", text)
        for group, route in places.routes.items():
            if not (route.inlets if route.parent is None else route.children or route.outlets):
                option = "--out" if route.parent else "--in"
                text = f"group {quoted(group)} has no {option}, so nothing of it leaves this relay"
                logs.say(logging.WARNING, "idle", text, group=group)

    def _allocate(self, group: str, own: int, children: Mapping[str, int]) -> None:
        self._forwarder.allocate(group, own, children)
        route = self._places.routes.get(group)
        takers = [name for name, layers in {self.name: own, **children}.items() if layers]
        unknown = [n for n in takers if not (route and (n == self.name or n in route.children))]
        if unknown and unknown != self._unknown.get(group):
            text = (
                f"group {quoted(group)}: the daemon gives layers to {listed(unknown)}, which this "
                "relay does not know there; reload it, or check --socket"
            )
            logs.say(logging.WARNING, "unknown", text, group=group)
        self._unknown[group] = unknown

    async def _look_out(self) -> None:
        lookout = Lookout(self._forwarder.counts, trio.current_time())
        while True:
            await trio.sleep(1)
            lookout.look(self._places.routes, trio.current_time())


def _ready(event: str, text: str, level: int = logging.INFO) -> None:
    logs.say(level, event, text)
    notify("READY=1", f"STATUS={text}")
