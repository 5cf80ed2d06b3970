"""Printing results to standard output, and everything else to standard error."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import click

from mcnode.market.auctioneer import unfilled
from mcnode.model.errors import listed
from mcnode.model.result import Result, Round
from mcnode.report import text

NOT_CONVERGED = 3


def note(message: str) -> None:
    click.echo(message, err=True)


def warn(message: str) -> None:
    note(f"Warning: {message}")


def note_round(rounds: Sequence[Round]) -> None:
    last = rounds[-1]
    note(f"round {len(rounds)}: worst overload {last.overload:.1e}, waste {last.waste:.1e}")


def print_json(data: object) -> None:
    click.echo(json.dumps(data, allow_nan=False))


@dataclass(frozen=True, slots=True)
class Output:
    as_json: bool
    shares: bool
    everything: bool

    @classmethod
    def take(cls, options: dict[str, Any]) -> "Output":
        return cls(options.pop("as_json"), options.pop("shares"), options.pop("everything"))

    def show(self, result: Result, lines: Iterable[str] = (), **fields: object) -> None:
        """Print a result with any further lines, or JSON fields."""
        if roomy := [f"{link.parent} → {link.child}" for link in unfilled(result)]:
            warn(
                f"no price could be found that fills {listed(roomy)}. More rate is worth next to "
                "nothing there, so rates may be far below their optimum, though welfare is not. "
                "Give those receivers a max_rate."
            )
        if not self.as_json:
            described = text.describe(result, everything=self.everything, shares=self.shares)
            click.echo("\n".join([*described, *lines]))
            return
        data: dict[str, Any] = result.to_dict() | fields
        if self.shares:
            for name, group in result.groups.items():
                data["groups"][name]["shares"] = [
                    {"from": parent, "to": child, "paid_by": payers}
                    for (parent, child), payers in group.shares().items()
                ]
        print_json(data)


def exit_unless_converged(result: Result) -> None:
    if not result.converged:
        raise click.exceptions.Exit(NOT_CONVERGED)
