"""How many layers pass to one child, or to the own receiver. It touches no socket and no clock."""

import math

HOLD_DOWN = 5.0


class Gate:
    """A layer stops at once, and comes back once it has been allocated for a whole hold-down.

    One that has never passed has no picture to make flicker, so it waits only for those beneath.
    """

    def __init__(self, hold_down: float) -> None:
        self._hold_down = hold_down
        self._due: list[float] = []
        self._most = 0
        self.layers = 0

    @property
    def deadline(self) -> float:
        return self._due[self.layers] if self.layers < len(self._due) else math.inf

    def allocate(self, layers: int, now: float) -> None:
        del self._due[layers:]
        for layer in range(len(self._due), layers):
            self._due.append(now + self._hold_down if layer < self._most else now)
        self.layers = min(self.layers, layers)
        self.advance(now)

    def advance(self, now: float) -> None:
        while self.deadline <= now:
            self.layers += 1
        self._most = max(self._most, self.layers)
