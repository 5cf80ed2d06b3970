"""Scenario files: TOML, or JSON of the same shape."""

import dataclasses
import json
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from mcnode.files.disk import bundled, read_text, write_atomically
from mcnode.files.document import (
    as_choice,
    as_fields,
    as_list,
    as_number,
    as_table,
    as_text,
    check_version,
    is_json,
    lookalikes,
    parse_document,
)
from mcnode.model.errors import InputError, at, printable, quoted, suggestion
from mcnode.model.limits import MAX_NODES, check_count
from mcnode.model.scenario import Group, Host, Link, Scenario, check_scenario
from mcnode.model.utility import KINDS, Utility

EXAMPLE_PREFIX = "example:"

_PARAMETERS = {name: dataclasses.fields(kind) for name, kind in KINDS.items()}
_UTILITY_KEYS = list(dict.fromkeys(f.name for fields in _PARAMETERS.values() for f in fields))
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
_LINK_ENDS = [
    re.compile(rf"""{key}"?\s*+[=:]\s*+("(?:[^"\\\n]++|\\.)++"|'[^'\n]++'|\d++)""")
    for key in ("to", "from")
]
_to_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("examples").glob("*.toml"))}


def example_path(name: str) -> Path:
    found = examples()
    if name not in found:
        raise InputError(
            f"there is no example {quoted(name)}{suggestion(name, found)}; "
            f"choose from {', '.join(found)}"
        )
    return found[name]


def load(path: str | os.PathLike[str]) -> Scenario:
    """Read a scenario file, or a bundled example given as `example:NAME`."""
    file = Path(path)
    if str(path).startswith(EXAMPLE_PREFIX) and not os.path.lexists(file):
        file = example_path(str(path).removeprefix(EXAMPLE_PREFIX))
    with at(path):
        if not file.exists() and file.stem in examples():
            raise InputError(f"there is no such file; for the example, write example:{file.stem}")
        if file.suffix.lower() in (".gml", ".graphml", ".csv", ".tsv"):
            raise InputError("this is a topology; make a scenario from it with mcnode import")
        text = read_text(file)
        _check_node_count(text)
        return parse_scenario(parse_document(text, as_json=is_json(file)))


def _check_node_count(text: str) -> None:
    """Refuse too many nodes in seconds, where parsing them all would take minutes."""
    if 2 * text.count("from") <= MAX_NODES:
        return
    nodes: set[str] = set()
    for end in _LINK_ENDS:
        nodes.update(end.findall(text))
        check_count(len(nodes), MAX_NODES, "nodes")


class _Spellings:
    """An accent can be encoded in two ways that look the same. A node's name is as in `links`."""

    def __init__(self, links: Iterable[Link]) -> None:
        accented = [node for link in links for node in link.ends if not node.isascii()]
        self._typed = set(accented)
        self._composed = {unicodedata.normalize("NFC", node): node for node in accented}

    def node(self, name: str) -> str:
        if name.isascii() or name in self._typed:
            return name
        return self._composed.get(unicodedata.normalize("NFC", name), name)

    def table(self, what: str, value: object) -> Mapping[str, Any]:
        """A table whose keys are nodes."""
        entries = {}
        for name, entry in as_table(what, value).items():
            if (node := self.node(name)) in entries:
                raise InputError(f"{what} has {quoted(name)} twice; keep one")
            entries[node] = entry
        return entries


def parse_scenario(document: object) -> Scenario:
    _check_layout(as_table("a scenario", document))
    fields = as_fields(
        "a scenario", document, required=("links", "groups"), optional=("version", "nodes")
    )
    check_version(fields)
    links = [parse_link(n, link) for n, link in enumerate(as_list("links", fields["links"]), 1)]
    groups, hosts, spellings = {}, {}, _Spellings(links)
    for name, group in as_table("groups", fields["groups"]).items():
        with at(f"group {quoted(name)}"):
            groups[name] = _parse_group(group, spellings)
    for name, node in spellings.table("nodes", fields.get("nodes", {})).items():
        with at(f"node {quoted(name)}"):
            hosts[name] = _parse_host(node)
    try:
        return Scenario(links, groups, hosts=hosts)
    except InputError as error:
        # A name typed in two ways cuts a path somewhere other than where the fault shows.
        names = [node for link in links for node in link.ends]
        for group in groups.values():
            tree = group.tree or {}
            names += [group.source, *group.receivers, *tree, *tree.values()]
        is_cut = "unreachable" in str(error) or "not in links" in str(error)
        if is_cut and (twins := lookalikes(dict.fromkeys(names))):
            raise InputError(f"{error}. Note that {twins}") from None
        raise


