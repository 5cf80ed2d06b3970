"""One deployed node: its machine, with the files, signals and sockets around it."""

import contextlib
import logging
import os
import signal
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from random import SystemRandom

import trio

from mcnode.capture.writer import CaptureFile
from mcnode.daemon import followers, logs
from mcnode.daemon.endpoint import Endpoint, run_tasks
from mcnode.daemon.network import Network
from mcnode.daemon.notify import feed_watchdog, notify, notify_reloading
from mcnode.daemon.sockets import answer_window
from mcnode.daemon.state import STATE_FILE, read_state, write_state
from mcnode.files.node_file import Site, read_site
from mcnode.model.address import HostPort
from mcnode.model.errors import InputError, McnodeError, at
from mcnode.model.trace import Seen
from mcnode.node.context import Address
from mcnode.node.events import Allocation
from mcnode.node.machine import Node
from mcnode.node.prices import Saved


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    path: Path
    keys: Path | None = None
    state: Path | None = None
    socket: Path | None = None
    capture: Path | None = None
    metrics: HostPort | None = None
    insecure: bool = False

    @property
    def state_file(self) -> Path:
        return self.state or self.path.parent / STATE_FILE

    def read(self) -> Site:
        site = read_site(self.path, self.keys)
        if not (site.authenticated or site.listen.is_loopback or self.insecure):
            with at(self.path):
                raise InputError(
                    f"it has no keys, so anyone who can reach {site.listen} could set its prices; "
                    "deploy with keys, or add --insecure"
                )
        return site

    def read_state(self, site: Site) -> Saved:
        return read_state(self.state_file, site.config.name)


class Service:
    def __init__(self, options: Options, site: Site) -> None:
        self._options, self._site = options, site
        self._saved = options.read_state(site)
        self._capture: CaptureFile | None = None

    async def run(self) -> None:
        """Serve until SIGTERM or SIGINT."""
        options, site = self._options, self._site
        with contextlib.ExitStack() as stack:
            signals = stack.enter_context(
                trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
            )
            # The port comes first, so that a second start fails before it touches any file.
            network = Network(site.listen, lambda name: self._node.reaches(name))
            self._network = stack.enter_context(network)
            network.set_addresses(site.neighbours)
            self._node = Node(
                site.config,
                trio.current_time(),
                SystemRandom(),
                window=answer_window(network.socket),
                saved=self._saved,
                store=partial(write_state, options.state_file, site.config.name),
            )
            self._endpoint = Endpoint(self._node, network.socket, self._drain)
            self._followers = followers.Followers(self._node.allocations)
            tasks = [network.resolve, self._endpoint.serve, feed_watchdog]
            if options.metrics:
                from mcnode.daemon.metrics import serve_metrics

                serve_metrics(options.metrics, self._node.status)
            try:
                path = options.socket or options.path.parent / followers.SOCKET_FILE
                listener = stack.enter_context(followers.listening(path))
                tasks.append(partial(self._followers.serve, listener))
            except McnodeError as error:
                if options.socket:
                    raise
                logs.say(logging.WARNING, "socket", str(error))
            if site.config.prices and not os.access(options.state_file.parent, os.W_OK):
                problem = "cannot be written, so ctl can set no price here; give --state another"
                logs.say(logging.WARNING, "state", f"{options.state_file} {problem}")
            if options.capture:
                file = CaptureFile(options.capture, self._names(), logs.log.warning)
                self._capture = stack.enter_context(file)
                self._endpoint.on_receive = self._record_arrival
            await run_tasks(partial(self._obey, signals), tasks)

    async def _obey(self, signals: AsyncIterator[int]) -> None:
        keyless = "" if self._site.authenticated else ", without keys"
        self._ready("started", f"listening on {self._site.listen}{keyless}")
        async for number in signals:
            if number != signal.SIGHUP:
                break
            notify_reloading()
            try:
                self._reload()
            except McnodeError as error:
                text = f"not reloaded, so the running configuration stays: {error}"
                self._ready("reload_failed", text, logging.ERROR)
            else:
                self._ready("reloaded", "reloaded")
        notify("STOPPING=1")
        logs.say(logging.INFO, "stopped", "stopped")

    def _ready(self, event: str, text: str, level: int = logging.INFO) -> None:
        logs.say(level, event, text)
        notify("READY=1", f"STATUS={text}")

    def _reload(self) -> None:
        site = self._options.read()
        if (site.config.name, site.listen) != (self._site.config.name, self._site.listen):
            with at(self._options.path):
                raise InputError("its name or listening address has changed; restart the daemon")
        self._site = site
        self._network.set_addresses(site.neighbours)
        self._node.reconfigure(site.config, trio.current_time())
        if self._capture:
            self._capture.learn(self._names())
        self._endpoint.flush()
        self._followers.wake()

    def _drain(self) -> None:
        for to, datagram in self._node.datagrams():
            address = self._network.send(to, datagram)
            if self._capture and address:
                self._capture(Seen(time.time(), self._site.listen, address[:2], datagram))
        if self._capture:
            self._capture.flush()
        for event in self._node.events():
            logs.report(event)
            if isinstance(event, Allocation):
                self._followers.wake()

    def _record_arrival(self, datagram: bytes, address: Address) -> bool:
        assert self._capture is not None
        self._capture(Seen(time.time(), address[:2], self._site.listen, datagram))
        return True

    def _names(self) -> list[str]:
        config = self._site.config
        return [config.name, *config.neighbours, *config.roles]
