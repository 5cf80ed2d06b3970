"""The operator's procedure for a market: the auctioneer, joined to an overlay by packets."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from mcnode.market.auctioneer import Auctioneer, OnRound, split_tolerance
from mcnode.market.demand import Observer, on_sale
from mcnode.model.errors import InputError, McnodeError, listed
from mcnode.model.result import Result, all_finite, link_results, unbounded
from mcnode.model.scenario import Ends
from mcnode.model.standing import Standings
from mcnode.node.control import Message
from mcnode.operator.inquiry import Inquiry, check_replies, longer, standings_in
from mcnode.operator.machine import Call, Interrupted, Pause, Procedure, Replies


class Auction:
    """`number` is random and 64 bits wide. Nodes keep trial prices for `lease` seconds unasked."""

    def __init__(
        self,
        inquiry: Inquiry,
        tree_links: Collection[Ends],
        tolerance: float,
        number: int,
        lease: float,
        on_round: OnRound | None = None,
    ) -> None:
        self._inquiry, self._tolerance, self._number = inquiry, tolerance, number
        self._lease, self._on_round = lease, on_round
        self._sold = on_sale(inquiry.links, set(tree_links))
        self._auctioneer = Auctioneer(self._sold, tolerance)
        self._sources = {roster.source for roster in inquiry.rosters.values()}
        self._prices: dict[str, dict[str, float]] = defaultdict(dict)
        for parent, child in sorted(tree_links):
            self._prices[parent][child] = 0.0
        self._standings: Standings = defaultdict(dict)
        self._started = False
        """Whether the sources have accepted this auction."""

    def run(self) -> Procedure[bool]:
        """Try prices until the market clears, and say whether it did. They are still on trial."""
        auctioneer = self._auctioneer
        observer = Observer(self._sold, split_tolerance(self._tolerance))
        # Sources first, so that no receiver takes a trial price for a lasting one.
        yield from self._call(dict.fromkeys(sorted(self._sources), self._trial({})))
        self._started = True
        while auctioneer.cleared is None:
            for link, price in zip(self._sold, auctioneer.prices.tolist(), strict=True):
                self._prices[link.parent][link.child] = price
            yield from self._offer(self._prices)
            standings = self._standings = yield from self._await_split()
            reported = {
                (group, node): standing.sensitivity
                for group, nodes in standings.items()
                for node, standing in nodes.items()
                if standing.method == "sweep"
            }
            groups = self._inquiry.result(standings).groups
            if not auctioneer.rounds and (endless := unbounded(groups)):
                raise InputError(
                    f"the demand of {listed(endless)} is unbounded, because no link on the way "
                    "there has a capacity; give one a capacity, or the receiver a max_rate"
                )
            auctioneer.hear(observer.demand(groups, reported))
            if self._on_round:
                self._on_round(auctioneer.rounds)
        return auctioneer.cleared

    def hold(self, tell: Callable[[str], None]) -> Procedure[Result]:
        """Run the auction, and then either put its prices in force or bring the earlier back."""
        began = self._inquiry.clock()
        try:
            cleared = yield from self.run()
        except Interrupted:
            cleared = False
        except McnodeError:
            yield from self._abort(tell)
            raise
        yield from self._commit() if cleared else self._abort(tell)
        found = self.result()
        return replace(found, stats=replace(found.stats, seconds=self._inquiry.clock() - began))

    def _commit(self) -> Procedure[None]:
        request = {"do": "commit", "auction": self._number}
        requests = {node: request | {"prices": prices} for node, prices in self._prices.items()}
        yield from self._call(requests, firm=True)

    def _abort(self, tell: Callable[[str], None]) -> Procedure[None]:
        """A node that misses this goes back when its lease ends."""
        requests = {node: {"do": "abort", "auction": self._number} for node in self._prices}
        yield Call(requests, self._inquiry.patience, firm=True)
        if self._started:
            tell("The auction was called off, and the earlier prices are back.")

    def result(self) -> Result:
        """Of the last round that was split to the end."""
        result, rounds = self._inquiry.result(self._standings), self._auctioneer.rounds
        return replace(
            result,
            converged=bool(self._auctioneer.cleared) and all_finite(result.groups),
            links=link_results(self._inquiry.links, result.groups, self._tolerance, market=True),
            stats=replace(result.stats, rounds=len(rounds)),
            auction=rounds,
        )

    def _trial(self, prices: Mapping[str, float]) -> Message:
        terms = {"tolerance": split_tolerance(self._tolerance), "lease": self._lease}
        return {"do": "trial", "auction": self._number, "prices": prices, **terms}

    def _offer(self, owners: Collection[str]) -> Procedure[Replies]:
        return (yield from self._call({node: self._trial(self._prices[node]) for node in owners}))

    def _await_split(self) -> Procedure[Standings]:
        """Watch the sources alone until they are done, or until the leases need renewing."""
        inquiry, pause = self._inquiry, 0.0
        report = {"do": "report", "auction": self._number, "probe": True}
        renewed = whole_at = inquiry.clock()
        while True:
            pause = longer(pause)
            yield Pause(pause)
            sources = dict.fromkeys(sorted(self._sources), report | {"sources": True})
            tops = standings_in((yield from self._call(sources)))
            busy = any(not s.settled for group in tops.values() for s in group.values())
            if busy and inquiry.clock() < renewed + self._lease / 4:
                continue
            renewed = inquiry.clock()
            replies = yield from self._call(dict.fromkeys(inquiry.nodes, report))
            standings = standings_in(replies)
            if inquiry.whole(standings):
                whole_at = inquiry.clock()
            elif inquiry.clock() > whole_at + self._lease:
                missing = (n for g in inquiry.result(standings).groups.values() for n in g.missing)
                raise McnodeError(
                    f"an auction needs every receiver, but {listed(missing)} cannot be reached "
                    "from the source; see ctl status"
                )
            if restarted := [node for node in self._prices if not replies[node].get("on_trial")]:
                yield from self._offer(restarted)
            elif inquiry.agreed(standings) and inquiry.whole(standings):
                return standings

    def _call(self, requests: Mapping[str, Message], *, firm: bool = False) -> Procedure[Replies]:
        replies = yield Call(requests, self._inquiry.patience, firm)
        if silent := [node for node in requests if node not in replies]:
            raise McnodeError(
                f"an auction needs every node, but {listed(silent)} did not answer; "
                "see ctl status, or take them out of the scenario"
            )
        check_replies(replies)
        return replies
