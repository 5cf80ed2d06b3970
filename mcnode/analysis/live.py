"""Analyses a run as it happens, with no file in between."""

from collections.abc import Iterable

from mcnode.analysis.conclusion import Analysis, conclude
from mcnode.analysis.follower import Follower
from mcnode.capture.names import Names
from mcnode.capture.packet import dissect
from mcnode.model.trace import Seen


class LiveAnalysis:
    """A Tap. It numbers frames as a capture of the same run does."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names, self._follower = Names(names), Follower()

    def __call__(self, seen: Seen) -> None:
        self._follower.feed(dissect(self._follower.packets + 1, seen, len(seen.data)))

    def conclude(self) -> Analysis:
        return conclude(self._follower, self._names)
