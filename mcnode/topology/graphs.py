"""From a graph of numbered nodes with labels, as GML, GraphML and TopoHub have, to a network."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from mcnode.model.errors import InputError, counted, listed, printable, quoted
from mcnode.topology.attributes import EdgeReader
from mcnode.topology.network import Network, tidy

Attributes: TypeAlias = Mapping[str, object]


def from_graph(
    nodes: Mapping[Any, Attributes],
    links: Iterable[tuple[Any, Any, Attributes]],
    *,
    directed: bool,
) -> Network:
    notes: list[str] = []
    names = _names(nodes, notes)
    reader, edges = EdgeReader(), []
    for source, target, attributes in links:
        parent, child = names[source], names[target]
        place = f"the link from {quoted(parent)} to {quoted(child)}"
        edge = reader.read(place, parent, child, attributes)
        edges += [edge] if directed or parent == child else [edge, edge.reversed()]
    notes += reader.notes()
    if directed:
        notes.append("The graph is directed, so each link runs one way only.")
    return Network(list(names.values()), edges, reader.in_bits, notes)


def from_networkx(parse: Callable[[], Any], kind: str) -> tuple[Network, int]:
    """What a parser of networkx finds, and how many links that is."""
    try:
        with warnings.catch_warnings(action="ignore"):  # Of ports and the like, which do no harm.
            graph = parse()
    except Exception as error:  # Its parsers let many kinds of error out on a malformed file.
        reason = printable(str(error).partition("\n")[0])
        reason = reason if len(reason) <= 160 else f"{reason[:80]}...{reason[-80:]}"
        raise InputError(f"not valid {kind}: {reason}; correct it, or export it again") from None
    node_defaults, link_defaults = (
        defaults if isinstance(defaults := graph.graph.get(key), dict) else {}
        for key in ("node_default", "edge_default")
    )
    nodes = {node: node_defaults | attributes for node, attributes in graph.nodes(data=True)}
    links = [(u, v, link_defaults | attributes) for u, v, attributes in graph.edges(data=True)]
    return from_graph(nodes, links, directed=graph.is_directed()), len(links)


def _label(attributes: Attributes) -> str:
    texts = {
        key.lower(): tidy(str(value))
        for key, value in attributes.items()
        if isinstance(value, str | int | float)
    }
    return texts.get("label") or texts.get("name", "")


def _names(nodes: Mapping[Any, Attributes], notes: list[str]) -> dict[Any, str]:
    """Each node's label, or its id if it has none. Those that share one get their ids added."""
    names = {node: _label(attributes) or tidy(str(node)) for node, attributes in nodes.items()}
    uses = Counter(names.values())
    taken, renamed = set(uses), []
    for node, name in names.items():
        if uses[name] > 1:
            while name in taken:
                name = f"{name} #{node}"
            taken.add(name)
            names[node] = name
            renamed.append(name)
    if renamed:
        notes.append(
            f"Added the id to {counted(len(renamed), 'node')} whose label is not unique: "
            f"{listed(sorted(renamed), 4)}."
        )
    return names
