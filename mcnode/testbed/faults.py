"""What can be made to go wrong in a run: a bad network, and nodes that fail on cue."""

from dataclasses import dataclass
from random import Random

from mcnode.model.errors import InputError, quoted
from mcnode.model.limits import check_name, check_number

ACTIONS = ("kill", "restart", "partition", "heal")
_LONGEST_DELAY = 10_000.0


@dataclass(frozen=True, slots=True, kw_only=True)
class Faults:
    """What befalls each datagram: three probabilities, and a one-way delay give or take jitter."""

    loss: float = 0.0
    duplicate: float = 0.0
    reorder: float = 0.0
    delay_ms: float = 0.0
    jitter_ms: float = 0.0

    def __post_init__(self) -> None:
        for name in ("loss", "duplicate", "reorder"):
            if check_number(name, getattr(self, name), zero=True) > 1:
                raise InputError(f"{name} is over 1; give a fraction, such as 0.2 for 20%")
        for name, value in (("delay", self.delay_ms), ("jitter", self.jitter_ms)):
            if check_number(name, value, zero=True) > _LONGEST_DELAY:
                raise InputError(f"{name} is too long; give at most {_LONGEST_DELAY:g} ms")

    @property
    def longest_delay(self) -> float:
        """In seconds, leaving reordering aside."""
        return (self.delay_ms + self.jitter_ms) / 1000

    def delays(self, random: Random) -> list[float]:
        """After how many seconds each copy of one datagram arrives. A lost one has no copies."""
        if self.loss and random.random() < self.loss:
            return []
        copies = 2 if self.duplicate and random.random() < self.duplicate else 1
        return [self._delay(random) for _ in range(copies)]

    def _delay(self, random: Random) -> float:
        delay = self.delay_ms
        if self.jitter_ms:
            delay = max(delay + random.uniform(-self.jitter_ms, self.jitter_ms), 0.0)
        if self.reorder and random.random() < self.reorder:
            delay += random.uniform(0, 10 + 2 * self.delay_ms)  # Later datagrams overtake it.
        return delay / 1000


@dataclass(frozen=True, slots=True)
class Incident:
    """Something that happens to a node `at` so many seconds after the first Reset.

    `kill` ends its daemon and `restart` starts a fresh one, ending the old if need be.
    `partition` drops all of its traffic until `heal`.
    """

    action: str
    node: str
    at: float

    def __post_init__(self) -> None:
        if self.action not in ACTIONS:
            raise InputError(f"unknown action {quoted(self.action)}; use {', '.join(ACTIONS)}")
        check_name("node", self.node)
        check_number(f"the time of a {self.action}", self.at, zero=True)
