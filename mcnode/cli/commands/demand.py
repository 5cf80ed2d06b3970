import signal
from pathlib import Path

import click

from mcnode.client.demands import Tie, send_demand
from mcnode.files.document import parse_document
from mcnode.model.errors import InputError, McnodeError


@click.command("demand")
@click.argument("path", metavar="SOCKET", type=click.Path(path_type=Path, readable=False))
@click.argument("group")
@click.argument("text", metavar="DEMAND")
@click.option("--tied", is_flag=True, help="Stay until stopped. The receiver has then left.")
def command(path: Path, group: str, text: str, tied: bool) -> None:
    """Change the local receiver's demand.

    SOCKET is the daemon's demand.sock, or the folder that holds it. DEMAND is JSON: a utility such
    as '{"utility": "log", "weight": 9}', false to leave, or null for the one in node.toml.
    """
    written = _parse(text)
    if not tied:
        send_demand(path, group, written)
        return
    tie = Tie(path, group)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        tie.hold(written)
        click.echo("The demand holds until this command is stopped.", err=True)
        tie.wait()
    except KeyboardInterrupt:
        return
    raise McnodeError(tie.ended)


def _parse(text: str) -> object:
    try:
        return parse_document(text, as_json=True)
    except InputError as error:
        cause = str(error).partition(";")[0]
        raise InputError(
            f"""DEMAND: {cause}; write '{{"utility": "log", "weight": 9}}' with all its quotes, """
            "false to leave, or null for the one in node.toml"
        ) from None
