"""Asking a running daemon to read its files again."""

from pathlib import Path

from mcnode.client.sockets import Connection
from mcnode.model.errors import InputError, printable


def identity(path: Path) -> str:
    """Tells a file from others, under whatever name a sandbox shows it."""
    try:
        found = path.stat()
    except OSError as error:
        raise InputError(
            f"{printable(str(path))}: cannot read it ({error.strerror}); check the path"
        ) from None
    return f"{found.st_dev}:{found.st_ino}"


def reload(socket: Path, node_file: Path, *, check: bool) -> None:
    """Raises why the daemon of `node_file` has not reloaded, or with `check`, why it would not."""
    request = {"reload": "check" if check else True, "file": identity(node_file)}
    with Connection(socket) as connection:
        connection.ask(request)
