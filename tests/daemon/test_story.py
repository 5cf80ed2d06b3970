"""An operator's first day: deploy, start, change a price, edit a utility, lose a subtree."""

import os
import shutil
import subprocess
from contextlib import ExitStack
from dataclasses import replace
from random import Random

import pytest

from mcnode import Host, Log, load
from tests.fleet import Fleet, has_ipv6, on_loopback, repriced, with_receivers
from tests.support import assert_optimal, assert_same_rates

NINE = load("example:nine-nodes")


def check(result, scenario):
    assert_optimal(scenario, result)
    assert_same_rates(result, scenario)
    assert result["welfare"] is None


def first_day(fleet, scenario, hold):
    fleet.deploy(scenario, "--hold", hold)
    nodes = sorted(scenario.tree_nodes())
    Random(4).shuffle(nodes)
    fleet.start(*nodes[:5])
    fleet.start(*nodes[5:])
    check(fleet.result(), scenario)

    fleet.ctl("set-price", "n1", "n3", 4)
    scenario = repriced(scenario, "n1", "n3", 4)
    check(fleet.result(), scenario)

    fleet.edit("n8", "weight = 6.0", "weight = 60")
    fleet.reload("n8")
    scenario = with_receivers(scenario, n8=Log(weight=60))
    check(fleet.result(), scenario)
    return scenario


@pytest.mark.parametrize(
    "hosts", [["127.0.0.1"], ["[::1]"], ["localhost", "[::1]", "127.0.0.1"]], ids="+".join
)
def test_on_loopback(fleet, hosts):
    if "[::1]" in hosts and not has_ipv6():
        pytest.skip("this host has no IPv6 loopback")
    first_day(fleet, on_loopback(NINE, *hosts), hold=30)
    assert [daemon.stop() for daemon in fleet.daemons.values()] == [0] * 10


def run(*words, **options):
    subprocess.run(words, check=True, capture_output=True, text=True, **options)


@pytest.fixture
def namespaces(tmp_path):
    """A namespace for each node, and one for the operator that holds the bridge."""
    if os.geteuid() != 0 or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("network namespaces need root, iproute2 and nftables")

    def space(node):
        return f"mcnode-{os.getpid()}-{node or 'hub'}"

    with ExitStack() as stack:
        for node in (None, *NINE.tree_nodes()):
            try:
                run("ip", "netns", "add", space(node))
            except subprocess.CalledProcessError as error:
                pytest.skip(f"cannot make a network namespace: {error.stderr}")
            stack.callback(run, "ip", "netns", "delete", space(node))
        hub, hosts = ["ip", "-n", space(None)], {}
        run(*hub, "link", "add", "br0", "up", "type", "bridge")
        run(*hub, "address", "add", "192.0.2.254/24", "dev", "br0")
        for number, node in enumerate(sorted(NINE.tree_nodes()), 1):
            pair = "type", "veth", "peer", "name", "eth0", "netns", space(node)
            run(*hub, "link", "add", f"to-{node}", "up", "master", "br0", *pair)
            run("ip", "-n", space(node), "address", "add", f"192.0.2.{number}/24", "dev", "eth0")
            run("ip", "-n", space(node), "link", "set", "eth0", "up")
            listen = "[::]:7447" if number % 2 else None
            hosts[node] = Host(f"192.0.2.{number}:7447", listen=listen)

        def enter(node):
            return ["ip", "netns", "exec", space(node)]

        fleet = Fleet(tmp_path, enter)
        stack.callback(fleet.close)
        yield fleet, replace(NINE, hosts=hosts), enter


def test_across_network_namespaces_with_a_partition(namespaces):
    fleet, scenario, enter = namespaces
    scenario = first_day(fleet, scenario, hold=4)

    cut = """table inet cut {
        chain arriving { type filter hook input priority 0; policy drop; }
        chain leaving { type filter hook output priority 0; policy drop; }
    }
    """
    run(*enter("n6"), "nft", "-f", "-", input=cut)
    fleet.daemons["n8"].expect(event="rate", stale=True)
    result = fleet.result("--patience", 1)
    assert result["groups"]["video"]["missing"] == ["n8", "n9"]
    check(result, with_receivers(scenario, n8=None, n9=None))
    assert fleet.ctl_json("status", status=3)["unreachable"] == ["n6"]

    run(*enter("n6"), "nft", "delete", "table", "inet", "cut")
    check(fleet.result(), scenario)
