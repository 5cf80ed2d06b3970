"""Whether this system has what daemons need: Unix sockets, signals, fork and file modes."""

import importlib
import os
import signal
import socket

from mcnode.model.errors import McnodeError


def has_posix() -> bool:
    try:
        for module in ("fcntl", "resource"):
            importlib.import_module(module)
    except ImportError:
        return False
    return hasattr(os, "fork") and hasattr(signal, "SIGHUP") and hasattr(socket, "AF_UNIX")


def require_posix(what: str) -> None:
    if not has_posix():
        raise McnodeError(
            f"{what} needs a POSIX system, such as Linux, macOS or WSL on Windows; "
            "solve and simulate work here"
        )
