"""Follows the daemon's forwarding lines on rates.sock, across its restarts."""

import contextlib
import json
import logging
import socket
from collections.abc import AsyncGenerator, Callable, Mapping
from pathlib import Path
from typing import Any

import trio

from mcnode.client.sockets import encode, short_address
from mcnode.daemon import logs
from mcnode.model.errors import printable

_RETRY = 0.25
_LONGEST_LINE = 2**26
_ABSENT = "it is not running, or has another --socket"


async def follow(path: Path, allocate: Callable[[str, int, Mapping[str, int]], None]) -> None:
    shown, last = printable(str(path)), None
    while True:
        try:
            async with contextlib.aclosing(_lines(path)) as lines:
                async for line in lines:
                    if "rate" in line:
                        continue  # It was on its way before the request.
                    allocation = _parse(line)
                    if last != "":
                        logs.say(logging.INFO, "following", f"following the daemon at {shown}")
                    last = ""
                    allocate(*allocation)
            trouble = _ABSENT
        except (ConnectionError, FileNotFoundError, trio.BrokenResourceError):
            trouble = _ABSENT
        except OSError as error:
            trouble = error.strerror or str(error)
        except (ValueError, RecursionError):
            trouble = "it does not answer as rates.sock should; check --socket and its version"
        if trouble != last:
            text = f"no daemon at {shown} ({trouble}); forwarding as before until there is one"
            logs.say(logging.WARNING, "no_daemon", text)
        last = trouble
        await trio.sleep(_RETRY)


async def _lines(path: Path) -> AsyncGenerator[dict[str, Any], None]:
    with trio.socket.socket(socket.AF_UNIX) as sock:
        with short_address(path) as address:
            await sock.connect(address)
        stream, buffer = trio.SocketStream(sock), b""
        await stream.send_all(encode({"forwarding": True}))
        async for data in stream:
            *lines, buffer = (buffer + data).split(b"\n")
            if len(buffer) > _LONGEST_LINE:
                raise ValueError
            for line in map(json.loads, lines):
                if not isinstance(line, dict):
                    raise ValueError
                yield line


def _parse(line: dict[str, Any]) -> tuple[str, int, Mapping[str, int]]:
    match line:
        case {"group": str(group), "own": int(own), "children": dict(children)} if all(
            isinstance(layers, int) and layers >= 0 for layers in (own, *children.values())
        ):
            return group, own, children
    raise ValueError