def _check_layout(document: dict[str, Any]) -> None:
    """Name the slips with TOML's headers, which otherwise show only as a missing key."""
    groups = _tables_in(document.get("groups"))
    for name, group in groups.items():
        parts = [group, *_tables_in(group).values()]
        if "links" not in document and any("links" in part for part in parts):
            raise InputError(
                f"links is inside group {quoted(name)}; move it above the first [table]"
            )
        if group.keys() == {"receivers"}:
            bare = (other for other, fields in groups.items() if "receivers" not in fields)
            raise InputError(
                f"group {quoted(name)}{suggestion(name, bare)} has receivers, but its source is "
                "missing; add one, or correct the group's name"
            )


def _tables_in(value: object) -> dict[str, dict[str, Any]]:
    entries = value.items() if isinstance(value, dict) else ()
    return {key: item for key, item in entries if isinstance(item, dict)}


def parse_link(number: int, value: object) -> Link:
    try:
        link = as_fields("a link", value, required=("from", "to"), optional=("price", "capacity"))
        return Link(
            as_text("from", link["from"]),
            as_text("to", link["to"]),
            price=as_number("price", link.get("price", 0.0)),
            capacity=as_number("capacity", link.get("capacity", math.inf), rate=True),
        )
    except InputError as error:
        ends = [value.get(end) for end in ("from", "to")] if isinstance(value, dict) else []
        names = [quoted(end) for end in ends if isinstance(end, str | int)]
        where = f" ({names[0]} to {names[1]})" if len(names) == 2 else ""
        raise InputError(f"link {number}{where}: {error}") from None


def _parse_host(value: object) -> Host:
    fields = as_fields("a node", value, required=("address",), optional=("listen",))
    texts = {key: as_text(key, item).strip() for key, item in fields.items()}
    for key, text in texts.items():
        if not text:
            raise InputError(f'{key} is empty; write a host and port, such as "127.0.0.1:7447"')
    return Host(**texts)


def _parse_group(value: object, spellings: _Spellings) -> Group:
    fields = as_fields("a group", value, required=("source", "receivers"), optional=("tree",))
    receivers = {}
    for name, receiver in spellings.table("receivers", fields["receivers"]).items():
        try:
            receivers[name] = parse_utility(receiver)
        except InputError as error:
            raise InputError(f"receiver {quoted(name)}: {error}") from None
    tree = {
        child: spellings.node(as_text(f"the parent of {quoted(child)} in tree", parent))
        for child, parent in spellings.table("tree", fields.get("tree", {})).items()
    }
    source = spellings.node(as_text("source", fields["source"]))
    return Group(source, receivers, tree=tree or None)


def parse_utility(value: object) -> Utility:
    fields = as_fields("a receiver", value, required=("utility",), optional=_UTILITY_KEYS)
    kind = as_choice("utility", fields.pop("utility"), KINDS)
    needed = [f.name for f in _PARAMETERS[kind] if f.default is dataclasses.MISSING]
    allowed = [f.name for f in _PARAMETERS[kind] if f.name not in needed]
    arguments: dict[str, Any] = as_fields(
        f"utility {kind}", fields, required=needed, optional=allowed
    )
    for key, item in arguments.items():
        if key == "points":
            arguments[key] = [_parse_point(n, p) for n, p in enumerate(as_list(key, item), 1)]
        else:
            arguments[key] = as_number(key, item, rate=key in ("max_rate", "scale"))
    return KINDS[kind](**arguments)


