"""The networks that come with the TopoHub package, by names such as topozoo/Geant2012."""

from pathlib import Path

from mcnode.model.errors import InputError, suggestion
from mcnode.topology.extra import require
from mcnode.topology.graphs import Graph, Line

COLLECTIONS = ("topozoo", "sndlib", "backbone", "caida", "gabriel")
_ZOO = " and the Internet Topology Zoo (Knight, Nguyen, Falkner, Bowden, Roughan; CC BY 4.0)"


def is_hub_name(name: str) -> bool:
    collection, slash, _ = name.partition("/")
    return bool(slash) and collection.lower() in COLLECTIONS


def read_hub(name: str) -> Graph:
    topohub = require("topohub", "Importing from TopoHub")
    # topohub.get opens whatever path a name spells, so only a name from its own list is passed on.
    folder = Path(topohub.__path__[0]) / "data"
    keys = sorted(p.relative_to(folder).with_suffix("").as_posix() for p in folder.rglob("*.json"))
    key = next((key for key in keys if key.lower() == name.lower()), None)
    if key is None:
        keys = [key for key in keys if key.lower().startswith(name.lower())] or keys
        raise InputError(
            f"it is neither a file nor a network in TopoHub{suggestion(name, keys)}; "
            "check the path, or give a name such as topozoo/Geant2012"
        )
    graph = topohub.get(key)
    lines = [Line(k["source"], k["target"], k, graph["directed"]) for k in graph["edges"]]
    credit = (
        f"The network is from TopoHub (Jurkiewicz){_ZOO if key.startswith('topozoo/') else ''}."
    )
    return Graph({node["id"]: node for node in graph["nodes"]}, lines, notes=[credit])
