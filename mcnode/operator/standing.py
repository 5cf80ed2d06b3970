"""The standing auctioneer: one lease, and a new clearing whenever the audience or a link changes.

While it holds the lease, every split is a trial and each receiver's new demand waits at its node.
A clearing admits those demands, finds prices from the last ones, and commits. Only that changes a
rate in force. A node that drops out during a clearing stays out until the next, so that one which
comes and goes cannot keep the clearing from its end.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from mcnode.model.errors import McnodeError, printable, quoted
from mcnode.model.standing import Standings, agreed, reach
from mcnode.node.control import Message
from mcnode.operator import commit
from mcnode.operator.auction import Auction
from mcnode.operator.inquiry import Inquiry, check_replies, standings_in
from mcnode.operator.machine import Call, Interrupted, Pause, Procedure, Replies

POLL = 0.5
"""Seconds between the keep-alives of an idle auctioneer."""

_FIRST_RETRY, _LONGEST_RETRY = 1.0, 30.0


@dataclass(frozen=True, slots=True)
class Began:
    """A clearing has begun. With the first, every node that answers has granted the lease."""


@dataclass(frozen=True, slots=True)
class Cleared:
    rounds: int
    seconds: float
    missing: Collection[str]


@dataclass(frozen=True, slots=True)
class Trouble:
    """The prices in force stay. `failed` says that it cost a clearing."""

    message: str
    failed: bool = False


News: TypeAlias = Began | Cleared | Trouble


class _Shrunk(Exception):
    """The rounds so far were for more nodes than are left."""


class StandingAuction(Auction):
    """`current` gives the overlay as it now is: another object whenever that has changed."""

    def __init__(
        self,
        current: Callable[[], Inquiry],
        tolerance: float,
        number: int,
        tell: Callable[[News], None],
    ) -> None:
        super().__init__(current(), tolerance, number)
        self._current, self._tell = current, tell
        self._clearing = number
        self._leased = False
        self._out: set[str] = set()
        self._refusing: set[str] = set()
        self._unreached: dict[str, set[str]] = defaultdict(set)
        self._reach: dict[str, set[str]] | None = None
        self.idle_since: float | None = None
        """When the poll began that last found nothing to do."""

    def stand(self) -> Procedure[None]:
        """Runs until it is interrupted."""
        try:
            yield from self._open()
            retry = _FIRST_RETRY
            while True:
                if (yield from self._clear_and_commit()):
                    retry = _FIRST_RETRY
                    while not (yield from self._poll()):
                        yield Pause(POLL)
                    continue
                until, retry = self._inquiry.clock() + retry, min(2 * retry, _LONGEST_RETRY)
                while self._inquiry.clock() < until:
                    yield from self._poll()
                    yield Pause(POLL)
        except Interrupted:
            yield from self._release()
        except McnodeError:
            yield from self._release()
            raise

    def _release(self) -> Procedure[None]:
        request = {"do": "abort", "auction": self._number}
        requests = dict.fromkeys(self._inquiry.nodes, request)
        yield Call(requests, self._inquiry.patience, firm=True, skips_silent=True)

    def _clear_and_commit(self) -> Procedure[bool]:
        self._inquiry, self.idle_since = self._current(), None
        self._began, rounds = self._inquiry.clock(), 0
        self._out, self._refusing, self._unreached = set(), set(), defaultdict(set)
        if self._leased:
            self._tell(Began())
        while True:
            self._reach = None
            try:
                cleared = yield from self._clear()
                break
            except _Shrunk:
                rounds += len(self.market.rounds) if self.market else 0
        result = self.result()
        self._clearing = self._clearing % (2**64 - 1) + 1
        try:
            if not cleared:
                raise McnodeError(f"the market did not clear in {result.stats.rounds} rounds")
            yield from self._prepare(self._clearing)
        except McnodeError as error:
            self._tell(Trouble(str(error), failed=True))
            return False
        try:
            yield from self._commit(self._clearing)
        except McnodeError as error:
            self._tell(Trouble(str(error)))
        missing = sorted({node for group in result.groups.values() for node in group.missing})
        self._tell(
            Cleared(rounds + result.stats.rounds, self._inquiry.clock() - self._began, missing)
        )
        # Whoever is back may now be counted again, on trial, which the next poll will notice.
        self._unreached.clear()
        yield from self._offer()
        return True

    def _poll(self) -> Procedure[bool]:
        """Renew the lease, and say whether a clearing is due."""
        inquiry, began = self._inquiry, self._inquiry.clock()
        requests = {node: {"do": "report", "auction": self._number} for node in inquiry.nodes}
        replies = yield Call(requests, self._patience, skips_silent=True)
        replies = {node: reply for node, reply in replies.items() if "error" not in reply}
        standings = standings_in(replies)
        due = (
            self._current() is not inquiry
            or (bool(self._refusing) and began > self._began + self._lease)
            or replies.keys() != self._reports.keys() | (self._refusing & replies.keys())
            or any(not replies[node].get("on_trial") for node in self._reports if node in replies)
            or any(s.waiting for group in standings.values() for s in group.values())
            or self._reached(standings) != self._reach
        )
        self.idle_since = None if due else began
        return due

    @property
    def _patience(self) -> float:
        """Leaving a node out moves everyone's rates, so a lossy one gets longer than usual."""
        return 2 * self._inquiry.patience

    def _reached(self, standings: Standings) -> dict[str, set[str]]:
        return {g: reach(r.source, standings[g]) for g, r in self._inquiry.rosters.items()}

    def _check_versions(self, reports: Replies) -> None:
        if not reports:
            raise McnodeError("no node answers; see ctl status")
        commit.require_version_2(reports, "standing market")

    def _check_bounded(self, endless: Collection[str]) -> None:
        """Such a receiver loads no link that is on sale, and is no reason to stop for the rest."""

    def _trial_for(self, node: str) -> Message:
        absent = defaultdict(list)
        for group, tree in self._inquiry.trees.items() if self._out or self._unreached else ():
            for child in sorted(self._out | self._unreached.get(group, set())):
                if tree.get(child) == node:
                    absent[group].append(child)
        return super()._trial_for(node) | {"standing": True, "absent": absent}

    def _complete(self, standings: Standings) -> bool:
        inquiry = self._inquiry
        for group, roster in inquiry.rosters.items():
            reports = standings[group]
            if roster.source in reports and not agreed(roster.source, reports, late=True):
                return False
        reached = self._reached(standings)
        if self._reach is None:
            for group, tree in inquiry.trees.items():
                nodes = reached[group]
                if lost := {n for n, parent in tree.items() if parent in nodes and n not in nodes}:
                    self._unreached[group] |= lost
        elif reached != self._reach:
            raise _Shrunk
        self._reach = reached
        return True

    def _call(self, requests: Mapping[str, Message]) -> Procedure[Replies]:
        requests = {node: request for node, request in requests.items() if node not in self._out}
        replies = yield Call(requests, self._patience, skips_silent=True)
        if not self._leased:
            check_replies(replies)  # Another auctioneer may hold the lease.
            if self._started:
                self._leased = True
                self._tell(Began())
        for node, reply in replies.items():
            if "error" in reply:
                self._refusing.add(node)
                self._tell(
                    Trouble(f"node {quoted(node)} refused: {printable(str(reply['error']))}")
                )
        replies = {node: reply for node, reply in replies.items() if "error" not in reply}
        self._out |= requests.keys() - replies.keys()
        return replies
