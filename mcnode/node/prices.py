"""The prices of a node's outgoing links: as configured, as an operator set them, or on trial.

An auction tries its prices under a lease. If the auctioneer vanishes, the lease runs out and every
node falls back to what stood before. If it commits at even one node, that node's Hellos carry the
auction's id to the others, which commit too.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from mcnode.model.errors import InputError, quoted
from mcnode.node.context import Context
from mcnode.node.events import PricesChanged
from mcnode.node.timing import Timed


class Override(NamedTuple):
    """An operator's price. It lapses when the `configured` price that it replaced is edited."""

    price: float
    configured: float


Overrides: TypeAlias = Mapping[str, Override]
Saved: TypeAlias = Overrides
Store: TypeAlias = Callable[[Overrides], None]
"""Makes overrides durable before they count, or raises McnodeError."""


@dataclass(frozen=True, slots=True)
class Trial:
    auction: int
    prices: Mapping[str, float]
    tolerance: float
    lease: float


class Prices(Timed):
    def __init__(
        self, context: Context, saved: Overrides, store: Store | None, moved: Callable[[], None]
    ) -> None:
        super().__init__()
        self._context, self._store, self._moved = context, store, moved
        self._overrides = saved
        self._expires = math.inf
        self.trial: Trial | None = None

    def of(self, child: str) -> float:
        if self.trial and child in self.trial.prices:
            return self.trial.prices[child]
        override = self._overrides.get(child)
        return override.price if override else self._context.config.prices[child]

    def drop_lapsed(self) -> None:
        """Forget overrides whose configured price was edited, lest editing it back revive them."""
        configured = self._context.config.prices
        kept = {c: o for c, o in self._overrides.items() if configured.get(c) == o.configured}
        if len(kept) < len(self._overrides):
            self._overrides = kept
            if self._store:
                self._store(kept)

    def set(self, prices: Mapping[str, float]) -> None:
        self._refuse_during_other(auction=0)
        self._keep(prices)
        self._announce("set by the operator")

    def attempt(self, trial: Trial) -> None:
        self._refuse_during_other(trial.auction)
        self._check_links(trial.prices)
        self.trial = trial
        self.renew(trial.auction)
        self._moved()

    def renew(self, auction: int) -> bool:
        """Extend that auction's lease, and say whether it is still on trial."""
        if self.trial is None or self.trial.auction != auction:
            return False
        self._expires = self._context.now + self.trial.lease
        self._context.agenda.book(self)
        return True

    def commit(self, auction: int, prices: Mapping[str, float]) -> None:
        self._refuse_during_other(auction)
        self._keep(prices)
        self._context.auction = auction
        self._end_trial("found by an auction")

    def abort(self, auction: int) -> None:
        if self.trial and self.trial.auction == auction:
            self._end_trial("restored after an auction was called off")

    def due(self) -> float:
        return self._expires

    def wake(self) -> None:
        self._end_trial("restored after an auctioneer fell silent")

    def _keep(self, prices: Mapping[str, float]) -> None:
        self._check_links(prices)
        configured = self._context.config.prices
        overrides = {
            **self._overrides,
            **{c: Override(p, configured[c]) for c, p in prices.items()},
        }
        if self._store and overrides != self._overrides:
            self._store(overrides)
        self._overrides = overrides

    def _end_trial(self, cause: str) -> None:
        self.trial, self._expires = None, math.inf
        self._announce(cause)

    def _announce(self, cause: str) -> None:
        self._context.events.append(PricesChanged(cause))
        self._moved()

    def _check_links(self, prices: Mapping[str, float]) -> None:
        config = self._context.config
        for child in prices:
            if child not in config.prices:
                raise InputError(
                    f"{quoted(config.name)} has no tree link to {quoted(child)}; "
                    "reload the node if its configuration has changed"
                )

    def _refuse_during_other(self, auction: int) -> None:
        if self.trial and self.trial.auction != auction:
            raise InputError(
                f"an auction is running; wait until it ends, or for {self.trial.lease:g} s "
                "if it was killed"
            )
