"""The operator's end of a deployed overlay: runs procedures over a real socket."""

import math
import signal
from collections.abc import Awaitable, Callable
from random import SystemRandom
from typing import TypeVar

import trio

from mcnode.daemon.endpoint import Endpoint, run_tasks
from mcnode.daemon.network import Network
from mcnode.model.address import HostPort
from mcnode.model.config import Timers
from mcnode.model.operator_file import Deployment
from mcnode.node.inquiry import Inquiry
from mcnode.node.operator import Operator, Procedure

T = TypeVar("T")

_TIMERS = Timers(first_repeat=0.25, max_repeat=0.5)


class Interrupted(Exception):
    """A signal arrived, or the time ran out, before a procedure had finished."""


class Console:
    def __init__(self, deployment: Deployment, patience: float) -> None:
        self.deployment = deployment
        nodes = list(deployment.addresses)
        self.inquiry = Inquiry(
            deployment.links, deployment.rosters, nodes, trio.current_time, patience
        )
        self._operator = Operator(deployment.keys, _TIMERS, SystemRandom())
        self._finished = trio.Event()
        self._scope = trio.CancelScope()

    def session(self, work: Callable[[], Awaitable[T]]) -> T:
        """Run `work`, which may call `perform`."""
        return trio.run(self._serve, work)

    async def perform(
        self, procedure: Procedure[T], *, limit: float = math.inf, interruptible: bool = True
    ) -> T:
        self._finished = trio.Event()
        self._operator.begin(procedure, trio.current_time())
        self._endpoint.flush()
        with trio.move_on_after(limit) as scope:
            if interruptible:
                self._scope = scope
            await self._finished.wait()
            outcome: T = self._operator.outcome()
            return outcome
        raise Interrupted

    async def _serve(self, work: Callable[[], Awaitable[T]]) -> T:
        addresses = self.deployment.addresses
        with Network(HostPort("::", 0), self._operator.reaches) as self._network:
            self._network.set_addresses(addresses)
            self._endpoint = Endpoint(self._operator, self._network.socket, self._drain)
            return await run_tasks(
                work, [self._network.resolve, self._endpoint.serve, self._watch_signals]
            )

    async def _watch_signals(self) -> None:
        # A dropped terminal counts too, except under nohup.
        hangup = [signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN)
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, *hangup) as signals:
            async for _ in signals:
                self._scope.cancel()

    def _drain(self) -> None:
        for to, datagram in self._operator.datagrams():
            self._network.send(to, datagram)
        if self._operator.finished:
            self._finished.set()
