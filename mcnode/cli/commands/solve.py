from typing import Any

import click

from mcnode.cli import options
from mcnode.cli.output import Output, exit_unless_converged
from mcnode.model.errors import at
from mcnode.model.limits import check_tolerance
from mcnode.model.scenario_file import load
from mcnode.testbed import reference


@click.command("solve")
@options.problem
def command(path: str, tolerance: float, market: bool, **rest: Any) -> None:
    """Solve centrally, without a protocol.

    SCENARIO is a TOML or JSON file, or example:NAME (see mcnode examples).
    """
    check_tolerance(tolerance)
    scenario = load(path)
    with at(path):
        result = reference.solve(scenario, tolerance, market=market)
    Output.take(rest).show(result)
    exit_unless_converged(result)
