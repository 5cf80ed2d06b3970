"""The operator's procedures for reading an overlay: its nodes' reports, and its result."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

from mcnode.model.errors import McnodeError, printable, quoted
from mcnode.model.result import Result, Stats, all_finite, link_results
from mcnode.model.scenario import Link
from mcnode.model.standing import Roster, Standing, Standings, agreed, assemble, by_group, reach
from mcnode.node.control import Message
from mcnode.operator.machine import Call, Pause, Procedure, Replies

_FIRST_PAUSE, _LONGEST_PAUSE = 0.02, 1.0
_GRACE = 1.5
"""How long a subtree that may just have come back is given to rejoin."""


@dataclass(frozen=True, slots=True)
class Inquiry:
    """An overlay as its operator knows it. A node gets `patience` seconds to answer."""

    links: Collection[Link]
    rosters: Mapping[str, Roster]
    nodes: Collection[str]
    clock: Callable[[], float]
    patience: float

    def ask(self, nodes: Iterable[str], request: Message) -> Procedure[Replies]:
        return (yield Call(dict.fromkeys(nodes, request), self.patience))

    def agreed(self, standings: Standings) -> bool:
        return all(agreed(r.source, standings[name]) for name, r in self.rosters.items())

    def lasting(self, standings: Standings) -> bool:
        """Whether the reports agree, at prices that are not just an auction's trial."""
        return self.agreed(standings) and not on_trial(standings)

    def whole(self, standings: Standings) -> bool:
        return all(
            reach(roster.source, standings[name]).issuperset(roster.receivers)
            for name, roster in self.rosters.items()
        )

    def await_result(self, wait: float) -> Procedure[tuple[Standings, list[str]]]:
        """Poll until the reports agree, for `wait` seconds at most. Also names the silent nodes."""
        began, pause = self.clock(), _FIRST_PAUSE
        while True:
            waited = self.clock() - began
            replies = yield from self.ask(self.nodes, {"do": "report", "probe": wait > 0})
            standings = standings_in(replies)
            done = self.lasting(standings) and (waited >= _GRACE or self.whole(standings))
            left = began + wait - self.clock()
            if done or left <= 0:
                return standings, [node for node in self.nodes if node not in replies]
            yield Pause(min(pause, left))
            pause = longer(pause)

    def result(self, standings: Standings) -> Result:
        sources = {
            name: standings[name][roster.source]
            for name, roster in self.rosters.items()
            if roster.source in standings[name]
        }
        tolerance = max((source.tolerance for source in sources.values()), default=0.0)
        groups = {n: assemble(r, standings[n], tolerance) for n, r in self.rosters.items()}
        # A node that the latest split did not disturb still holds the counts of an older one.
        latest = [
            s for n, top in sources.items() for s in standings[n].values() if s.epoch == top.epoch
        ]
        stats = Stats(
            datagrams=sum(standing.datagrams for standing in latest),
            retransmissions=sum(standing.retransmissions for standing in latest),
            tree_links=sum(len(group.tree) for group in groups.values()),
            processes=len({node for group in standings.values() for node in group}),
            seconds=max((source.seconds for source in sources.values()), default=0.0),
        )
        return Result(
            converged=self.lasting(standings) and all_finite(groups),
            method="+".join(sorted({source.method for source in sources.values()})) or "unknown",
            welfare=None,
            groups=groups,
            links=link_results(self.links, groups, tolerance),
            stats=stats,
        )


def on_trial(standings: Standings) -> bool:
    return any(standing.on_trial for group in standings.values() for standing in group.values())


def longer(pause: float) -> float:
    return min(max(pause * 1.5, _FIRST_PAUSE), _LONGEST_PAUSE)


def check_replies(replies: Replies) -> None:
    for node, reply in replies.items():
        if "error" in reply:
            raise McnodeError(f"node {quoted(node)} refused: {printable(str(reply['error']))}")


def standings_in(replies: Replies) -> Standings:
    check_replies(replies)
    standings = {}
    for node, reply in replies.items():
        try:
            standings[node] = {name: Standing.from_dict(s) for name, s in reply["groups"].items()}
        except (AttributeError, KeyError, TypeError, ValueError):
            raise McnodeError(
                f"node {quoted(node)} sent a report that cannot be read; check what runs there"
            ) from None
    return by_group(standings)
