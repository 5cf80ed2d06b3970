"""One run from start to result, on either kind of overlay."""

import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from random import Random, SystemRandom

from mcnode.model.config import KEY_BYTES, NodeConfig, Timers, node_configs
from mcnode.model.errors import InputError, quoted
from mcnode.model.messages import METHODS
from mcnode.model.result import GroupResult, Result, Stats, all_finite, link_results, welfare
from mcnode.model.scenario import Scenario
from mcnode.model.standing import Standings, agreed, assemble, by_group, reach, rosters
from mcnode.operator.auction import Auction
from mcnode.operator.inquiry import Inquiry
from mcnode.operator.machine import Operator
from mcnode.testbed.launcher import Testbed
from mcnode.testbed.overlay import Overlay
from mcnode.testbed.plan import Plan
from mcnode.testbed.simulator import Simulator

_TICK = 0.1
_PROGRESS_GAP = 2.0


def simulate(scenario: Scenario, plan: Plan) -> Result:
    plan.check(scenario)
    random = Random(plan.seed)
    run = _Run(scenario, plan)
    configs = _configs(scenario, plan, plan.virtual_timers(), random.randbytes)
    return run.conduct(
        Simulator(configs, plan.faults, random, plan.tap, _operator(plan, configs, random))
    )


def run_testbed(
    scenario: Scenario,
    plan: Plan,
    *,
    processes: int | None = None,
    base_port: int | None = None,
    verbose: bool = False,
) -> Result:
    plan.check(scenario)
    if processes is not None and processes < 1:
        raise InputError(f"processes is {processes}; give 1 or more")
    nodes = scenario.tree_nodes()
    configs = _configs(scenario, plan, plan.loopback_timers(len(nodes)), secrets.token_bytes)
    run = _Run(scenario, plan)
    with Testbed(
        configs,
        plan.faults,
        Random(plan.seed),
        plan.tap,
        _operator(plan, configs, SystemRandom()),
        processes=processes,
        base_port=base_port,
    ) as testbed:
        if verbose and plan.progress:
            for name, pid in testbed.pids.items():
                host, port = testbed.addresses[name]
                plan.progress(f"node {quoted(name)}: process {pid}, {host}:{port}")
        return run.conduct(testbed)


def _configs(
    scenario: Scenario, plan: Plan, timers: Timers, new_key: Callable[[int], bytes]
) -> dict[str, NodeConfig]:
    return node_configs(
        scenario,
        lambda *_: (new_key(KEY_BYTES),),
        method=METHODS[plan.method],
        tolerance=plan.tolerance,
        timers=timers,
    )


def _operator(plan: Plan, configs: Mapping[str, NodeConfig], entropy: Random) -> Operator | None:
    if not plan.market:
        return None
    keys = {name: config.operator_keys for name, config in configs.items()}
    return Operator(keys, next(iter(configs.values())).timers, entropy)


