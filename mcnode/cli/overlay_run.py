"""What `testbed` and `simulate` both do around a run."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from mcnode.cli.output import Output, exit_unless_converged, note, note_round, warn
from mcnode.files.scenario_file import load
from mcnode.model.errors import at, listed
from mcnode.model.result import Result
from mcnode.model.scenario import Scenario
from mcnode.report.observer import observing
from mcnode.solver.reference import difference_from_central
from mcnode.splitting.cost import bisection_warning
from mcnode.testbed.faults import ACTIONS, Faults, Incident
from mcnode.testbed.plan import Plan


def run_and_show(run: Callable[[Scenario, Plan], Result], options: dict[str, Any]) -> None:
    output, path = Output.take(options), options.pop("path")
    capture, report = options.pop("capture"), options.pop("report")
    faults = Faults(
        loss=options.pop("loss"),
        duplicate=options.pop("duplicate"),
        reorder=options.pop("reorder"),
        delay_ms=options.pop("delay"),
        jitter_ms=options.pop("jitter"),
    )
    incidents = [Incident(action, *when) for action in ACTIONS for when in options.pop(action)]
    plan = Plan(faults=faults, incidents=incidents, progress=note, on_round=note_round, **options)
    scenario = load(path)
    with at(path):
        plan.check(scenario)
    if plan.method == "bisection" and (warning := bisection_warning(scenario)):
        warn(warning)
    names = [*scenario.tree_nodes(), *scenario.groups]
    with observing(report, capture, names, warn) as observer:
        result = run(scenario, replace(plan, tap=observer.tap))
        output.show(result, _against_central(scenario, plan, result))
        observer.finish(result, Path(path).name)
    killed = {each.node for each in incidents if each.action == "kill"}
    if not result.converged and (dead := killed & {g.source for g in scenario.groups.values()}):
        warn(f"a group has no result while its source is down; --restart {listed(sorted(dead))}.")
    exit_unless_converged(result)


def _against_central(scenario: Scenario, plan: Plan, result: Result) -> Iterator[str]:
    difference = difference_from_central(scenario, result, plan.tolerance, market=plan.market)
    if difference is not None:
        yield f"Largest relative difference from the central solution: {difference:.1e}."
