from typing import Any

import click

from mcnode.cli import options
from mcnode.cli.overlay_run import run_and_show
from mcnode.testbed.conductor import simulate


@click.command("simulate")
@options.problem
@options.overlay
def command(**rest: Any) -> None:
    """Run the same protocol in one process, in virtual time.

    SCENARIO is a TOML or JSON file, or example:NAME (see mcnode examples). A run repeats exactly
    for the same --seed.
    """
    run_and_show(simulate, rest)
