"""GraphML files, through networkx, after a first pass that refuses what is unsafe or unsound."""

import re
from xml.parsers import expat

from mcnode.files.disk import decode_text
from mcnode.files.document import TOO_DEEP
from mcnode.model.errors import InputError, quoted
from mcnode.model.limits import MAX_NESTING
from mcnode.topology.extra import require
from mcnode.topology.graphs import from_networkx
from mcnode.topology.network import Network, check_size

# A declaration that reads as ASCII is wrong if it says UTF-16, so any UTF is left to detection.
_CODE_PAGE = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["'](?!(?i:utf))([\w.-]{1,40})["']""")
_DECLARATION = re.compile(r"\A(\s*)<\?xml[^>]*>")
_TYPE = re.compile(r"""attr\.type\s*=\s*["']\w*["']""")


def read_graphml(data: bytes) -> Network:
    networkx = require("networkx", "Reading GraphML")
    declared = _CODE_PAGE.match(data)
    text = decode_text(data, declared[1].decode() if declared else "utf-8")
    text = _DECLARATION.sub(r"\1", text)
    expected = _Survey().count_links(text)
    # Values stay text, so that a bad one is reported with its link, and only if it matters.
    text = _TYPE.sub('attr.type="string"', text)
    network, links = from_networkx(
        # An edge's id is no key here: networkx would merge parallel links that repeat one.
        lambda: networkx.parse_graphml(text, edge_key_type=lambda _: None, force_multigraph=True),
        "GraphML",
    )
    if links != expected:
        raise InputError(
            f"only {links:,} of its {expected:,} edges can be read; put them all in one <graph>, "
            "and give parallel edges different keys"
        )
    return network


class _Survey:
    """networkx would expand entities, and make up a node for each end that is missing."""

    def __init__(self) -> None:
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.StartDoctypeDeclHandler = self._doctype
        self._depth = self._links = 0
        self._nodes: set[str] = set()
        self._first_use: dict[str, int] = {}

    def count_links(self, text: str) -> int:
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            raise InputError(f"not valid XML: {error}; correct it, or export it again") from None
        except InputError as error:
            raise InputError(f"line {self._parser.CurrentLineNumber}: {error}") from None
        for node, line in self._first_use.items():
            if node not in self._nodes:
                raise InputError(
                    f"line {line}: an edge ends at {quoted(node)}, which is no node's id; "
                    "add the node, or correct the edge"
                )
        return self._links

    def _doctype(self, name: str, system: str | None, public: str | None, subset: bool) -> None:
        if subset:
            raise InputError(
                "its DOCTYPE has declarations, and entities can exhaust memory or read other "
                "files; remove the DOCTYPE, and write out any entities"
            )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise InputError(TOO_DEEP)
        space, _, name = tag.rpartition(" ")
        if self._depth == 1 and name != "graphml":
            raise InputError(f"it starts with {quoted(name)}, not graphml; export it as GraphML")
        if space and "graphml.graphdrawing.org" not in space:
            return
        if name == "node":
            node = _needed(attributes, name, "id")
            if node in self._nodes:
                raise InputError(f"two nodes have the id {quoted(node)}; give each its own")
            self._nodes.add(node)
            check_size(nodes=len(self._nodes))
        elif name == "edge":
            self._links += 1
            check_size(links=self._links)
            for end in ("source", "target"):
                node = _needed(attributes, name, end)
                self._first_use.setdefault(node, self._parser.CurrentLineNumber)

    def _end(self, tag: str) -> None:
        self._depth -= 1


def _needed(attributes: dict[str, str], element: str, key: str) -> str:
    if not attributes.get(key):
        raise InputError(f'<{element}> has no {key}; add {key}="..."')
    return attributes[key]
