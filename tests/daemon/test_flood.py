import signal
import sys

import pytest

from mcnode import load
from tests.daemon.flood import arrivals, flood, junk
from tests.fleet import on_loopback, repriced
from tests.support import assert_same_rates


@pytest.mark.skipif(sys.platform != "linux", reason="pacing the flood needs /proc")
def test_100000_bad_datagrams_change_nothing(fleet):
    scenario, capture = on_loopback(load("example:two-users")), fleet.folder / "j.pcapng"
    port = int(scenario.hosts["j"].address.rpartition(":")[2])
    fleet.deploy(scenario)
    fleet.start("s", "a", "b")
    fleet.start("j", options=["--capture", capture])
    fleet.ctl("set-price", "j", "a", 9)
    fleet.result()
    fleet.ctl("set-price", "j", "a", 2)
    fleet.daemons["j"].stop(signal.SIGKILL)
    datagrams = junk(arrivals(capture, port))

    fleet.start("j")
    flood(port, datagrams, 50_000)
    fleet.ctl("set-price", "s", "j", 5)
    flood(port, datagrams, 50_000)

    assert_same_rates(fleet.result(), repriced(repriced(scenario, "j", "a", 2), "s", "j", 5))
    counters = fleet.ctl_json("status")["nodes"]["j"]["counters"]
    assert counters["received"] > 100_000 and counters["drops"]["bad_mac"] >= 25_000
    assert counters["declared_dead"] == counters["violations"] == 0
    assert len(fleet.daemons["j"].lines) < 100
