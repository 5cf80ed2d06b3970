"""What `decode` and `analyze` both take: captures, and the keys to check them with."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import click

from mcnode.capture.merge import Captures
from mcnode.capture.packet import Keyring
from mcnode.cli.options import combined
from mcnode.model.limits import check_name
from mcnode.wire.packets import name_id

options = combined(
    click.argument("paths", metavar="CAPTURE...", nargs=-1, required=True),
    click.option(
        "--keys",
        type=click.Path(path_type=Path),
        metavar="PATH",
        help="Check MACs with the keys in a deploy folder, a node's folder, a keys.toml or an "
        "operator.toml.",
    ),
)


def open_captures(paths: Sequence[str], keys: Path | None) -> Captures:
    if keys is None:
        return Captures(paths)
    from mcnode.files.keyring import find_keys

    return Captures(paths, Keyring(find_keys(keys)))


def identities(option: str, names: Iterable[str]) -> set[int]:
    """The ids of names. Sixteen hexadecimal digits also stand for themselves."""
    found = set()
    for name in names:
        check_name(option, name)
        found.add(name_id(name))
        if re.fullmatch("[0-9a-fA-F]{16}", name):
            found.add(int(name, 16))
    return found
