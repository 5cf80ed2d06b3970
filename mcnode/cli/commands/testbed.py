from functools import partial
from typing import Any

import click

from mcnode.cli import options
from mcnode.cli.overlay_run import run_and_show
from mcnode.testbed.conductor import run_testbed
from mcnode.testbed.plan import PROCESS_PER_NODE_UP_TO


@click.command("testbed")
@options.problem
@options.overlay
@click.option(
    "--processes",
    type=click.IntRange(min=1),
    metavar="N",
    help=f"Pack the nodes into N processes. By default each of up to {PROCESS_PER_NODE_UP_TO} "
    "nodes has its own, and more are packed into one per core.",
)
@click.option(
    "--base-port",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    help="Use consecutive ports from here, as a capture filter needs, instead of free ones.",
)
@click.option("-v", "--verbose", is_flag=True, help="List each node's process and port.")
def command(processes: int | None, base_port: int | None, verbose: bool, **rest: Any) -> None:
    """Run real daemons on loopback, one process per node.

    SCENARIO is a TOML or JSON file, or example:NAME (see mcnode examples).
    """
    run = partial(run_testbed, processes=processes, base_port=base_port, verbose=verbose)
    run_and_show(run, rest)
