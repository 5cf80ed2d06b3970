"""GraphML, GEXF and SNDlib's XML.

networkx would expand entities, make up missing nodes, drop yEd's arrowheads, and refuse a graph
that has both directed and undirected edges.
"""

import re
from collections.abc import Iterable
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from mcnode.files.document import TOO_DEEP
from mcnode.model.errors import InputError, quoted
from mcnode.model.limits import MAX_NESTING
from mcnode.topology.graphs import Graph, Line, arrowed
from mcnode.topology.network import check_size
from mcnode.topology.research import sndlib_graph

_DECLARATION = re.compile(r"\A(\s*)<\?xml[^>]*>")
_LINE = " line"  # No attribute has this name.


def read_xml(text: str) -> Graph:
    root = _Parser().parse(_DECLARATION.sub(r"\1", text))
    if root.tag == "network" and root.find("networkStructure") is not None:
        return _sndlib(root)
    if root.tag not in ("graphml", "gexf"):
        raise InputError(
            f"it is XML that starts with {quoted(root.tag)}, not graphml or gexf; "
            "export it as GraphML"
        )
    if len(root.findall("graph")) > 1:
        raise _fault(root.findall("graph")[1], "it has a second <graph>; keep one to a file")
    for hyperedge in root.iter("hyperedge"):
        raise _fault(hyperedge, "a <hyperedge> is no link; join its ends by way of a node")
    nodes: dict[str, Element] = {}
    for node in root.iter("node"):
        if nodes.setdefault(name := _needed(node, "id"), node) is not node:
            raise _fault(node, f"two nodes have the id {quoted(name)}; give each its own")
    for edge in root.iter("edge"):
        for end in (_needed(edge, "source"), _needed(edge, "target")):
            if end not in nodes:
                cure = "add the node, or correct the edge"
                raise _fault(edge, f"an edge ends at {quoted(end)}, which is no node's id; {cure}")
    return (_graphml if root.tag == "graphml" else _gexf)(root, nodes)


def _graphml(root: Element, nodes: dict[str, Element]) -> Graph:
    keys = {key.get("id"): key for key in root.findall("key")}
    names = {id_: key.get("attr.name") or id_ or "" for id_, key in keys.items()}
    defaults = {
        kind: {
            names[id_]: default
            for id_, key in keys.items()
            if key.get("for", "all") in (kind, "all") and (default := key.findtext("default"))
        }
        for kind in ("node", "edge", "graph")
    }

    def values(element: Element) -> dict[str, str]:
        found = dict(defaults[element.tag])
        for data in element.findall("data"):
            if data.get("key") not in names:
                raise _fault(data, f"no <key> has the id {quoted(data.get('key'))}; add one")
            if not len(data):
                found[names[data.get("key")]] = data.text or ""
        drawn = element.iterfind(f"data//_{element.tag.title()}Label")  # By yEd.
        if labels := [text for label in drawn if (text := (label.text or "").strip())]:
            found["label"] = labels[0] if element.tag == "node" else " / ".join(labels)
        return found

    lines = []
    for graph in root.iter("graph"):
        usual = "true" if graph.get("edgedefault") == "directed" else "false"
        for edge in graph.findall("edge"):
            directed = edge.get("directed", usual) in ("true", "1")
            line = Line(edge.get("source"), edge.get("target"), values(edge), directed)
            if directed and (arrows := edge.find("data//_Arrows")) is not None:
                source, target = (arrows.get(end, "none") != "none" for end in ("source", "target"))
                line = arrowed(line, at_source=source, at_target=target)
            lines.append(line)
    for stray in root.iterfind(".//edge/.."):
        if stray.tag != "graph":
            raise _fault(stray, f"<{stray.tag}> holds an <edge>; put them all in the <graph>")
    whole = values(top) if (top := root.find("graph")) is not None else {}
    return Graph({name: values(node) for name, node in nodes.items()}, lines, whole)


def _gexf(root: Element, nodes: dict[str, Element]) -> Graph:
    declared = root.findall("graph/attributes[@class='edge']/attribute")
    titles = {each.get("id"): each.get("title") for each in declared}
    defaults = {each.get("title"): each.findtext("default") for each in declared}
    usual = next((graph.get("defaultedgetype") for graph in root.findall("graph")), None)
    lines = []
    for edge in root.iter("edge"):
        values = defaults | {key: edge.get(key) for key in ("label", "weight") if edge.get(key)}
        for value in edge.iterfind("attvalues/attvalue"):
            key = value.get("for", value.get("id"))
            values[titles.get(key, key)] = value.get("value")
        directed = edge.get("type", usual) == "directed"
        lines.append(Line(edge.get("source"), edge.get("target"), values, directed))
    return Graph({name: node.attrib for name, node in nodes.items()}, lines)


def _sndlib(root: Element) -> Graph:
    def texts(element: Element, *paths: str) -> Iterable[str]:
        return ((element.findtext(path) or "").strip() for path in paths)

    links = (
        [
            *texts(link, "source", "target", "preInstalledModule/capacity", "routingCost"),
            *(size.text or "" for size in link.iterfind("additionalModules/addModule/capacity")),
        ]
        for link in root.iterfind("networkStructure/links/link")
    )
    nodes = [_needed(node, "id") for node in root.iterfind("networkStructure/nodes/node")]
    return sndlib_graph(nodes, links, *texts(root, "meta/unit"))


class _Parser:
    """Builds a tree within the limits. Tags lose their namespace, and foreign ones gain a _."""

    def __init__(self) -> None:
        self._tree = TreeBuilder()
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._tree.data
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._open: list[str] = []
        self._space = ""
        self._nodes = self._links = 0

    def parse(self, text: str) -> Element:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            raise InputError(f"not valid XML: {error}; correct it, or export it again") from None
        except InputError as error:
            raise InputError(f"line {self._parser.CurrentLineNumber}: {error}") from None
        return self._tree.close()

    def _doctype(self, name: str, system: str | None, public: str | None, subset: bool) -> None:
        if subset:
            raise InputError(
                "its DOCTYPE has declarations, and entities can exhaust memory or read other "
                "files; remove the DOCTYPE, and write out any entities"
            )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self._open) >= MAX_NESTING:
            raise InputError(TOO_DEEP)
        space, _, name = tag.rpartition(" ")
        self._space = self._space if self._open else space
        self._open.append(name := name if space in ("", self._space) else f"_{name}")
        self._nodes += name == "node"
        self._links += name in ("edge", "link")
        check_size(nodes=self._nodes, links=self._links)
        self._tree.start(name, {**attributes, _LINE: str(self._parser.CurrentLineNumber)})

    def _end(self, tag: str) -> None:
        self._tree.end(self._open.pop())


def _fault(element: Element, problem: str) -> InputError:
    return InputError(f"line {element.get(_LINE)}: {problem}")


def _needed(element: Element, key: str) -> str:
    if not (value := element.get(key)):
        raise _fault(element, f'<{element.tag}> has no {key}; add {key}="..."')
    return value
