import textwrap
from pathlib import Path
from typing import Any

import click

from mcnode.cli.commands.generate import audience_options
from mcnode.cli.output import note
from mcnode.files.scenario_file import to_toml
from mcnode.model.errors import counted, printable
from mcnode.topology.audience import add_audience, add_layers
from mcnode.topology.destination import check_destination, write_scenario
from mcnode.topology.importer import import_scenario
from mcnode.topology.members import DEFAULT_GROUPS, DEFAULT_RECEIVERS, Wishes

_MOST_GROUPS = 10_000


@click.command("import")
@click.argument("topology")
@click.option(
    "--out",
    type=click.Path(path_type=Path, readable=False),
    metavar="SCENARIO",
    help="Write this TOML or JSON file instead of standard output.",
)
@click.option(
    "--source",
    "sources",
    multiple=True,
    metavar="NODE",
    help="Make a group with this source. Repeatable.",
)
@click.option(
    "--receiver",
    "receivers",
    multiple=True,
    metavar="NODE",
    help="Make this node a receiver in every group. Repeatable.",
)
@click.option(
    "--groups",
    "group_count",
    type=click.IntRange(1, _MOST_GROUPS),
    metavar="N",
    help=f"Draw sources up to N groups: {DEFAULT_GROUPS} by default, or one per --source.",
)
@click.option(
    "--receivers",
    "receiver_count",
    type=click.IntRange(min=1),
    metavar="N",
    help=f"Draw N receivers for each group: {DEFAULT_RECEIVERS} by default.",
)
@click.option(
    "--capacity",
    metavar="RATE",
    help='For links that have none, such as "1 Gbit/s". The default is the median of the others, '
    "or else 10 Gbit/s.",
)
@click.option(
    "--seed", type=int, default=0, show_default=True, metavar="N", help="Seeds the draws."
)
@audience_options
def command(topology: str, out: Path | None, capacity: str | None, **wishes: Any) -> None:
    """Make a scenario from a real network.

    TOPOLOGY is a GraphML or GML file, a CSV edge list with the columns from, to and capacity, or a
    TopoHub name such as topozoo/Geant2012. The scenario runs with and without --market.
    """
    if out:
        check_destination(out, Path(topology))
    layers = wishes.pop("layers") or ()
    audience = {k: v for k in ("changes", "duration", "absent") if (v := wishes.pop(k)) is not None}
    scenario, notes = import_scenario(topology, Wishes(**wishes), capacity=capacity)
    scenario = add_layers(scenario, layers, seed=wishes["seed"])
    scenario = add_audience(scenario, seed=wishes["seed"], **audience)
    nodes = {node for link in scenario.links for node in link.ends}
    summary = (
        f"{counted(len(nodes), 'node')}, {counted(len(scenario.links), 'directed link')}, "
        f"{counted(len(scenario.groups), 'group')}."
    )
    # The folder is left out of the file, which may be shared, and should not depend on it.
    name = Path(topology).name if Path(topology).exists() else topology
    comment = [f"Imported from {name}: {summary}", "", *_bullets(notes)]
    note("\n".join([f"{printable(topology)}: {summary}", *_bullets(notes)]))
    if out:
        note(write_scenario(scenario, out, comment))
    else:
        click.echo(to_toml(scenario, comment=comment).encode(), nl=False)


def _bullets(notes: list[str]) -> list[str]:
    wrapper = textwrap.TextWrapper(
        width=98, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
    )
    return [line for each in notes for line in wrapper.wrap(printable(each))]
