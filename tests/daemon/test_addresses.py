"""Two hosts on one wire, as network namespaces, with addresses that are many or that change."""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from mcnode import Group, Host, Link, Log, Scenario, follow, set_demand
from tests.fleet import PATIENCE, Fleet, has_ipv6

pytestmark = pytest.mark.skipif(
    sys.platform != "linux"
    or os.geteuid() != 0
    or not (shutil.which("ip") and shutil.which("nft") and has_ipv6()),
    reason="network namespaces need root, iproute2, nftables and IPv6",
)


class Wire:
    """The operator is on a's host. Both hosts have `hosts` as their /etc/hosts."""

    def __init__(self, folder):
        self.hosts = folder / "hosts"
        self.hosts.touch()
        self.fleet = Fleet(folder, self.enter)

    @staticmethod
    def space(node):
        return f"mcnode-{os.getpid()}-wire-{node or 'a'}"

    def enter(self, node):
        # ip gives the command mounts of its own.
        script = 'mount --bind "$0" /etc/hosts && exec "$@"'
        return ["ip", "netns", "exec", self.space(node), "sh", "-c", script, str(self.hosts)]

    def on(self, node, *commands):
        subprocess.run([*self.enter(node), "sh", "-ec", "\n".join(commands)], check=True)

    def lay(self, **addresses):
        self.on("s", f"ip link add eth0 type veth peer name eth0 netns {self.space('a')}")
        for node, several in addresses.items():
            added = [f"ip address add {a} dev eth0 {'nodad' * (':' in a)}" for a in several]
            self.on(node, "ip link set eth0 addrgenmode none up", "ip link set lo up", *added)

    def start(self, s, a):
        groups = {"video": Group("s", {"a": Log(weight=2)})}
        scenario = Scenario([Link("s", "a", price=1)], groups, hosts={"s": s, "a": a})
        self.fleet.deploy(scenario, "--hold", 3)
        self.fleet.start("s", "a")

    def carries(self, weight):
        """A new rate takes datagrams both ways."""
        set_demand(self.fleet.out / "a", "video", Log(weight=weight))
        rates = follow(self.fleet.out / "a", timeout=PATIENCE / 4)
        return any(each.rate == pytest.approx(weight, rel=1e-5) for each in rates)


@pytest.fixture
def wire(tmp_path):
    with ExitStack() as stack:
        for space in map(Wire.space, "sa"):
            if subprocess.run(["ip", "netns", "add", space]).returncode:
                pytest.skip("cannot make a network namespace")
            stack.callback(subprocess.run, ["ip", "netns", "delete", space], check=True)
        wire = Wire(tmp_path)
        stack.callback(wire.fleet.close)
        yield wire


@pytest.mark.parametrize(
    ("family", "form", "listen", "own"),
    [
        ("ip", "192.0.2.{}/24", "0.0.0.0", "192.0.2.9"),
        ("ip", "192.0.2.{}/24", "[::]", "s.test"),
        ("ip6", "2001:db8::{}/64", "[::]", "[2001:db8::9]"),
    ],
)
def test_a_wildcard_daemon_passes_a_firewall_that_knows_its_one_address(
    wire, family, form, listen, own
):
    # Left alone, the kernel picks an address other than 9.
    wire.lay(s=[form.format(n) for n in (3, 9, 1)], a=[form.format(2)])
    known, other = (form.format(n).partition("/")[0] for n in (9, 2))
    wire.hosts.write_text(f"{known} s.test\n")
    wire.on(
        "a",
        "nft add table inet filter",
        "nft add chain inet filter input '{ type filter hook input priority 0; }'",
        f"nft add rule inet filter input {family} saddr '{{ {known} }}' udp dport 7447 accept",
        f"nft add rule inet filter input {family} saddr '{{ {known}, {other} }}' accept",
        "nft add rule inet filter input meta l4proto udp drop",
    )
    wire.start(Host(own, listen=listen), Host(f"[{other}]" if ":" in other else other))
    assert wire.carries(5)
    assert wire.fleet.result()["converged"]


def test_a_child_follows_its_parents_name_past_a_wrong_record_and_a_move(wire):
    wire.lay(s=["2001:db8::1/64"], a=["2001:db8::2/64", "192.0.2.2/24"])
    wire.hosts.write_text("192.0.2.1 s.test\n2001:db8::1 s.test\n")
    wire.start(Host("s.test"), Host("[2001:db8::2]", listen="[::]"))
    assert wire.carries(5)
    wire.hosts.write_text("192.0.2.1 s.test\n2001:db8::7 s.test\n")
    wire.on("s", "ip addr del 2001:db8::1/64 dev eth0", "ip addr add 2001:db8::7/64 dev eth0 nodad")
    assert wire.carries(6)


def test_link_local_neighbours_outlast_their_interface(wire):
    addresses = {"s": ["fe80::1/64"], "a": ["fe80::2/64"]}
    wire.lay(**addresses)
    wire.start(Host("[fe80::1%eth0]"), Host("[fe80::2%eth0]", listen="[::]"))
    assert wire.carries(5)
    wire.on("s", "ip link delete eth0")
    wire.fleet.daemons["a"].expect(event="send_failed", neighbour="s")
    wire.lay(**addresses)
    assert wire.carries(6)
