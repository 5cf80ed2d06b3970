import pytest

from mcnode import load
from tests.fleet import on_loopback


@pytest.fixture
def scenario(fleet):
    """Running. While a's weight is over 16 it pays for the shared link, and takes a quarter."""
    scenario = on_loopback(load("example:two-users"))
    fleet.deploy(scenario)
    fleet.start("s", "j", "a", "b")
    return scenario
