"""`--capture` and `--report`: watching a run. Without them, nothing more is imported."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mcnode.cli.output import warn
from mcnode.model.errors import InputError, printable
from mcnode.model.files import write_atomically
from mcnode.model.result import Result
from mcnode.model.trace import Seen, Tap

if TYPE_CHECKING:
    from mcnode.capture.analysis import Analysis
    from mcnode.capture.live import LiveAnalysis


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


class Observer:
    """Give `tap` to the run, and then `finish` its result."""

    def __init__(self, file: Tap | None, report: Path | None, names: list[str]) -> None:
        self._file, self._report = file, report
        self._live: LiveAnalysis | None = None
        self.tap: Tap | None = file
        if report and names:
            from mcnode.capture import live

            self._live, self.tap = live.LiveAnalysis(names), self._see

    def finish(self, result: Result, title: str) -> None:
        """Write the report, if one was asked for."""
        if self._report:
            analysis = self._live.conclude() if self._live else None
            seen = analysis if analysis and analysis.packets else None
            write_report(self._report, title, result, seen)

    def _see(self, seen: Seen) -> None:
        for tap in (self._file, self._live):
            if tap:
                tap(seen)


@contextmanager
def observing(
    capture: Path | None, report: Path | None, names: Iterable[str]
) -> Iterator[Observer]:
    """`names` are those of the nodes and the groups, or none where there are no packets."""
    known = list(names) if capture or report else []
    if report:
        check_report_path(report, capture)
    with ExitStack() as stack:
        file = None
        if capture:
            from mcnode.capture.writer import CaptureFile

            file = stack.enter_context(CaptureFile(capture, known, warn))
        yield Observer(file, report, known)


def write_report(path: Path, title: str, result: Result, analysis: "Analysis | None") -> None:
    from mcnode.report.page import page

    write_atomically(path, page(title, result, analysis))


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
