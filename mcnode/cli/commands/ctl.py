import contextlib
import logging
import secrets
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import click

from mcnode.cli import observe, options
from mcnode.cli.output import (
    NOT_CONVERGED,
    Output,
    exit_unless_converged,
    note,
    note_round,
    print_json,
    warn,
)
from mcnode.daemon.console import Console, Interrupted
from mcnode.model.document import as_number
from mcnode.model.errors import InputError, McnodeError, at, listed, printable, quoted
from mcnode.model.limits import check_number, check_tolerance
from mcnode.model.operator_file import OPERATOR_FILE, read_operator_file
from mcnode.model.result import Result, unbounded
from mcnode.node.auction import Auction
from mcnode.node.control import Message
from mcnode.node.inquiry import check_replies, on_trial
from mcnode.node.operator import Procedure
from mcnode.node.watch import Watch
from mcnode.report.status import describe_status, lagging, no_answer, problems

T = TypeVar("T")

_LEASE_IN_PATIENCES = 10


_patience = click.option(
    "--patience",
    type=float,
    default=3.0,
    show_default=True,
    metavar="SECONDS",
    help="How long a node gets to answer.",
)


def _console(path: Path, patience: float) -> Console:
    logging.basicConfig(format="Warning: %(message)s")
    return Console(read_operator_file(path), check_number("patience", patience))


def _perform(console: Console, procedure: Procedure[T]) -> T:
    try:
        return console.session(lambda: console.perform(procedure))
    except Interrupted:
        raise click.Abort from None


@click.group("ctl")
@click.argument("path", metavar="OPERATOR_TOML", type=click.Path(path_type=Path, readable=False))
@click.pass_context
def command(context: click.Context, path: Path) -> None:
    """Operate a running overlay.

    OPERATOR_TOML comes from mcnode deploy.
    """
    context.obj = path / OPERATOR_FILE if path.is_dir() else path


@command.command("status")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@_patience
@click.pass_obj
def status(path: Path, patience: float, as_json: bool) -> None:
    """Show every node, its neighbours and its counters.

    Exit status 3 means that a node is unreachable or out of date, or that a neighbour is not up.
    """
    console = _console(path, patience)
    addresses = console.deployment.addresses
    replies = _perform(console, console.inquiry.ask(addresses, {"do": "status"}))
    check_replies(replies)
    troubles = [*problems(addresses, replies), *lagging(console.deployment, replies)]
    if as_json:
        nodes = {n: {"address": str(a), **replies[n]} for n, a in addresses.items() if n in replies}
        unreachable = [node for node in addresses if node not in replies]
        print_json({"nodes": nodes, "unreachable": unreachable, "problems": troubles})
    else:
        click.echo("\n".join(describe_status(addresses, replies)))
    for trouble in troubles:
        warn(f"{trouble}.")
    if troubles:
        raise click.exceptions.Exit(NOT_CONVERGED)


@command.command("result")
@options.output
@click.option(
    "--wait",
    type=float,
    default=0.0,
    metavar="SECONDS",
    help="Wait so long for a converged result that reflects every change so far.",
)
@observe.report_option
@_patience
@click.pass_obj
def result(path: Path, /, patience: float, wait: float, report: Path | None, **rest: Any) -> None:
    """Show the rates and prices in force."""
    check_number("wait", wait, zero=True, unlimited=True)
    console = _console(path, patience)
    with observe.observing(None, report, ()) as observer:
        standings, silent = _perform(console, console.inquiry.await_result(wait))
        found = console.inquiry.result(standings)
        Output.take(rest).show(found)
        observer.finish(found, path.name)
    if silent:
        warn(f"{listed(silent)} did not answer; ctl status says more.")
    if on_trial(standings):
        warn("an auction is under way, so these are trial prices, which receivers do not act on.")
    trees = console.deployment.trees
    if any(trees[g].get(n) != k.parent for g in trees for n, k in found.groups[g].tree.items()):
        warn(f"this is not the tree in {printable(str(path))}; ctl status says more.")
    if endless := unbounded(found.groups):
        warn(f"the demand of {listed(endless)} is unbounded; set a price on the way there.")
    exit_unless_converged(found)


