"""Choosing the reader for a topology."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from mcnode.files.disk import read_bytes
from mcnode.files.document import EMPTY
from mcnode.model.errors import InputError
from mcnode.topology.edge_list import read_edge_list
from mcnode.topology.gml import read_gml
from mcnode.topology.graphml import read_graphml
from mcnode.topology.hub import is_hub_name, read_hub
from mcnode.topology.network import Network

READERS: dict[str, Callable[[bytes], Network]] = {
    ".graphml": read_graphml,
    ".xml": read_graphml,
    ".gml": read_gml,
    ".csv": read_edge_list,
    ".tsv": read_edge_list,
}


def read_network(topology: str) -> Network:
    """A file, or failing that a TopoHub name. Errors leave naming it to the caller."""
    path = Path(topology)
    known = path.suffix.lower() in READERS
    if not os.path.lexists(path):
        if is_hub_name(topology) and not known:
            return read_hub(topology)
        raise InputError(
            "there is no such file; check the path, or give a TopoHub name such as "
            "topozoo/Geant2012"
        )
    if path.suffix.lower() in (".toml", ".json"):
        raise InputError(
            "TOML and JSON are for scenarios, which need no importing; "
            "give a GraphML, GML or CSV file"
        )
    data = read_bytes(path)
    if not data or data.isspace():
        raise InputError(EMPTY)
    return (READERS[path.suffix.lower()] if known else _by_content(data))(data)


def _by_content(data: bytes) -> Callable[[bytes], Network]:
    start = data[:4096].replace(b"\0", b"")  # Enough to see through UTF-16.
    if b"<graphml" in start:
        return read_graphml
    return read_gml if re.search(rb"\bgraph\s*\[", start) else read_edge_list
