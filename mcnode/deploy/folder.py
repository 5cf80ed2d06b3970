"""Brings a deploy folder up to date without losing a key or a local edit."""

import contextlib
import hashlib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from mcnode.deploy.contents import File
from mcnode.deploy.record import PRIVATE, Record, write_record
from mcnode.files.disk import decode_text, read_bytes, write_atomically
from mcnode.files.stamps import read_stamps, stamped
from mcnode.model.errors import InputError, at, listed


@dataclass(slots=True)
class Changes:
    """Paths inside the folder."""

    created: list[str] = field(default_factory=list)
    updated: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)
    """Edited locally, and with nothing new to say."""
    outdated: list[str] = field(default_factory=list)
    """Templates that are edited locally, and so were not replaced by newer ones."""
    copies: list[str] = field(default_factory=list)
    """Where the edits that were replaced have gone."""


def update(folder: Path, files: Mapping[str, File], record: Record, *, force: bool) -> Changes:
    changes, edited, texts = Changes(), [], {name: file.text for name, file in files.items()}
    digests = {name: [_digest(file.text.encode())] for name, file in files.items()}
    for name, file in files.items():
        path, written = folder / name, record.digests.get(name, [])
        with at(path):
            found = read_bytes(path) if path.exists() else None
        if found is None:
            changes.created.append(name)
        elif found == file.text.encode():
            continue
        elif _digest(found) in (*written, *digests[name]):
            changes.updated.append(name)
        elif written == digests[name] and not force:
            changes.kept.append(name)
            if text := _restamped(found, file):
                texts[name] = text
                changes.updated.append(name)
        elif file.template and not force:
            changes.outdated.append(name)
            del digests[name]
        else:
            edited.append(name)
    if edited and not force:
        with at(folder):
            raise InputError(
                f"deploying would overwrite local edits to {listed(edited)}, so nothing was "
                "written; put the edits into the scenario, then add --force, which keeps a copy"
            )

    # The record goes first and admits both states, so that an interrupted run can be repeated.
    folder.mkdir(parents=True, exist_ok=True)
    either = {n: sorted({*record.digests.get(n, []), *digests[n]}) for n in changes.updated}
    write_record(folder, replace(record, digests=record.digests | either))
    changes.copies = [_set_aside(folder, name) for name in edited]
    changes.updated += edited
    for name in changes.created + changes.updated:
        (folder / name).parent.mkdir(exist_ok=True)
        write_atomically(folder / name, texts[name], mode=files[name].mode)
    # A departed node's files stay on record, lest they count as edits when it returns.
    write_record(folder, replace(record, digests=record.digests | digests))
    return changes


def _digest(data: bytes) -> str:
    """Without the stamps: the operator's change with every node's file, and clash with no edit."""
    text = stamped(data.decode(errors="surrogateescape"), {})
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()


def _restamped(edit: bytes, file: File) -> str | None:
    """The edit with the latest stamps, if it has others. One that has none stays as it is."""
    with contextlib.suppress(InputError):
        text, latest = decode_text(edit), read_stamps(file.text)
        if read_stamps(text) not in ({}, latest):
            return stamped(text, latest)
    return None


def _set_aside(folder: Path, name: str) -> str:
    names = (f"{name}.edited-{number}" for number in itertools.count(1))
    copy = next(each for each in names if not (folder / each).exists())
    write_atomically(folder / copy, read_bytes(folder / name), mode=PRIVATE)
    return copy
