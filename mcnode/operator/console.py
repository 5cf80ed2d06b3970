"""The operator's machine on a real socket. No other module of this folder does any I/O."""

import contextlib
import math
import signal
from pathlib import Path
from random import SystemRandom
from typing import TypeVar

import trio

from mcnode.daemon.endpoint import Endpoint, run_tasks
from mcnode.daemon.network import Network
from mcnode.files.operator_file import read_operator_file
from mcnode.model.address import HostPort
from mcnode.model.config import Timers
from mcnode.model.errors import InputError
from mcnode.operator.inquiry import Inquiry
from mcnode.operator.machine import Operator, Procedure

T = TypeVar("T")

_TIMERS = Timers(first_repeat=0.25, max_repeat=0.5)


class Console:
    """For the overlay in the operator's file at `path`."""

    def __init__(self, path: Path, patience: float) -> None:
        self._path, self._patience = path, patience
        self._read()

    def outdated(self) -> bool:
        """Whether the file has changed. If so, the next procedure is for the new overlay."""
        with contextlib.suppress(OSError, InputError):  # It may be half way through being copied.
            if self._path.stat().st_mtime_ns != self._stamp and self._path.is_file():
                self._read()
                return True
        return False

    def perform(self, procedure: Procedure[T], *, limit: float = math.inf) -> T:
        """Run a procedure to its end. A signal interrupts it, as do `limit` seconds."""
        operator = Operator(self.deployment.keys, _TIMERS, SystemRandom())
        trio.run(self._serve, operator, procedure, limit)
        outcome: T = operator.outcome()
        return outcome

    def _read(self) -> None:
        deployment = read_operator_file(self._path)
        self._stamp, self.deployment = self._path.stat().st_mtime_ns, deployment
        nodes = list(deployment.addresses)
        self.inquiry = Inquiry(
            deployment.links, deployment.rosters, nodes, trio.current_time, self._patience
        )

    async def _serve(self, operator: Operator, procedure: Procedure[T], limit: float) -> None:
        finished = trio.Event()

        def drain() -> None:
            for to, datagram in operator.datagrams():
                network.send(to, datagram)
            if operator.finished:
                finished.set()

        def interrupt() -> None:
            operator.interrupt(trio.current_time())
            endpoint.flush()

        async def time_out() -> None:
            await trio.sleep(limit)
            interrupt()

        async def watch_signals() -> None:
            # A dropped terminal counts too, except under nohup.
            hangup = [signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN)
            with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, *hangup) as signals:
                async for _ in signals:
                    interrupt()

        with Network(HostPort("::", 0), operator.reaches) as network:
            network.set_addresses(self.deployment.addresses)
            endpoint = Endpoint(operator, network.socket, drain)
            operator.begin(procedure, trio.current_time())
            tasks = [network.resolve, endpoint.serve, time_out, watch_signals]
            await run_tasks(finished.wait, tasks)
