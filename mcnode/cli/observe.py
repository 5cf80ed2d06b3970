"""`--capture` and `--report`: watching a run. Without them, nothing more is imported."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import click

from mcnode.cli.output import warn
from mcnode.model.errors import InputError, printable
from mcnode.model.result import Result
from mcnode.model.trace import Tap

_FILE = click.Path(dir_okay=False, readable=False, path_type=Path)

options = click.option(
    "--capture", type=_FILE, metavar="FILE.pcapng", help="Write every datagram to a capture file."
)

report_option = click.option(
    "--report", type=_FILE, metavar="FILE.html", help="Write a self-contained page on the result."
)


class Observer:
    def __init__(self, file: Tap | None, report: Path | None, names: list[str]) -> None:
        self.tap: Tap | None = file

    def finish(self, result: Result, title: str) -> None:
        """Write the report, if one was asked for."""


@contextmanager
def observing(
    capture: Path | None, report: Path | None, names: Iterable[str]
) -> Iterator[Observer]:
    """`names` are those of the nodes and the groups."""
    known = list(names) if capture or report else []
    if report:
        check_report_path(report, capture)
    with ExitStack() as stack:
        file = None
        if capture:
            from mcnode.capture.writer import CaptureFile

            file = stack.enter_context(CaptureFile(capture, known, warn))
        yield Observer(file, report, known)


def check_report_path(report: Path, capture: Path | None) -> None:
    """Fail now rather than after a long run."""
    shown, target = printable(str(report)), report.resolve()
    if capture and target == capture.resolve():
        raise InputError(f"{shown}: the report would replace the capture; give it another name")
    if report.exists() and not report.is_file():
        writable = os.access(report, os.W_OK)
    else:
        writable = target.parent.is_dir() and os.access(target.parent, os.W_OK | os.X_OK)
    if not writable:
        raise InputError(
            f"{shown}: cannot write the report there; "
            "name a file in a folder that exists and is writable"
        )
