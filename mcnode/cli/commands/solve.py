from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

from mcnode.cli import observe, options
from mcnode.cli.output import Output, exit_unless_converged, note_round, warn
from mcnode.files.scenario_file import load
from mcnode.model.errors import at
from mcnode.model.limits import check_tolerance
from mcnode.report.columns import columns, number
from mcnode.report.observer import observing
from mcnode.solver import reference

_SCHEMES = {
    "multirate": "multirate multicast",
    "single_rate": "single-rate multicast",
    "unicast": "unicast",
    "greedy": "greedy choice of layers",
}


@click.command("solve")
@options.problem
@click.option(
    "--compare",
    is_flag=True,
    help="With --market, also give the welfare of single-rate multicast and of unicast, or with "
    "layers that of the greedy choice.",
)
@click.option(
    "--exact",
    is_flag=True,
    help="With --market, where every group has layers, find the true optimum through HiGHS.",
)
@click.option(
    "--time-limit",
    type=float,
    metavar="SECONDS",
    help=f"When --exact settles for its best so far.  [default: {reference.TIME_LIMIT:g}]",
)
@observe.report_option
def command(path: str, tolerance: float, report: Path | None, **rest: Any) -> None:
    """Solve centrally, without a protocol.

    SCENARIO is a TOML or JSON file, or example:NAME (see mcnode examples).
    """
    output = Output.take(rest)
    check_tolerance(tolerance)
    reference.check_options(**rest)
    scenario = load(path)
    with observing(report) as observer:
        with at(path):
            result = reference.solve(scenario, tolerance, on_round=note_round, **rest)
        if rest["exact"] and not result.converged:
            warn(
                "this choice fits, but is not proven the best: the optimum lies between its "
                "welfare and the bound. A longer --time-limit narrows that."
            )
        output.show(result, _comparison(result.comparison) if result.comparison else ())
        observer.finish(result, Path(path).name)
    exit_unless_converged(result)


def _comparison(welfares: Mapping[str, float | None]) -> Iterator[str]:
    best, rows = welfares["multirate"], [["on the same trees", "welfare", "difference"]]
    for scheme, welfare in welfares.items():
        gap = None if best is None or welfare is None else welfare - best
        rows.append([_SCHEMES[scheme], number(welfare), number(gap)])
    yield ""
    yield from columns(rows, right=(1, 2))
