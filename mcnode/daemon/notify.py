"""systemd's notification protocol, as sd_notify(3) gives it. Without systemd it does nothing."""

import contextlib
import os
import socket
import time

import trio


def notify(*assignments: str) -> None:
    path = os.environ.get("NOTIFY_SOCKET", "")
    if not path.startswith(("/", "@")):
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.sendto("\n".join(assignments).encode(), "\0" + path[1:] if path[0] == "@" else path)


def notify_reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


async def feed_watchdog() -> None:
    """This shares the protocol's event loop, so it stops if that hangs."""
    period, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if period.isdecimal() and int(period) and os.environ.get("WATCHDOG_PID", pid) == pid:
        while True:
            notify("WATCHDOG=1")
            await trio.sleep(int(period) / 1e6 / 3)
