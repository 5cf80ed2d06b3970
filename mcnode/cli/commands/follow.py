import select
from pathlib import Path

import click

from mcnode.cli.output import note
from mcnode.daemon.followers import SOCKET_FILE, connect
from mcnode.model.errors import McnodeError, printable

_PATIENCE = 1.0


@click.command("follow")
@click.argument("path", metavar="SOCKET", type=click.Path(path_type=Path, readable=False))
@click.option("--once", is_flag=True, help="Exit after the first line.")
def command(path: Path, once: bool) -> None:
    """Print a local daemon's rate as it changes.

    SOCKET is the daemon's rates.sock, or the folder that holds it. No keys are needed. The output
    is JSON Lines.
    """
    if path.is_dir() or path.suffix == ".toml":
        path = (path if path.is_dir() else path.parent) / SOCKET_FILE
    try:
        sock = connect(path)
    except OSError as error:
        raise McnodeError(
            f"{printable(str(path))}: cannot connect ({error.strerror or error}); start the "
            "daemon, or name its --socket, which under systemd is in /run/mcnode/NODE"
        ) from None
    with sock, sock.makefile(encoding="utf-8") as lines:
        if not select.select([sock], [], [], _PATIENCE)[0]:
            note("Waiting: this node is not a receiver, or has not been given a rate yet.")
        for line in lines:
            click.echo(line, nl=False)
            if once:
                return
    raise McnodeError(f"{printable(str(path))}: the daemon has stopped, or has too many followers")
