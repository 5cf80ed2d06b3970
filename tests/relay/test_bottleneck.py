"""Two groups share a link that tbf limits, between two network namespaces."""

import ctypes
import os
import shutil
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from mcnode import Group, Host, Layers, Link, Scenario, set_demand
from tests.fleet import Fleet
from tests.relay.streams import start_relays, udp

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or os.geteuid() != 0 or not shutil.which("tc"),
    reason="network namespaces need root and iproute2",
)

LAYERS, SIZE, SECONDS = [200, 400, 1200], 1200, 3
PORTS, VIEWERS = {"film": 5000, "news": 5100}, {"film": "a", "news": "b"}
SCENARIO = Scenario(
    [Link("s", "j", capacity=2500), Link("j", "a"), Link("j", "b")],
    {
        "film": Group("s", {"a": Layers([4, 8, 14])}, layers=LAYERS),
        "news": Group("s", {"b": Layers([3, 6, 8])}, layers=LAYERS),
    },
    hosts={"s": Host("10.9.0.1:7447")}
    | {n: Host(f"10.9.0.2:{i}") for i, n in enumerate("jab", 7447)},
    unit="kbit/s",
)


def space(node):
    """The source and the operator are on one side, and the rest on the other."""
    return f"mcnode-{os.getpid()}-tbf-{'near' if node in (None, 's') else 'far'}"


def socket_at(node, port=0):
    def make():
        with Path("/run/netns", space(node)).open() as handle:
            assert ctypes.CDLL(None).setns(handle.fileno(), 0) == 0
        return udp(port=port)

    with ThreadPoolExecutor(1) as thread:  # A namespace is entered by one thread alone.
        return thread.submit(make).result()


@pytest.fixture
def stack():
    with ExitStack() as stack:
        for node in "sj":
            if subprocess.run(["ip", "netns", "add", space(node)]).returncode:
                pytest.skip("this host makes no network namespaces")
            stack.callback(subprocess.run, ["ip", "netns", "delete", space(node)])
        commands = [f"ip -n {space('s')} link add eth0 type veth peer name eth0 netns {space('j')}"]
        for number, node in enumerate("sj", 1):
            words = f"address add 10.9.0.{number}/24 dev eth0", "link set eth0 up", "link set lo up"
            commands += [f"ip -n {space(node)} {each}" for each in words]
        # The capacity of 2,500 kbit/s, and room for headers.
        tbf = "tbf rate 2700kbit burst 16kb limit 100kb"
        for command in [*commands, f"tc -n {space('s')} qdisc add dev eth0 root {tbf}"]:
            subprocess.run(command.split(), check=True)
        yield stack


def play(sender, players):
    """Offer every layer of both groups, and give how many of each arrive, and their loss."""
    times = sorted(
        (number * SIZE * 8 / (rate * 1e3), group, layer)
        for group in PORTS
        for layer, rate in enumerate(LAYERS)
        for number in range(rate * 1000 * SECONDS // (8 * SIZE))
    )
    got, began = Counter(), time.monotonic()

    def drain():
        for key, sock in players.items():
            with suppress(BlockingIOError):
                while sock.recv(2000):
                    got[key] += 1

    for due, group, layer in times:
        began = max(began, time.monotonic() - due - 0.05)  # A stall is not made up in one burst.
        time.sleep(max(began + due - time.monotonic(), 0))
        sender.sendto(bytes(SIZE), ("127.0.0.1", PORTS[group] + 2 * layer))
        drain()
    before = None
    while before != (before := got.total()):
        time.sleep(0.5)
        drain()
    offered = Counter((group, layer) for _, group, layer in times)
    return Counter(group for group, _ in got), 1 - got.total() / sum(offered[key] for key in got)


def test_the_market_and_relays_end_the_loss_and_pass_on_a_freed_layer(stack, tmp_path):
    fleet = Fleet(tmp_path, lambda node: ["ip", "netns", "exec", space(node)])
    stack.callback(fleet.close)
    sender, players = stack.enter_context(socket_at("s")), {}
    for group, port in PORTS.items():
        for layer in range(len(LAYERS)):
            players[group, layer] = stack.enter_context(socket_at("a", port + 2 * layer))
            players[group, layer].setblocking(False)
    fleet.deploy(SCENARIO)
    fleet.start(*"sjab")
    options = {"s": [f"--in={group}={port}" for group, port in PORTS.items()], "j": []}
    options |= {node: [f"--out={group}={PORTS[group]}"] for group, node in VIEWERS.items()}
    relays = start_relays(fleet, {n: [*more, "--hold-down=0.5"] for n, more in options.items()})

    def await_layers(**wanted):
        for node, relay in relays.items():
            own = {g: n for g, n in wanted.items() if node in ("s", "j", VIEWERS[g])}
            while own:
                line = relay.expect(event="layers")
                if own.get(line["group"]) == line["layers"]:
                    del own[line["group"]]

    await_layers(film=3, news=3)  # The link is free, so every layer is sent.
    layers, flooded = play(sender, players)
    assert layers == {"film": 3, "news": 3} and flooded > 0.05

    fleet.spawn("ctl", fleet.out / "operator.toml", "market", "--standing")
    await_layers(news=2)
    layers, shared = play(sender, players)
    assert layers == {"film": 3, "news": 2} and shared < 0.01

    set_demand(fleet.out / "a", "film", False)
    await_layers(film=0, news=3)
    layers, freed = play(sender, players)
    assert layers == {"news": 3} and freed < 0.01
    print(f"lost {flooded:.1%} with every layer, then {shared:.1%} and {freed:.1%}")
