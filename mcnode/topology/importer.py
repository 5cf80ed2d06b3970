"""A real network as a scenario that runs as it stands, with a note of all that was assumed."""

import dataclasses
import math

from mcnode.files.document import lookalikes
from mcnode.model.errors import at
from mcnode.model.scenario import Group, Scenario, Tree
from mcnode.model.utility import Log, Utility
from mcnode.topology.dice import Dice, rounded
from mcnode.topology.formats import read_network
from mcnode.topology.links import Links, build_links
from mcnode.topology.members import Wishes, choose_members
from mcnode.topology.routes import Routes


def import_scenario(
    topology: str, wishes: Wishes, *, capacity: str | None = None
) -> tuple[Scenario, list[str]]:
    """`capacity` is for the links that have none, as typed. The notes are whole sentences."""
    with at(topology):
        network = read_network(topology)
        notes = list(network.notes)
        if twins := lookalikes(network.nodes):
            notes.append(f"Check the names: {twins}.")
        links = build_links(network, capacity, notes)
        members = choose_members(network.nodes, links.by_ends, wishes, notes)
        scenario = Scenario(list(links.by_ends.values()), _groups(links, members, wishes.seed))
        notes.append(
            f"Routes are the shortest paths by {'length' if links.lengths else 'hop count'}."
        )
        notes.append("Utilities are made up: log, with seeded weights that suit the prices.")
        return _bounded(scenario, links, notes), notes


def _groups(links: Links, members: list[tuple[str, list[str]]], seed: int) -> dict[str, Group]:
    """A log utility spends its weight whatever the unit of rate. With weights a little below the
    cost of filling a link, a few groups that meet there ask for about as much as it has."""
    routes, dice = Routes(links.by_ends), Dice(seed, "weight")
    groups = {}
    for number, (source, receivers) in enumerate(members, 1):
        weights = {name: rounded(links.cost * (1 + dice.below(10)) / 10) for name in receivers}
        # A scenario routes by hop count by itself, and is easier to edit without a tree.
        tree = None
        if links.lengths:
            tree = _leading_to(receivers, routes.shortest_tree(source, links.lengths))
        utilities = {name: Log(weight=weight) for name, weight in weights.items()}
        groups[f"g{number}"] = Group(source, utilities, tree=tree)
    return groups


def _leading_to(receivers: list[str], tree: Tree) -> Tree:
    used = set()
    for node in receivers:
        while node in tree and node not in used:
            used.add(node)
            node = tree[node]
    return {child: parent for child, parent in tree.items() if child in used}


def _bounded(scenario: Scenario, links: Links, notes: list[str]) -> Scenario:
    """Cap the receivers whose demand would be unbounded, with or without a market."""
    groups = dict(scenario.groups)
    for name, group in scenario.groups.items():
        free, unlimited = {group.source}, {group.source}
        for child, parent in scenario.trees[name].items():
            link = scenario.link(parent, child)
            if parent in free and link.price == 0:
                free.add(child)
            if parent in unlimited and link.capacity == math.inf:
                unlimited.add(child)
        capped: dict[str, Utility] = {
            node: dataclasses.replace(group.receivers[node], max_rate=links.typical_capacity)
            for node in (free | unlimited) & group.receivers.keys()
        }
        groups[name] = dataclasses.replace(group, receivers={**group.receivers, **capped})
    if groups == scenario.groups:
        return scenario
    notes.append("A receiver whose whole path is free or unlimited has a max_rate.")
    return Scenario(scenario.links, groups)
