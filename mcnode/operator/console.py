"""The operator's machine on a real socket. Only this and `service` do any I/O here."""

import math
import signal
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from random import SystemRandom
from stat import S_ISREG
from typing import TypeAlias, TypeVar

import trio

from mcnode.daemon.endpoint import Endpoint, run_tasks
from mcnode.daemon.logs import log
from mcnode.daemon.network import Network
from mcnode.files.operator_file import read_operator_file
from mcnode.model.address import HostPort
from mcnode.model.errors import InputError
from mcnode.operator.inquiry import Inquiry
from mcnode.operator.machine import TIMERS, Operator, Procedure

T = TypeVar("T")
Task: TypeAlias = Callable[[], Awaitable[None]]


class Console:
    """For the overlay in the operator's file at `path`."""

    def __init__(self, path: Path, patience: float) -> None:
        self._path, self._patience = path, patience
        self._on_read: Callable[[], None] = lambda: None
        self._stamp = _stamp(path)
        self._read()

    def current(self) -> Inquiry:
        """The overlay as the file now has it. A running procedure reaches its new nodes too."""
        self.outdated()
        return self.inquiry

    def outdated(self) -> bool:
        """Whether the file has changed. If so, `inquiry` is now for the new overlay."""
        before, self._stamp = self._stamp, _stamp(self._path)
        if self._stamp == before:
            return False
        try:
            self._read()
        except OSError:
            return False  # It is being replaced.
        except InputError as error:
            log.warning(f"not read again, so the last good version stays: {error}")
            return False
        return True

    def perform(
        self, procedure: Procedure[T], *, limit: float = math.inf, service: Sequence[Task] = ()
    ) -> T:
        """Run a procedure to its end. A signal interrupts it, as do `limit` seconds.

        With the tasks of a `service` beside it, SIGHUP does not.
        """
        operator = Operator(self.deployment.keys, TIMERS, SystemRandom())
        trio.run(self._serve, operator, procedure, limit, service)
        outcome: T = operator.outcome()
        return outcome

    def _read(self) -> None:
        deployment = self.deployment = read_operator_file(self._path)
        nodes = list(deployment.addresses)
        self.inquiry = Inquiry(
            deployment.links,
            deployment.rosters,
            deployment.trees,
            nodes,
            trio.current_time,
            self._patience,
            deployment.unit,
        )
        self._on_read()

    async def _serve(
        self, operator: Operator, procedure: Procedure[T], limit: float, service: Sequence[Task]
    ) -> None:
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
                async for number in signals:
                    if not (service and number == signal.SIGHUP):
                        interrupt()

        def follow_file() -> None:
            operator.set_keys(self.deployment.keys)
            network.set_addresses(self.deployment.addresses)

        with Network(HostPort("::", 0), operator.reaches) as network:
            follow_file()
            self._on_read = follow_file
            endpoint = Endpoint(operator, network.socket, drain)
            operator.begin(procedure, trio.current_time())
            tasks = [network.resolve, endpoint.serve, time_out, watch_signals, *service]
            await run_tasks(finished.wait, tasks)


def _stamp(path: Path) -> tuple[int, ...]:
    """Changes with a file's content, mode or owner. A pipe has none, as it can be read once."""
    try:
        info = path.stat()
    except OSError:
        return ()
    stamp = info.st_ino, info.st_mtime_ns, info.st_mode, info.st_uid, info.st_gid
    return stamp if S_ISREG(info.st_mode) else ()
