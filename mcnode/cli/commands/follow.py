from pathlib import Path

import click

from mcnode.cli.output import note, print_json
from mcnode.client.rates import Feed
from mcnode.client.sockets import RATES_SOCKET, Connection, locate
from mcnode.model.errors import quoted

_PATIENCE = 1.0


@click.command("follow")
@click.argument("path", metavar="SOCKET", type=click.Path(path_type=Path, readable=False))
@click.option("--once", is_flag=True, help="Print the rate in force in each group, and exit.")
@click.option("--group", help="Print only this group's rate.")
def command(path: Path, once: bool, group: str | None) -> None:
    """Print a local daemon's rate as it changes.

    SOCKET is the daemon's rates.sock, or the folder that holds it. No keys are needed. The output
    is JSON Lines.
    """
    with Connection(locate(path, RATES_SOCKET)) as connection:
        feed = Feed(connection, group)
        try:
            first = feed.next(_PATIENCE)
        except TimeoutError:
            which = "" if group is None else f" of {quoted(group)}"
            note(f"Waiting: this node is not a receiver{which}, or has not been given a rate yet.")
            first = feed.next()
        print_json(first)
        for line in feed.others(first) if once else iter(feed.next, None):
            print_json(line)