@command.command("set-price", context_settings={"ignore_unknown_options": True})
@click.argument("parent", metavar="FROM")
@click.argument("child", metavar="TO")
@click.argument("text", metavar="PRICE")
@_patience
@click.pass_obj
def set_price(path: Path, patience: float, parent: str, child: str, text: str) -> None:
    """Set a link's price.

    It outlasts restarts, and holds until the link's price in node.toml is changed.
    """
    price = check_number("price", as_number("price", text), zero=True)
    console = _console(path, patience)
    deployment = console.deployment
    with at(path):
        deployment.check_node(parent)
        deployment.check_node(child)
        if (parent, child) not in deployment.tree_links():
            raise InputError(
                f"no group uses a link from {quoted(parent)} to {quoted(child)}; "
                "name the parent first, and then its child"
            )
    request = {"do": "set-price", "prices": {child: price}}
    replies = _perform(console, console.inquiry.ask([parent], request))
    check_replies(replies)
    if not replies:
        silence = no_answer(parent, deployment.addresses[parent])
        raise McnodeError(f"the price was not acknowledged: {silence}")
    click.echo(f"The link from {quoted(parent)} to {quoted(child)} now costs {price:g}.")


@command.command("watch")
@click.option(
    "--interval",
    type=float,
    default=0.5,
    show_default=True,
    metavar="SECONDS",
    help="The pause between polls.",
)
@_patience
@click.pass_obj
def watch_changes(path: Path, patience: float, interval: float) -> None:
    """Stream changes as JSON Lines, until interrupted.

    OPERATOR_TOML is read again whenever it changes.
    """

    def tell(change: Message) -> None:
        print_json({"time": datetime.now(UTC).isoformat(timespec="milliseconds"), **change})

    watch, console = Watch(check_number("interval", interval), tell), _console(path, patience)
    stamp = path.stat().st_mtime_ns

    def outdated() -> bool:
        nonlocal console, stamp
        with contextlib.suppress(OSError, InputError):  # It may be half way through being copied.
            if (changed := path.stat().st_mtime_ns) != stamp and path.is_file():
                console, stamp = _console(path, patience), changed
                return True
        return False

    with contextlib.suppress(Interrupted):
        while True:
            console.session(partial(console.perform, watch.run(console.inquiry, outdated)))


@command.command("market")
@options.output
@options.tolerance
@click.option(
    "--timeout",
    type=float,
    default=600.0,
    show_default=True,
    metavar="SECONDS",
    help="When to give up, restore the earlier prices and exit 3.",
)
@observe.report_option
@_patience
@click.pass_obj
def market(
    path: Path,
    /,
    patience: float,
    tolerance: float,
    timeout: float,
    report: Path | None,
    **rest: Any,
) -> None:
    """Find the prices from the links' capacities, and set them.

    If the auction fails or is interrupted, the earlier prices come back.
    """
    check_number("timeout", timeout, unlimited=True)
    console = _console(path, patience)
    auction = Auction(
        console.inquiry,
        console.deployment.tree_links(),
        check_tolerance(tolerance),
        secrets.randbits(64) or 1,
        _LEASE_IN_PATIENCES * patience,
        note_round,
    )
    with observe.observing(None, report, ()) as observer:
        found = console.session(lambda: _hold(console, auction, timeout))
        if not found.converged:
            warn("this result is that of the last trial round, and is not in force.")
        Output.take(rest).show(found)
        observer.finish(found, path.name)
    exit_unless_converged(found)


async def _hold(console: Console, auction: Auction, timeout: float) -> Result:
    cleared, began = False, console.inquiry.clock()
    try:
        with contextlib.suppress(Interrupted):
            cleared = await console.perform(auction.run(), limit=timeout)
    finally:
        if not cleared:
            await console.perform(auction.abort(), interruptible=False)
            if auction.started:
                note("The auction was called off, and the earlier prices are back.")
    if cleared:
        await console.perform(auction.commit(), interruptible=False)
    found = auction.result()
    return replace(found, stats=replace(found.stats, seconds=console.inquiry.clock() - began))
