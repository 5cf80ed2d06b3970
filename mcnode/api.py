"""The three ways to get a result from a scenario."""

from collections.abc import Sequence

from mcnode.model.limits import DEFAULT_TOLERANCE
from mcnode.model.result import Result
from mcnode.model.scenario import Scenario, check_scenario
from mcnode.solver import reference
from mcnode.testbed import conductor
from mcnode.testbed.faults import Faults, Incident
from mcnode.testbed.plan import DEFAULT_TIMEOUT, Plan


def solve(
    scenario: Scenario, *, tolerance: float = DEFAULT_TOLERANCE, market: bool = False
) -> Result:
    """Solve centrally. With `market`, find the prices from the capacities."""
    check_scenario(scenario)
    return reference.solve(scenario, tolerance, market=market)


def simulate(
    scenario: Scenario,
    *,
    method: str = "sweep",
    tolerance: float = DEFAULT_TOLERANCE,
    market: bool = False,
    until: str = "rates",
    timeout: float = DEFAULT_TIMEOUT,
    faults: Faults | None = None,
    incidents: Sequence[Incident] = (),
    hold: float | None = None,
    seed: int = 0,
) -> Result:
    """Run the nodes' protocol machines in this process, in virtual time."""
    check_scenario(scenario)
    plan = Plan(
        method=method,
        tolerance=tolerance,
        market=market,
        until=until,
        timeout=timeout,
        faults=faults or Faults(),
        incidents=incidents,
        hold=hold,
        seed=seed,
    )
    return conductor.simulate(scenario, plan)


def run_testbed(
    scenario: Scenario,
    *,
    method: str = "sweep",
    tolerance: float = DEFAULT_TOLERANCE,
    market: bool = False,
    until: str = "rates",
    timeout: float = DEFAULT_TIMEOUT,
    faults: Faults | None = None,
    incidents: Sequence[Incident] = (),
    hold: float | None = None,
    seed: int = 0,
    processes: int | None = None,
) -> Result:
    """Run real daemons on loopback, packed into `processes` processes if that is given."""
    check_scenario(scenario)
    plan = Plan(
        method=method,
        tolerance=tolerance,
        market=market,
        until=until,
        timeout=timeout,
        faults=faults or Faults(),
        incidents=incidents,
        hold=hold,
        seed=seed,
    )
    return conductor.run_testbed(scenario, plan, processes=processes)
