"""Options that name a file to write, such as `--capture` and `--report`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from mcnode.model.errors import InputError, printable


def _output_option(flag: str, suffix: str, magic: bytes, text: str) -> Callable[[Any], Any]:
    """A slip on the command line must not cost a file of another kind, such as the scenario."""

    def check(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
        if path and path.suffix.lower() != suffix and path.is_file():
            with path.open("rb") as file:
                if not magic.startswith(file.read(len(magic))):
                    raise InputError(
                        f"{printable(str(path))}: {flag} would replace this file, which is of "
                        f"another kind; give another name, ending in {suffix}"
                    )
        return path

    kind = click.Path(dir_okay=False, readable=False, path_type=Path)
    return click.option(flag, type=kind, metavar=f"FILE{suffix}", callback=check, help=text)


capture_option = _output_option(
    "--capture", ".pcapng", b"\n\r\r\n", "Write every datagram to a capture file."
)
report_option = _output_option(
    "--report", ".html", b"<!", "Write a self-contained page on the result."
)
