from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from mcnode.cli import observe, options
from mcnode.cli.output import Output, exit_unless_converged, note_round
from mcnode.files.scenario_file import load
from mcnode.model.errors import InputError, at
from mcnode.model.limits import check_tolerance
from mcnode.report.columns import columns, number
from mcnode.report.observer import observing
from mcnode.solver import reference
from mcnode.solver.compare import alternatives

_SCHEMES = {
    "multirate": "multirate multicast",
    "single_rate": "single-rate multicast",
    "unicast": "unicast",
}


@click.command("solve")
@options.problem
@click.option(
    "--compare",
    is_flag=True,
    help="With --market, also give the welfare of single-rate multicast and of unicast.",
)
@observe.report_option
def command(
    path: str, tolerance: float, market: bool, compare: bool, report: Path | None, **rest: Any
) -> None:
    """Solve centrally, without a protocol.

    SCENARIO is a TOML or JSON file, or example:NAME (see mcnode examples).
    """
    check_tolerance(tolerance)
    if compare and not market:
        raise InputError("--compare weighs uses of the same capacities; add --market")
    scenario, output = load(path), Output.take(rest)
    with observing(report) as observer:
        with at(path):
            result = reference.solve(scenario, tolerance, market=market, on_round=note_round)
        if compare:
            welfares = {"multirate": result.welfare, **alternatives(scenario, tolerance)}
            output.show(result, _comparison(welfares), comparison=welfares)
        else:
            output.show(result)
        observer.finish(result, Path(path).name)
    exit_unless_converged(result)


def _comparison(welfares: Mapping[str, float | None]) -> Iterator[str]:
    best, rows = welfares["multirate"], [["on the same trees", "welfare", "difference"]]
    for scheme, welfare in welfares.items():
        gap = None if best is None or welfare is None else welfare - best
        rows.append([_SCHEMES[scheme], number(welfare), number(gap)])
    yield ""
    yield from columns(rows, right=(1, 2))
