"""`deploy.json`: what one deployment must remember for the next."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mcnode.deploy.names import is_safe
from mcnode.files.disk import write_atomically
from mcnode.files.document import (
    as_choice,
    as_fields,
    as_list,
    as_table,
    as_text,
    check_version,
    read_document,
)
from mcnode.files.key_file import MOST_KEYS, hex_keys, parse_keys
from mcnode.files.keyring import KeysByHolders, find_keys, key_files
from mcnode.model.config import Timers, check_hold
from mcnode.model.errors import InputError, at, printable, quoted
from mcnode.model.limits import DEFAULT_TOLERANCE, check_tolerance
from mcnode.model.messages import METHODS

RECORD_FILE = "deploy.json"
PRIVATE = 0o600


@dataclass(frozen=True, slots=True)
class Settings:
    method: str = "sweep"
    tolerance: float = DEFAULT_TOLERANCE
    hold: float = Timers().hold
    authenticate: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", as_choice("method", self.method, METHODS))
        check_tolerance(self.tolerance)
        check_hold(self.hold)


@dataclass(frozen=True, slots=True)
class Record:
    settings: Settings = Settings()
    folders: dict[str, str] = field(default_factory=dict)
    keys: KeysByHolders = field(default_factory=dict, repr=False)
    rotation: int = 0
    """How many steps of a key rotation have been taken, or 0 if none is under way."""
    digests: dict[str, list[str]] = field(default_factory=dict)
    """For each file, the SHA-256 of what was written. Any other content is a local edit."""


def read_record(folder: Path) -> Record:
    path = folder / RECORD_FILE
    if not path.exists():
        found = find_keys(folder) if key_files(folder) else {}
        return Record(keys={holders: keys[:MOST_KEYS] for holders, keys in found.items()})
    try:
        with at(path):
            return _parse(read_document(path))
    except InputError as error:
        raise InputError(
            f"{error}. Or move {printable(str(path))} away: the nodes' keys are kept without it"
        ) from None


def _parse(document: object) -> Record:
    parts = ("version", "settings", "folders", "keys", "rotation", "digests")
    fields = as_fields("a deployment's record", document, required=parts)
    check_version(fields)
    settings = as_fields("settings", fields["settings"], required=Settings.__slots__)
    folders = {n: as_text("a folder", f) for n, f in as_table("folders", fields["folders"]).items()}
    for name in folders.values():
        if not is_safe(name):
            raise InputError(f"the folder {quoted(name)} is not a plain name; restore the file")
    keys = {}
    for value in as_list("keys", fields["keys"]):
        entry = as_fields("an entry of keys", value, required=("holders", "keys"))
        keys[frozenset(_texts("holders", entry["holders"]))] = parse_keys("keys", entry["keys"])
    rotation = int(as_choice("rotation", fields["rotation"], ("0", "1", "2")))
    digests = {f: _texts("digests", d) for f, d in as_table("digests", fields["digests"]).items()}
    return Record(Settings(**settings), folders, keys, rotation, digests)


def _texts(what: str, value: object) -> list[str]:
    return [as_text(f"an item of {what}", item) for item in as_list(what, value)]


def write_record(folder: Path, record: Record) -> None:
    fields: dict[str, Any] = {
        "version": 1,
        "settings": asdict(record.settings),
        "folders": record.folders,
        "keys": [{"holders": sorted(h), "keys": hex_keys(k)} for h, k in record.keys.items()],
        "rotation": record.rotation,
        "digests": record.digests,
    }
    write_atomically(folder / RECORD_FILE, json.dumps(fields, indent=1) + "\n", mode=PRIVATE)
