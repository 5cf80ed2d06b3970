"""Keeps a log short under constant change, without losing the last word on anything."""

import logging
from dataclasses import dataclass
from typing import Any

import trio

from mcnode.daemon import logs

BURST, GAP = 20, 10.0


@dataclass(slots=True)
class _Subject:
    credit: int = BURST
    skipped: int = 0
    held: tuple[int, str, str, dict[str, Any]] | None = None


class Throttle:
    """Each subject gets a burst of lines, and then its latest one every GAP seconds."""

    def __init__(self) -> None:
        self._subjects: dict[tuple[object, ...], _Subject] = {}

    def say(self, level: int, event: str, message: str, **fields: object) -> None:
        key = event, *map(fields.get, ("group", "neighbour", "reason"))
        subject = self._subjects.setdefault(key, _Subject())
        if subject.credit or logs.log.isEnabledFor(logging.DEBUG):
            subject.credit = max(subject.credit - 1, 0)
            logs.say(level, event, message, **fields)
        else:
            subject.skipped += subject.held is not None
            subject.held = level, event, message, fields

    async def serve(self) -> None:
        while True:
            await trio.sleep(GAP)
            for subject in self._subjects.values():
                subject.credit += subject.held is None
            self.flush()
            self._subjects = {k: s for k, s in self._subjects.items() if s.credit < BURST}

    def flush(self) -> None:
        for subject in self._subjects.values():
            if subject.held:
                level, event, message, fields = subject.held
                if subject.skipped:
                    message += f" (after {subject.skipped:,} more like it)"
                logs.say(level, event, message, **fields, skipped=subject.skipped)
                subject.held, subject.skipped = None, 0
