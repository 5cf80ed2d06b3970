import json
import math

import pytest

from mcnode import (
    Group,
    Link,
    Log,
    Scenario,
    save,
)
from tests.support import invoke


def test_the_comparison_on_one_bottleneck(tmp_path):
    links = [Link("s", "j", capacity=10), Link("j", "a"), Link("j", "b", capacity=2)]
    save(Scenario(links, {"g": Group("s", {"a": Log(), "b": Log()})}), tmp_path / "one.toml")
    done = invoke("solve", tmp_path / "one.toml", "--market", "--compare", "--json")
    expected = {"multirate": 10 * 2, "single_rate": 2 * 2, "unicast": 8 * 2}
    assert json.loads(done.stdout)["comparison"] == pytest.approx(
        {scheme: math.log(product) for scheme, product in expected.items()}, abs=1e-5
    )