class _Run:
    def __init__(self, scenario: Scenario, plan: Plan) -> None:
        self._scenario, self._plan = scenario, plan
        self._rosters = rosters(scenario)
        self._script = deque(sorted(plan.incidents, key=lambda incident: incident.at))
        self._killed: set[str] = set()
        self._cut_off: set[str] = set()
        self._launched = time.monotonic()
        self._next_report = self._launched + _PROGRESS_GAP

    def conduct(self, overlay: Overlay) -> Result:
        self._overlay = overlay
        while not overlay.connected() and self._in_time(lambda: "daemons are meeting"):
            overlay.run(overlay.now + _TICK)
        self._before = self._after = overlay.tally()
        self._began, self._zero = time.monotonic(), overlay.now
        return self._auction(overlay.operator) if overlay.operator else self._split()

    def _split(self) -> Result:
        overlay, signs = self._overlay, self._plan.until == "signs"
        overlay.release()
        while self._in_time(self._describe):
            next_incident = self._play_script()
            if not self._script and (signs or overlay.sources_settled()):
                standings = self._stop_watch()
                if self._whole(standings) and (self._agreed(standings) or self._decided(standings)):
                    sources = {roster.source for roster in self._rosters.values()}
                    return self._result(standings, reached=sources.isdisjoint(self._killed))
            overlay.run(min(overlay.now + _TICK, next_incident), briefly=signs)
        return self._result(self._stop_watch(), reached=False)

    def _auction(self, operator: Operator) -> Result:
        scenario, plan, overlay = self._scenario, self._plan, self._overlay
        nodes, hold = sorted(scenario.tree_nodes()), operator.timers.hold
        inquiry = Inquiry(scenario.links, self._rosters, nodes, lambda: operator.now, 4 * hold)
        auction = Auction(
            inquiry, scenario.tree_links(), plan.tolerance, 1, 8 * hold, plan.on_round
        )
        overlay.release()
        operator.begin(auction.run(), overlay.now)
        while not operator.finished and self._in_time(self._describe):
            overlay.run(overlay.now + _TICK)
        operator.outcome()
        standings, result = self._stop_watch(), auction.result()
        if not result.auction:
            return self._result(standings, reached=False)
        stats = replace(self._stats(result.groups), rounds=len(result.auction))
        return replace(result, welfare=welfare(scenario.groups, result.groups), stats=stats)

    def _stop_watch(self) -> Standings:
        """Note the time and the traffic so far, and then gather the nodes' reports."""
        overlay = self._overlay
        self._seconds, self._elapsed = time.monotonic() - self._began, overlay.now - self._zero
        self._after = overlay.tally()
        return by_group(overlay.standings())

    def _play_script(self) -> float:
        """Carry out the incidents that are due, and return the time of the next."""
        while self._script and self._zero + self._script[0].at <= self._overlay.now:
            incident = self._script.popleft()
            self._overlay.suffer(incident)
            victims = self._killed if incident.action in ("kill", "restart") else self._cut_off
            if incident.action in ("kill", "partition"):
                victims.add(incident.node)
            else:
                victims.discard(incident.node)
        return self._zero + self._script[0].at if self._script else math.inf

    def _whole(self, standings: Standings) -> bool:
        """Whether each source counts in exactly the nodes that the script has left it."""
        lost = self._killed | self._cut_off
        for name, roster in self._rosters.items():
            expected = {roster.source}
            for node, parent in self._scenario.trees[name].items():
                if parent in expected and parent not in lost and node not in lost:
                    expected.add(node)
            if reach(roster.source, standings[name]) != expected:
                return False
        return True

    def _agreed(self, standings: Standings) -> bool:
        return all(
            roster.source in self._killed or agreed(roster.source, standings[name])
            for name, roster in self._rosters.items()
        )

    def _decided(self, standings: Standings) -> bool:
        if self._plan.until != "signs":
            return False
        links = link_results(self._scenario.links, self._groups(standings), self._plan.tolerance)
        return all(link.excess_sign is not None for link in links if link.capacity < math.inf)

    def _groups(self, standings: Standings) -> dict[str, GroupResult]:
        return {
            name: assemble(roster, standings[name], self._plan.tolerance)
            for name, roster in self._rosters.items()
        }

    def _result(self, standings: Standings, *, reached: bool) -> Result:
        scenario, plan, groups = self._scenario, self._plan, self._groups(standings)
        return Result(
            converged=reached and (plan.until == "signs" or all_finite(groups)),
            method=plan.method,
            welfare=welfare(scenario.groups, groups),
            groups=groups,
            links=link_results(scenario.links, groups, plan.tolerance, market=plan.market),
            stats=self._stats(groups),
            until=plan.until,
        )

    def _stats(self, groups: Mapping[str, GroupResult]) -> Stats:
        datagrams, repeats, dead = (a - b for a, b in zip(self._after, self._before, strict=True))
        return Stats(
            datagrams=datagrams,
            retransmissions=repeats,
            tree_links=sum(len(group.tree) for group in groups.values()),
            processes=self._overlay.processes,
            seconds=self._seconds,
            virtual_seconds=self._elapsed if self._overlay.virtual else None,
            declared_dead=dead,
        )

    def _in_time(self, describe: Callable[[], str]) -> bool:
        now = time.monotonic()
        if self._plan.progress and now >= self._next_report:
            self._plan.progress(f"{now - self._launched:.0f} s: {describe()}")
            # A report polls every node, so space them out to cost a large run 1% at most.
            self._next_report = now + max(_PROGRESS_GAP, 100 * (time.monotonic() - now))
        return now < self._launched + self._plan.timeout

    def _describe(self) -> str:
        sent = self._overlay.tally().datagrams - self._before.datagrams
        return f"splitting, {sent:,} datagrams so far"
