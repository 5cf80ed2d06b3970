"""The commands and functions for applications, against real daemons."""

import json
import os
import signal
import socket
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import mcnode
from mcnode import InputError, Log, McnodeError
from mcnode.client import sockets
from tests.fleet import PATIENCE, on_loopback
from tests.support import invoke

HEAVY = '{"utility": "log", "weight": 40}'


def reaches(fleet, node, rate):
    for each in mcnode.follow(fleet.out / node, "video", timeout=PATIENCE):
        if each.rate == pytest.approx(rate, rel=1e-5):
            return


def test_a_lasting_demand_outlasts_a_kill_until_the_file_changes(fleet, scenario):
    folder = fleet.out / "a"
    assert stat.S_IMODE((folder / "demand.sock").stat().st_mode) == 0o660
    invoke("demand", folder / "demand.sock", "video", HEAVY)
    reaches(fleet, "a", 10)
    for bad, cause in [('{"utility": "lg"}', 'did you mean "log"'), ("log", "all its quotes")]:
        assert cause in invoke("demand", folder, "video", bad, status=2).stderr
    assert "not a receiver" in invoke("demand", fleet.out / "j", "video", HEAVY, status=2).stderr

    fleet.daemons["a"].stop(signal.SIGKILL)
    assert "cannot connect" in invoke("demand", folder, "video", "null", status=1).stderr
    fleet.start("a")
    reaches(fleet, "a", 10)
    mcnode.set_demand(folder, "video", None)
    reaches(fleet, "a", 0)
    reaches(fleet, "b", 1)
    mcnode.reset_demand(str(folder), "video")
    reaches(fleet, "b", 2)

    mcnode.set_demand(folder, "video", {"utility": "log", "weight": 80})
    reaches(fleet, "a", 20)
    fleet.edit("a", "weight = 6.0", "weight = 20")
    fleet.reload("a")
    reaches(fleet, "a", 5)


def test_a_tied_demand_survives_the_daemon_but_not_its_client(fleet, scenario):
    folder = fleet.out / "a"
    with mcnode.TiedDemand(folder, "video", Log(weight=20)) as demand:
        demand.set(Log(weight=80))
        with pytest.raises(InputError, match="no layers"):
            demand.set(mcnode.Layers([1]))
        reaches(fleet, "a", 20)

        rival = fleet.spawn("demand", folder, "video", HEAVY, "--tied")
        reaches(fleet, "a", 10)
        rival.stop(signal.SIGKILL)
        reaches(fleet, "a", 20)

        fleet.daemons["a"].stop(signal.SIGKILL)
        fleet.start("a")
        reaches(fleet, "a", 20)
        assert demand.ended is None
    reaches(fleet, "b", 1)

    rival = fleet.spawn("demand", folder, "video", HEAVY, "--tied")
    reaches(fleet, "a", 10)
    mcnode.reset_demand(folder, "video")
    rival.expect_line(lambda line: "a lasting demand has replaced it" in line)
    assert rival.process.wait(PATIENCE) == 1
    reaches(fleet, "a", 2)


def test_follow_prints_every_group_or_the_one_asked_for(fleet):
    base = mcnode.load("example:two-users")
    groups = dict.fromkeys(["one", "two", "three"], base.groups["video"])
    layered = mcnode.Group("s", {"a": mcnode.Layers([10, 20, 21])}, layers=[1, 1, 1])
    fleet.deploy(on_loopback(replace(base, groups=groups | {"tv": layered}, unit="Mbit/s")))
    fleet.start("s", "j", "a", "b")
    for group in groups:
        rate = next(mcnode.follow(fleet.out / "a", group, timeout=PATIENCE))
        assert rate == mcnode.Rate(group, pytest.approx(2), pytest.approx(3), False, None, "Mbit/s")

    assert next(mcnode.follow(fleet.out / "a", "tv", timeout=PATIENCE)).layers == 2

    def printed(*options):
        lines = invoke("follow", fleet.out / "a", "--once", *options).stdout.splitlines()
        return [json.loads(line)["group"] for line in lines]

    assert printed() == [*groups, "tv"]
    assert printed("--group", "two") == ["two"]
    with pytest.raises(McnodeError, match='no new rate for group "four"'):
        next(mcnode.follow(fleet.out / "a", "four", timeout=0.01))


@pytest.mark.parametrize("has_proc", [True, False])
def test_threads_reach_a_deep_socket_without_changing_folder(tmp_path, monkeypatch, has_proc):
    monkeypatch.delattr(os, "chdir")
    if not has_proc:
        monkeypatch.delattr(os, "O_PATH", raising=False)
    path = tmp_path / ("deep" * 40) / "rates.sock"
    path.parent.mkdir()
    with socket.socket(socket.AF_UNIX) as server, ThreadPoolExecutor(4) as pool:
        with sockets.short_address(path) as address:
            server.bind(address)
        server.listen()
        server.settimeout(PATIENCE)
        rates = [pool.submit(next, mcnode.follow(path.parent)) for _ in range(4)]
        for _ in rates:
            with server.accept()[0] as client:
                client.sendall(b'{"group": "g", "rate": null, "price": 0, "stale": false}\n')
        assert {each.result().rate for each in rates} == {float("inf")}


def test_a_socket_that_is_no_daemons_is_named_as_such(tmp_path):
    def greet():
        with server.accept()[0] as client:
            client.sendall(b"220 ready\n")

    with socket.socket(socket.AF_UNIX) as server:
        with sockets.short_address(tmp_path / "other") as address:
            server.bind(address)
        server.listen()
        threading.Thread(target=greet, daemon=True).start()
        with pytest.raises(McnodeError, match="does not answer as"):
            mcnode.set_demand(tmp_path / "other", "video", Log())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mcnode.set_demand(".", "g", "log"), "demand is of type str"),
        (lambda: mcnode.set_demand(".", "g", {"utility": {1}}), "not JSON"),
        (lambda: mcnode.set_demand(".", "g", mcnode.Custom(lambda x: 1 / x)), "into a Table"),
        (lambda: mcnode.set_demand(None, "g", Log()), "not a path"),
        (lambda: mcnode.follow(".", 5), "give a name"),
        (lambda: mcnode.TiedDemand(".", "g", Log()).set(None), "inside its with block"),
    ],
)
def test_a_wrong_argument_is_an_input_error(call, message):
    with pytest.raises(InputError, match=message):
        call()
