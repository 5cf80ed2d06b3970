"""Real processes on loopback: what they compute, and what they leave behind."""

import json
import math
import os
import re
import resource
import select
import signal

import pytest

from mcnode import Custom, Faults, Incident, Log, McnodeError, load, run_testbed, save, solve
from mcnode.topology.generate import generate
from tests.fleet import PATIENCE, with_receivers
from tests.support import assert_same_rates, mcnode, mcnode_json, rates

NINE = load("example:nine-nodes")


@pytest.mark.parametrize(("processes", "expected"), [(None, 10), (3, 3)])
def test_nodes_get_a_process_each_or_are_packed(processes, expected):
    result = run_testbed(NINE, processes=processes)
    assert result.stats.processes == expected
    assert_same_rates(result, NINE)


@pytest.mark.parametrize("method", ["sweep", "bisection"])
def test_a_junction_killed_in_mid_split_and_restarted(method):
    scenario = load("example:two-level")
    # With 20 ms on every hop, the split is still under way at 0.1 s.
    incidents = [Incident("kill", "n3", 0.1), Incident("restart", "n3", 0.3)]
    faults = Faults(delay_ms=20)
    result = run_testbed(
        scenario, method=method, tolerance=1e-3, faults=faults, incidents=incidents, hold=60
    )
    assert result.converged
    assert rates(result) == pytest.approx(rates(solve(scenario)), rel=1e-3)


def test_a_partitioned_subtree_is_missing():
    result = mcnode_json("testbed", "example:nine-nodes", "--partition", "n6@0")
    assert result["groups"]["video"]["missing"] == ["n8", "n9"]
    assert_same_rates(result, with_receivers(NINE, n8=None, n9=None))


def test_a_bad_network_gives_the_same_answer():
    result = run_testbed(NINE, faults=Faults(loss=0.2, duplicate=0.1, reorder=0.2))
    assert_same_rates(result, NINE)


def test_a_custom_utility_reaches_its_daemon():
    own = Custom(lambda rate: 6 / rate, lambda rate: 6 * math.log(rate))
    result = run_testbed(with_receivers(NINE, n8=own))
    assert_same_rates(result, with_receivers(NINE, n8=Log(weight=6)))
    assert result.welfare == pytest.approx(solve(NINE).welfare)


def test_a_daemon_that_raises_is_named():
    launcher = os.getpid()
    broken = Custom(lambda rate: 1 / rate if os.getpid() == launcher else [][0])
    with pytest.raises(McnodeError, match=r'the daemon of "n8" crashed .*IndexError'):
        run_testbed(with_receivers(NINE, n8=broken), processes=2)


@pytest.mark.parametrize(("command", "timeout"), [("simulate", 0.2), ("testbed", 2)])
def test_a_timeout_prints_bounds_that_hold_and_exits_3(tmp_path, command, timeout):
    scenario = generate("balanced", 64, seed=1)
    save(scenario, tmp_path / "deep.toml")
    options = "--method", "bisection", "--timeout", timeout, "--json"
    done = mcnode(command, tmp_path / "deep.toml", *options, status=3)
    assert "--method sweep gives the same answer" in done.stderr
    result = json.loads(done.stdout)
    assert not result["converged"]
    for (group, node), rate in rates(solve(scenario)).items():
        low, high = result["groups"][group]["receivers"][node]["interval"]
        assert low <= rate <= (math.inf if high is None else high)


@pytest.mark.skipif(not hasattr(os, "pidfd_open"), reason="waiting on others needs Linux")
@pytest.mark.parametrize("ending", ["success", "crash", signal.SIGINT, signal.SIGKILL])
def test_nothing_outlives_the_launcher(fleet, tmp_path, ending):
    script = ["--heal", "n3@2" if ending == "success" else "n3@500"]
    scratch = os.environ | {"TMPDIR": str(tmp_path)}
    launcher = fleet.spawn("testbed", "example:two-level", "-v", *script, env=scratch, cwd=tmp_path)
    lines = [launcher.expect_line(lambda line: "process" in line) for _ in range(6)]
    pids = dict(re.match(r'node "(\w+)": process (\d+)', line).groups() for line in lines)
    handles = [os.pidfd_open(int(pid)) for pid in pids.values()]
    if ending == "crash":
        os.kill(int(pids["n3"]), signal.SIGKILL)
        launcher.expect_line(lambda line: 'the daemon of "n3" crashed' in line)
    elif ending != "success":
        launcher.process.send_signal(ending)
    assert (launcher.process.wait(PATIENCE) == 0) == (ending == "success")
    for handle in handles:
        assert select.select([handle], [], [], PATIENCE)[0]
        os.close(handle)
    assert not list(tmp_path.iterdir())


def test_the_open_file_limit_is_raised_where_it_may_be():
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    done = mcnode(
        "testbed",
        "example:nine-nodes",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (16, hard)),
    )
    assert "Converged" in done.stdout
