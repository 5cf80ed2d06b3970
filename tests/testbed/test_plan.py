from types import SimpleNamespace

import pytest

from mcnode import Faults
from mcnode.node.timing import repeat_timeout
from mcnode.testbed.plan import Plan


@pytest.mark.parametrize(("loss", "seconds"), [(0, 1.5), (0.2, 0.2)])
def test_a_slow_start_does_not_slow_the_repeats_of_a_lossy_testbed(loss, seconds):
    timers = Plan(faults=Faults(loss=loss)).loopback_timers(200)
    session = SimpleNamespace(round_trip=0.5, variation=0.25)
    assert repeat_timeout(session, timers) == pytest.approx(seconds)