def _parse_point(number: int, value: object) -> list[float]:
    what = f"point {number} of points"
    return [as_number(what, item, rate=i == 0) for i, item in enumerate(as_list(what, value))]


def utility_fields(utility: Utility) -> dict[str, Any]:
    """The inverse of `parse_utility`, with defaults left out."""
    if utility.kind not in KINDS:
        raise InputError("a custom utility cannot be written to a file; sample it into a Table")
    given = {
        field.name: getattr(utility, field.name)
        for field in _PARAMETERS[utility.kind]
        if getattr(utility, field.name) != field.default
    }
    return {"utility": utility.kind, **given}


def link_fields(link: Link) -> dict[str, Any]:
    """The inverse of `parse_link`."""
    capacity = {"capacity": link.capacity} if link.capacity < math.inf else {}
    return {"from": link.parent, "to": link.child, "price": link.price, **capacity}


def scenario_fields(scenario: Scenario) -> dict[str, Any]:
    """The inverse of `parse_scenario`."""
    groups = {
        name: {
            "source": group.source,
            **({"tree": dict(group.tree)} if group.tree else {}),
            "receivers": {node: utility_fields(u) for node, u in group.receivers.items()},
        }
        for name, group in scenario.groups.items()
    }
    nodes = {
        name: {key: value for key, value in dataclasses.asdict(host).items() if value}
        for name, host in scenario.hosts.items()
    }
    links = [link_fields(link) for link in scenario.links]
    return {"version": 1, "links": links, "groups": groups, **({"nodes": nodes} if nodes else {})}


def toml_key(key: str) -> str:
    return key if _BARE_KEY.fullmatch(key) else toml_value(key)


def toml_value(value: object) -> str:
    """A value on one line. TOML writers spread tables out, which buries a scenario's shape."""
    if isinstance(value, dict):
        pairs = ", ".join(f"{toml_key(key)} = {toml_value(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if type(value) is float:
        return _float_text(value)
    # JSON's strings, integers and booleans are TOML's too, but for a bare DEL.
    return _to_json(value).replace("\x7f", "\\u007f")


def _float_text(value: float) -> str:
    """Exact, with a round rate in bit/s as 155e6 or 10e9, so that nobody has to count zeros."""
    if 1e6 <= value < 1e15 and value % 1000 == 0:
        exponent = Decimal(value).adjusted() // 3 * 3
        return f"{value / 10**exponent:.12g}e{exponent}"
    return repr(value)


def to_toml(scenario: Scenario, *, comment: Iterable[str] = ()) -> str:
    """Each item of `comment` becomes one line of the header, whatever characters it holds."""
    fields = scenario_fields(scenario)
    header = [f"# {printable(line)}".rstrip() for line in comment]
    lines = [*header, ""] if header else []
    lines += ["version = 1", "links = [", *(f"  {toml_value(k)}," for k in fields["links"]), "]"]

    def table(title: str, entries: dict[str, Any]) -> None:
        lines.extend(["", f"[{title}]"])
        lines.extend(f"{toml_key(key)} = {toml_value(value)}" for key, value in entries.items())

    for name, group in fields["groups"].items():
        title = f"groups.{toml_key(name)}"
        table(title, {"source": group["source"]})
        for part in ("tree", "receivers"):
            if part in group:
                table(f"{title}.{part}", group[part])
    if "nodes" in fields:
        table("nodes", fields["nodes"])
    return "\n".join(lines) + "\n"


def to_text(scenario: Scenario, path: Path, *, comment: Iterable[str] = ()) -> str:
    """What belongs in a file of this name. JSON has no place for the comment."""
    if is_json(path):
        return _to_json(scenario_fields(scenario)) + "\n"
    return to_toml(scenario, comment=comment)


def save(scenario: Scenario, path: str | os.PathLike[str]) -> None:
    """Write a scenario file: JSON if its name ends in .json, and TOML otherwise."""
    check_scenario(scenario)
    write_atomically(Path(path), to_text(scenario, Path(path)))
