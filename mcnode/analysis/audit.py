"""Collects violations, and holds back those that a gap in the capture could explain.

A capture may start late, lose frames, see only some links, or be merged from hosts whose clocks
differ. None of that is a node's fault, so a rule that needs other frames is judged at the end.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from mcnode.analysis import rules
from mcnode.analysis.link import Basis, Exchange, Heard, LinkRecord, later
from mcnode.analysis.rules import Fault, Rule, Violation
from mcnode.analysis.sessions import Life, Sessions
from mcnode.wire.packets import Header

MOST_VIOLATIONS = 1000
_MOST_HELD = 32
_MOST_FRAMES = 12
_KEEP_ALIVES = 3
"""After so many Hellos on one of a node's links, each of the others has shown itself too."""


class _Suspicion(NamedTuple):
    violation: Violation
    stamp: int
    uplink: LinkRecord
    children: Collection[LinkRecord]
    known: int
    """How many `children` there were at the time."""
    serial: int
    """The junction's highest at the time."""


class _Orphan(NamedTuple):
    heard: Heard
    cut: bool
    sequence: int
    """The parent's highest at the time."""


class Audit:
    def __init__(self, sessions: Sessions) -> None:
        self._sessions = sessions
        self._violations: list[Violation] = []
        self._overflow = 0
        self._suspicions: dict[Life, list[_Suspicion]] = defaultdict(list)
        self._orphans: dict[LinkRecord, dict[tuple[int, int], _Orphan]] = defaultdict(dict)
        self._checked: Counter[Life] = Counter()
        self._junction_answers = 0

    def report(self, faults: Iterable[Fault], header: Header | None, *frames: int) -> None:
        for rule, message in faults:
            if len(self._violations) < MOST_VIOLATIONS:
                self._violations.append(_violation(rule, message, header, frames))
            else:
                self._overflow += 1

    def orphan(self, link: LinkRecord, heard: Heard, *, cut: bool) -> None:
        """Hold an answer whose Reset has not been seen."""
        header, held = heard.header, self._orphans[link]
        stream = self._sessions.streams.get((link.parent, link.child, header.peer_incarnation))
        held[header.peer_incarnation, header.number] = _Orphan(
            heard, cut, stream.sequences.highest if stream else 0
        )
        if len(held) > _MOST_HELD:
            del held[next(iter(held))]

    def adopt(self, link: LinkRecord, reset: Header, life: Life) -> tuple[Heard, bool] | None:
        """Take in a new Reset. Returns its answer, and whether that was cut, if it came first."""
        if held := self._suspicions.get(life):
            held[:] = [each for each in held if not later(each.stamp, reset.stamp)]
        orphan = self._orphans.get(link, {}).pop((reset.incarnation, reset.number), None)
        return orphan and (orphan.heard, orphan.cut)

    def junction(
        self, uplink: LinkRecord, exchange: Exchange, life: Life, children: Collection[LinkRecord]
    ) -> None:
        """Check a junction's final answer against what it last asked of its children."""
        heard, reset = exchange.heard, exchange.reset
        assert heard is not None
        self._junction_answers += 1
        below = rules.charges(children, Basis(life, reset.epoch, reset.revision), heard.answer)
        firm = [charge.exchange for charge in below if charge.firm]
        if not firm or any(link.standing is None and not life.seen_from_start for link in children):
            return
        if any(later(charge.exchange.header.stamp, heard.header.stamp) for charge in below):
            return
        if not all(each.outcome for each in firm):
            return
        self._checked[life] += 1
        for rule, message in rules.junction_faults(reset.question, heard.answer, below):
            if rule is Rule.SHARES:
                frames = [heard.frame, exchange.frame, *(each.frame for each in firm)]
            else:
                frames = [heard.frame, *(each.heard.frame for each in firm if each.heard)]
            violation = _violation(rule, message, heard.header, frames[:_MOST_FRAMES])
            if len(held := self._suspicions[life]) < _MOST_HELD:
                stamp, serial = heard.header.stamp, life.serials.highest
                held.append(_Suspicion(violation, stamp, uplink, children, len(children), serial))

    def violations(self) -> tuple[list[Violation], int]:
        """The first of them by frame, and how many there are in all."""
        found = [*self._violations, *self._unexplained_orphans(), *self._confirmed_suspicions()]
        found.sort(key=lambda violation: violation.frames)
        return found[:MOST_VIOLATIONS], len(found) + self._overflow

    def junction_answers(self) -> tuple[int, int]:
        """How many of the junctions' final answers could be checked, and how many were seen."""
        checked = sum(count for life, count in self._checked.items() if not life.serials.missed)
        return checked, self._junction_answers

    def _confirmed_suspicions(self) -> Iterator[Violation]:
        gappy = {each.life for each in self._sessions.streams.values() if each.sequences.missed}
        for life, held in self._suspicions.items():
            for each in () if life.serials.missed else held:
                if self._nothing_missed(each, life, gappy=life in gappy):
                    yield each.violation

    def _nothing_missed(self, suspicion: _Suspicion, life: Life, *, gappy: bool) -> bool:
        """Whether no Reset can lie before the junction's first seen, or after its last."""
        if not life.seen_from_start:
            watched = suspicion.uplink.child_hellos >= _KEEP_ALIVES
            if gappy or not watched or len(suspicion.children) != suspicion.known:
                return False
        if life.serials.highest > suspicion.serial:
            return True
        orphans = (key for link in suspicion.children for key in self._orphans.get(link, ()))
        return not gappy and all(number <= suspicion.serial for _, number in orphans)

    def _unexplained_orphans(self) -> Iterator[Violation]:
        for link, held in self._orphans.items():
            for (incarnation, number), orphan in held.items():
                stream = self._sessions.streams.get((link.parent, link.child, incarnation))
                if stream is None or stream.cut or stream.life.ended or stream.sequences.missed:
                    continue
                # The Reset may also have gone out before the capture's first frame, or been the
                # parent's last.
                began = stream.sequences.lowest == 1 or 0 < link.first_number < number
                passed = link.standing is not None and link.standing.header.number > number
                if began and (passed or stream.sequences.highest > orphan.sequence > 0):
                    message = f"it answers Reset #{number}, which was never sent"
                    yield _violation(Rule.RESET, message, orphan.heard.header, [orphan.heard.frame])


def _violation(rule: Rule, message: str, header: Header | None, frames: Iterable[int]) -> Violation:
    ids = (header.group, header.sender, header.recipient) if header else ()
    return Violation(rule, message, tuple(frames), *ids)
