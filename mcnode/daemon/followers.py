"""A Unix socket on which local applications follow this node's own rates, as JSON Lines."""

import contextlib
import json
import socket
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import trio

from mcnode.model.errors import McnodeError, printable
from mcnode.model.result import finite
from mcnode.node.events import Allocation

SOCKET_FILE = "rates.sock"
MOST_FOLLOWERS = 64


def connect(path: Path) -> socket.socket:
    with contextlib.ExitStack() as stack:
        sock = stack.enter_context(socket.socket(socket.AF_UNIX))
        # From inside its folder, a socket's path fits the kernel's limit of about 100 bytes.
        with contextlib.chdir(path.parent):
            sock.connect(f"./{path.name}")
        stack.pop_all()
    return sock


@contextlib.contextmanager
def listening(path: Path) -> Iterator[socket.socket]:
    """Whoever may enter the socket's folder may connect. The socket takes no input."""
    with socket.socket(socket.AF_UNIX) as sock:
        try:
            if path.is_socket():
                try:
                    connect(path).close()
                except ConnectionRefusedError:
                    path.unlink()  # A daemon that was killed left it.
            with contextlib.chdir(path.parent):
                sock.bind(f"./{path.name}")
            path.chmod(0o666)
            sock.listen()
        except OSError as error:
            raise McnodeError(
                f"{printable(str(path))}: cannot offer rates there ({error.strerror or error}); "
                "give --socket an unused path in a writable folder"
            ) from None
        try:
            yield sock
        finally:
            with contextlib.suppress(OSError):
                path.unlink()


class Followers:
    """A slow follower holds nothing up: it skips to the latest rates when it reads again."""

    def __init__(self, allocations: Callable[[], Sequence[Allocation]]) -> None:
        self._allocations = allocations
        self._changed = trio.Event()

    def wake(self) -> None:
        self._changed.set()
        self._changed = trio.Event()

    async def serve(self, sock: socket.socket) -> None:
        listener = trio.SocketListener(trio.socket.from_stdlib_socket(sock))
        async with trio.open_nursery() as nursery:
            while True:
                try:
                    stream = await listener.accept()
                except OSError:
                    await trio.sleep(1)  # Out of descriptors, for now.
                    continue
                if len(nursery.child_tasks) < MOST_FOLLOWERS:
                    nursery.start_soon(self._follow, stream)
                else:
                    await stream.aclose()

    async def _follow(self, stream: trio.SocketStream) -> None:
        async with stream, trio.open_nursery() as nursery:
            nursery.start_soon(_cancel_once_closed, stream, nursery.cancel_scope)
            told: dict[str, Allocation] = {}
            with contextlib.suppress(trio.BrokenResourceError):
                while True:
                    changed, latest = self._changed, {a.group: a for a in self._allocations()}
                    news = [a for a in latest.values() if a != told.get(a.group)]
                    news += [Allocation(g, 0.0, 0.0, False) for g in told if g not in latest]
                    told = latest
                    await stream.send_all(b"".join(map(_line, news)))
                    await changed.wait()
            nursery.cancel_scope.cancel()


async def _cancel_once_closed(stream: trio.SocketStream, scope: trio.CancelScope) -> None:
    with contextlib.suppress(trio.BrokenResourceError):
        await stream.receive_some(1)
    scope.cancel()


def _line(allocation: Allocation) -> bytes:
    fields = {
        "group": allocation.group,
        "rate": finite(allocation.rate),
        "price": allocation.price,
        "stale": allocation.stale,
    }
    return json.dumps(fields).encode() + b"\n"
