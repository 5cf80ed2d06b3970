"""A daemon's log: what each event means to an operator, written for people, journald or JSON."""

import json
import logging
import os
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Protocol

from mcnode.model.address import HostPort
from mcnode.model.errors import counted, printable, quoted
from mcnode.model.result import finite
from mcnode.node.events import (
    Allocation,
    Dropped,
    Event,
    NeighbourChanged,
    PricesChanged,
    SplitFinished,
    State,
    StateNotStored,
)
from mcnode.wire.packets import Drop

log = logging.getLogger("mcnode")

FORMATS = ("auto", "text", "journald", "json")

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
_ROUTINE = (Drop.UNKNOWN_INCARNATION, Drop.REPLAY, Drop.OUTDATED, Drop.RATE_LIMITED)
_SAME_RUN = "copy both sides' keys from the same mcnode deploy folder, and restart them"
_MEANINGS = {
    Drop.BAD_MAC: f"the two sides' keys do not match; {_SAME_RUN}",
    Drop.MISSING_MAC: f"the sender runs without keys; {_SAME_RUN}",
    Drop.WRONG_RECIPIENT: "they are for another node; check the sender's addresses",
    Drop.UNKNOWN_SENDER: "the sender is not a neighbour; reload this node if it should be",
    Drop.BAD_VERSION: "the sender speaks another protocol version; upgrade mcnode here",
}


class Say(Protocol):
    def __call__(self, level: int, event: str, message: str, **fields: object) -> None: ...


class _Formatter(logging.Formatter):
    def __init__(self, style: str, node: str) -> None:
        super().__init__()
        self._kind, self._node = style, node

    def format(self, record: logging.LogRecord) -> str:
        message, level = printable(record.getMessage()), record.levelname.lower()
        if self._kind == "journald":
            return f"<{_PRIORITIES[record.levelno]}>{message}"
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        if self._kind == "text":
            return f"{time} {printable(self._node)} {level}: {message}"
        fields = {"time": time, "node": self._node, "level": level, "message": message}
        return json.dumps(fields | getattr(record, "fields", {}), allow_nan=False)


def configure(style: str, node: str, *, verbose: bool) -> None:
    if style == "auto":
        style = "journald" if writes_to_journal() else "text"
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(style, node))
    log.handlers = [handler]
    log.setLevel(logging.DEBUG if verbose else logging.INFO)


def writes_to_journal() -> bool:
    if "JOURNAL_STREAM" not in os.environ:
        return False
    stream = os.fstat(2)
    return os.environ["JOURNAL_STREAM"] == f"{stream.st_dev}:{stream.st_ino}"


def say(level: int, event: str, message: str, **fields: object) -> None:
    log.log(level, message, extra={"fields": {"event": event, **fields}})


def report(event: Event, say: Say = say) -> None:
    """Kinds of event that mean nothing to an operator are passed over."""
    match event:
        case NeighbourChanged(group, neighbour, state, cause):
            level = logging.INFO if state is State.UP else logging.WARNING
            text = f"group {quoted(group)}: neighbour {quoted(neighbour)} is {state}"
            say(level, "neighbour", f"{text}: {cause}" if cause else text, **asdict(event))
        case Allocation(group, rate, price, stale, layers):
            text = f"group {quoted(group)}: rate {rate:.6g} at service price {price:.6g}"
            text += "" if layers is None else f", {counted(layers, 'layer')}"
            text += ", stale while the source is out of reach" * stale
            say(logging.INFO, "rate", text, **asdict(event) | {"rate": finite(rate)})
        case SplitFinished(group, epoch, seconds):
            text = f"group {quoted(group)}: split {epoch} finished in {seconds:.3g} s"
            say(logging.INFO, "split", text, **asdict(event))
        case PricesChanged(cause):
            say(logging.INFO, "prices", f"link prices were {cause}")
        case StateNotStored(error):
            say(logging.WARNING, "state", f"the state is not stored: {error}")
        case Dropped():
            _report_drop(event)


def _report_drop(event: Dropped) -> None:
    source = str(HostPort(*event.address[:2]))
    sender = f"{quoted(event.neighbour)} at {source}" if event.neighbour else source
    meaning = _MEANINGS.get(event.reason, event.detail)
    say(
        logging.DEBUG if event.reason in _ROUTINE else logging.WARNING,
        "dropped",
        f"dropped {event.count:,} as {event.reason}, the last from {sender}: {meaning}",
        reason=event.reason,
        count=event.count,
        neighbour=event.neighbour,
        address=source,
    )
