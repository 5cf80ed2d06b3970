"""Options that name a file to write, such as `--capture` and `--report`."""

import gzip
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from mcnode.model.errors import InputError, printable


def _begins_like(path: Path, magic: bytes) -> bool:
    for opener in (open, gzip.open):
        with suppress(gzip.BadGzipFile, EOFError, zlib.error), opener(path, "rb") as file:
            if magic.startswith(file.read(len(magic))):
                return True
    return False


def output_option(flag: str, suffix: str, magic: bytes, text: str) -> Callable[[Any], Any]:
    """A slip on the command line must not cost a file of another kind, such as the scenario."""

    def check(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
        unnamed = path and not path.name.lower().endswith((suffix, f"{suffix}.gz"))
        if path and unnamed and path.is_file() and not _begins_like(path, magic):
            raise InputError(
                f"{printable(str(path))}: {flag} would replace this file, which is of "
                f"another kind; give another name, ending in {suffix}"
            )
        return path

    kind = click.Path(dir_okay=False, readable=False, path_type=Path)
    return click.option(flag, type=kind, metavar=f"FILE{suffix}", callback=check, help=text)


def spare_scenario(scenario: str, **outputs: Path | None) -> None:
    """Whatever its name ends in, and by whatever link it is reached."""
    for flag, path in outputs.items():
        if path and path.is_file() and Path(scenario).is_file() and path.samefile(scenario):
            raise InputError(
                f"{printable(str(path))}: --{flag} would replace the scenario; give another name"
            )


capture_option = output_option(
    "--capture",
    ".pcapng",
    b"\n\r\r\n",
    "Write every datagram to a capture file; .gz compresses it.",
)
report_option = output_option(
    "--report", ".html", b"<!", "Write a self-contained page on the result."
)
