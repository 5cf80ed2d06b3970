"""A node's membership of one group: its splitter, joined to the links to its parent and children.

A change anywhere climbs to the source as a chain of new revisions, and the source then starts the
next *epoch*. Subtrees that did not change keep their bids on record, so little is asked again.
"""

import math
from collections.abc import Callable, Mapping

from mcnode.model.config import Role
from mcnode.model.messages import Answer, Method, Question, Step
from mcnode.model.standing import ChildStanding, Standing
from mcnode.node.adjacency import Adjacency
from mcnode.node.context import Context, Neighbour
from mcnode.node.downlink import Downlink
from mcnode.node.events import Allocation, Forwarding, SplitFinished, State
from mcnode.node.prices import Prices
from mcnode.node.timing import Timed
from mcnode.node.uplink import Uplink
from mcnode.splitting.branch import Branch
from mcnode.splitting.splitter import Splitter
from mcnode.wire.packets import Reset, name_id

GATHER = 0.01
"""A source waits this long after a change, so that a burst of changes costs one split."""


class Member(Timed):
    def __init__(self, context: Context, prices: Prices, group: str, *, held: bool) -> None:
        super().__init__()
        self._context, self._prices = context, prices
        self.group, self.id = group, name_id(group)
        self.uplink: Uplink | None = None
        self.downlinks: dict[str, Downlink] = {}
        self.allocation: Allocation | None = None
        self.forwarding: Forwarding | None = None
        self.stale = False
        self.confirmed = False
        """The source will not take back the Reset that this node has finished with."""
        self._own: Branch | None = None
        self._splitter = Splitter()
        self._held = held
        self._split_due = self._expires = math.inf
        self._tentative = False
        self._epoch = self._datagrams = self._retransmissions = 0
        self._began = self._seconds = 0.0

    @property
    def links(self) -> list[Adjacency]:
        return [*([self.uplink] if self.uplink else []), *self.downlinks.values()]

    def link(self, neighbour: str) -> Adjacency | None:
        if self.uplink and self.uplink.neighbour.name == neighbour:
            return self.uplink
        return self.downlinks.get(neighbour)

    @property
    def settled(self) -> bool:
        answer = self._splitter.answer
        return answer is not None and answer.final and answer.bids is None

    def take(self, role: Role, neighbours: Mapping[str, Neighbour]) -> None:
        """Adopt a role, keeping whatever it has in common with the last one."""
        context = self._context
        before = self.uplink, self._own, list(self.downlinks)
        if role.parent != (self.uplink and self.uplink.neighbour.name):
            if self.uplink:
                self.uplink.close()
            self.uplink = Uplink(context, self, neighbours[role.parent]) if role.parent else None
            self._split_due = math.inf
        if role.utility != (self._own and self._own.utility):
            self._own = Branch(context.config.name, 0.0, role.utility) if role.utility else None
            self.allocation = self.allocation if self._own else None
        kept, self.downlinks = self.downlinks, {}
        for rank, child in enumerate(role.children):
            if child not in kept:
                price = self._prices.of(child)
                kept[child] = Downlink(context, self, neighbours[child], price, rank)
            self.downlinks[child] = kept.pop(child)
        for link in kept.values():
            link.close()
        if before != (self.uplink, self._own, list(self.downlinks)):
            self.changed()
        self.reprice()
        self.on_parent_news()

    def reprice(self) -> None:
        """Follow the node's prices, and at a source its method and tolerance."""
        moved = False
        for child, link in self.downlinks.items():
            if link.branch.price != (price := self._prices.of(child)):
                link.branch.reprice(price)
                moved = True
        asked = self._splitter.question, self._tentative
        if moved or (self.uplink is None and asked != self._opening()):
            self.changed()

    def release(self) -> None:
        """Let a source that was held back start splitting."""
        self._held = False
        if self.uplink is None:
            self.wake()

    def probe(self) -> None:
        """Greet the silent neighbours now, in case they have just come back."""
        for link in self.links:
            if link.state is State.SILENT:
                link.hello()

    def close(self) -> None:
        self._split_due = math.inf
        for link in self.links:
            link.close()

    def changed(self) -> None:
        self._splitter.cancel()
        self.confirmed = False
        if self.uplink:
            self.uplink.revise()
        elif not self._held:
            self._split_due = min(self._split_due, self._context.now + GATHER)
            self._context.agenda.book(self)

    def due(self) -> float:
        return self._split_due

    def wake(self) -> None:
        self._split_due = math.inf
        question, tentative = self._opening()
        limit = self._context.config.timers.split_limit
        self._begin(question, (self._epoch + 1) % 2**32, limit, tentative, self._splitter.open)

    def on_reset(self, reset: Reset) -> None:
        start = self._splitter.reset
        self._begin(reset.question, reset.epoch, reset.time_limit, reset.tentative, start)

    def on_answer(self, branch: Branch, answer: Answer) -> None:
        self._splitter.hear(branch, answer)
        self._flush()

    def on_parent_news(self) -> None:
        uplink = self.uplink
        stale = uplink is not None and (uplink.state is State.SILENT or uplink.cut_off)
        if stale != self.stale:
            self.stale = stale
            for link in self.downlinks.values():
                if link.state is State.UP:
                    link.hello()
            if self.allocation:
                self._publish(self.allocation.rate, self.allocation.price)
        self._confirm()

    def count(self, *, repeat: bool) -> None:
        self._datagrams += 1
        self._retransmissions += repeat
        self._context.counters.retransmissions += repeat

    def standing(self) -> Standing:
        question = self._splitter.question
        charged = question if question and question.step is not Step.BID else None
        children = {
            name: ChildStanding(link.branch.price, link.branch.bounds, link.reset)
            for name, link in self.downlinks.items()
            if link.counted
        }
        config = self._context.config
        bidding = self._tentative and question is not None and question.method is Method.SWEEP
        return Standing(
            children=children,
            reset=self.uplink.reset if self.uplink else None,
            settled=self.settled,
            stale=self.stale,
            on_trial=self.uplink is None and self._tentative,
            charged=charged.price if charged else None,
            alone=charged is not None and charged.step is Step.SPLIT,
            interval=self._splitter.interval,
            own_bounds=self._own.bounds if self._own else None,
            own=self._splitter.own,
            sensitivity=self._splitter.sensitivity if bidding else 0.0,
            method=(question.method if question else config.method).name.lower(),
            tolerance=question.tolerance if question else config.tolerance,
            epoch=self._epoch,
            datagrams=self._datagrams,
            retransmissions=self._retransmissions,
            seconds=self._seconds,
        )

    def _opening(self) -> tuple[Question, bool]:
        """What a source asks of its children, and whether it is only trying prices out."""
        config, trial = self._context.config, self._prices.trial
        tolerance = trial.tolerance if trial else config.tolerance
        return Question(config.method, Step.SPLIT, 0.0, tolerance), trial is not None

    def _begin(
        self,
        question: Question,
        epoch: int,
        time_limit: float,
        tentative: bool,
        start: Callable[[Question, list[Branch]], None],
    ) -> None:
        now = self._context.now
        if epoch != self._epoch:
            self._epoch, self._began = epoch, now
            self._datagrams = self._retransmissions = 0
        self._expires, self._tentative = now + time_limit, tentative
        self._seconds, self.confirmed = 0.0, False
        branches = [link.branch for link in self.downlinks.values() if link.counted]
        start(question, [*branches, self._own] if self._own else branches)
        self._flush()

    def _flush(self) -> None:
        """Send what the splitter has produced."""
        splitter = self._splitter
        if splitter.asked:
            asked, splitter.asked = splitter.asked, []
            for branch in dict.fromkeys(asked):
                assert branch.question is not None
                tentative = self._tentative or branch.question.method is Method.BISECTION
                self.downlinks[branch.name].ask(self._epoch, self._expires, tentative=tentative)
        if self.uplink:
            self.uplink.offer(splitter.answer)
        self._confirm()

    def _confirm(self) -> None:
        if self.confirmed or not self.settled:
            return
        self._seconds = self._seconds or self._context.now - self._began
        self.confirmed = self.uplink.confirmed if self.uplink else not self._tentative
        if not self.confirmed:
            return
        for link in self.downlinks.values():
            if link.tentative:
                link.tentative = False
                link.hello()
        if own := self._splitter.own:
            self._publish(*own)
        if self.uplink is None:
            self._context.events.append(SplitFinished(self.group, self._epoch, self._seconds))

    def _publish(self, rate: float, price: float) -> None:
        allocation = Allocation(self.group, rate, price, self.stale)
        if allocation != self.allocation:
            self.allocation = allocation
            self._context.events.append(allocation)
