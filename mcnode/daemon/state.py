"""`state.json`: the prices that an operator or an auction has set, kept across restarts."""

import json
from pathlib import Path

from mcnode.files.disk import read_text, write_atomically
from mcnode.files.document import as_fields, as_table, check_version, parse_document
from mcnode.model.errors import InputError, at, quoted
from mcnode.model.limits import check_number
from mcnode.node.prices import Override, Overrides

STATE_FILE = "state.json"


def read_state(path: Path, node: str) -> Overrides:
    if not path.exists():
        return {}
    try:
        with at(path):
            return _parse(parse_document(read_text(path), as_json=True), node)
    except InputError as error:
        raise InputError(f"{error}. Or remove it, and lose the prices set through ctl") from None


def _parse(document: object, node: str) -> Overrides:
    fields = as_fields("a state file", document, required=("version", "node", "prices"))
    check_version(fields)
    if fields["node"] != node:
        raise InputError(
            f"it is the state of {quoted(fields['node'])}, not of {quoted(node)}; "
            "give each node its own --state"
        )
    overrides = {}
    for child, value in as_table("prices", fields["prices"]).items():
        with at(f"the link to {quoted(child)}"):
            entry = as_fields("a price", value, required=Override._fields)
            overrides[child] = Override(
                **{key: check_number(key, number, zero=True) for key, number in entry.items()}
            )
    return overrides


def write_state(path: Path, node: str, overrides: Overrides) -> None:
    prices = {child: override._asdict() for child, override in overrides.items()}
    write_atomically(path, json.dumps({"version": 1, "node": node, "prices": prices}) + "\n")
