"""Options that several commands share."""

from collections.abc import Callable
from typing import Any, TypeAlias

import click

from mcnode.cli import observe
from mcnode.model.errors import InputError, quoted
from mcnode.model.limits import DEFAULT_TOLERANCE
from mcnode.model.messages import METHODS
from mcnode.report.rows import TABLES

Decorator: TypeAlias = Callable[[Callable[..., Any]], Callable[..., Any]]


def combined(*decorators: Decorator) -> Decorator:
    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


class _NodeAtTime(click.ParamType):  # type: ignore[type-arg]
    name = "NODE@SECONDS"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, float]:
        node, _, seconds = value.rpartition("@")
        try:
            if node:
                return node, float(seconds)
        except ValueError:
            pass
        self.fail(f"{quoted(value)} is not NODE@SECONDS, such as n3@0.5", param, ctx)


def _fault(name: str, metavar: str, text: str) -> Decorator:
    return click.option(f"--{name}", type=float, default=0.0, metavar=metavar, help=text)


def _incident(name: str, text: str) -> Decorator:
    return click.option(f"--{name}", type=_NodeAtTime(), multiple=True, help=text)


def _not_beside_json(context: click.Context, option: click.Parameter, value: object) -> object:
    if value and context.params["as_json"]:
        raise InputError(f"{option.opts[0]} and --json both choose what is printed; give one")
    return value


tolerance = click.option(
    "--tolerance",
    type=float,
    default=DEFAULT_TOLERANCE,
    show_default=True,
    help="Relative accuracy of the rates.",
)

method = click.option(
    "--method",
    type=click.Choice(list(METHODS), case_sensitive=False),
    default="sweep",
    show_default=True,
    help="bisection is the paper's algorithm, and suits shallow trees only.",
)

output = combined(
    click.option(
        "--json", "as_json", is_flag=True, is_eager=True, help="Print the result as JSON."
    ),
    click.option(
        "--csv",
        "as_csv",
        is_flag=True,
        callback=_not_beside_json,
        help="Print a row of CSV for each receiver.",
    ),
    click.option(
        "--rows",
        type=click.Choice(list(TABLES), case_sensitive=False),
        callback=_not_beside_json,
        help="Print CSV with these rows.",
    ),
    click.option("--shares", is_flag=True, help="Show who pays what on each link."),
    click.option("--all", "everything", is_flag=True, help="Print every row of a large result."),
)

problem = combined(
    click.argument("path", metavar="SCENARIO"),
    output,
    tolerance,
    click.option("--market", is_flag=True, help="Find the prices from the links' capacities."),
)


def overlay(function: Callable[..., Any]) -> Callable[..., Any]:
    from mcnode.testbed.plan import DEFAULT_TIMEOUT, GOALS  # solve starts faster without.

    return combined(
        method,
        click.option(
            "--until",
            type=click.Choice(GOALS, case_sensitive=False),
            default="rates",
            help="With signs, stop once each link is known to be over or under its capacity.",
        ),
        click.option(
            "--timeout",
            type=float,
            default=DEFAULT_TIMEOUT,
            show_default=True,
            metavar="SECONDS",
            help="Wall time after which to print the bounds so far and exit 3.",
        ),
        _fault("loss", "P", "The fraction of datagrams to drop."),
        _fault("duplicate", "P", "The fraction to deliver twice."),
        _fault("reorder", "P", "The fraction to hold back, so that later ones overtake them."),
        _fault("delay", "MS", "One-way delay of every link."),
        _fault("jitter", "MS", "The most by which a delay varies, either way."),
        click.option("--seed", type=int, default=0, show_default=True, help="Seeds the faults."),
        _incident("kill", "End a node's daemon, so long after the first Reset. Repeatable."),
        _incident("restart", "Start a node's daemon afresh, ending the old one if it runs."),
        _incident("partition", "Drop all of a node's traffic from then on."),
        _incident("heal", "End a node's partition."),
        click.option(
            "--hold",
            type=float,
            metavar="SECONDS",
            help="The silence after which a node is left out.",
        ),
        observe.capture_option,
        observe.report_option,
        observe.output_option(
            "--timeline", ".jsonl", b'{"time"', "Write a line whenever a receiver's rate changes."
        ),
    )(function)
