import shlex
from collections import Counter
from dataclasses import replace

import pytest

from mcnode import load
from mcnode.topology.generate import generate


def kinds(scenario):
    away, counts = set(), Counter()
    for event in scenario.events:
        if event.demand is None:
            assert event.node not in away
            away.add(event.node)
            counts["leave"] += 1
        else:
            counts["join" if event.node in away else "change"] += 1
            away.discard(event.node)
    return counts


def test_changes_mix_joins_leaves_and_utilities_at_the_rate_asked_for():
    scenario = generate("random", 200, changes=50, duration=20)
    assert 900 < len(scenario.events) < 1100
    assert 19.5 < scenario.events[-1].at <= 20
    assert all(250 < kinds(scenario)[kind] < 420 for kind in ("join", "leave", "change"))
    assert replace(scenario, events=()) == generate("random", 200)


def test_the_absent_leave_at_0():
    scenario = generate("star", 40, absent=0.25)
    assert [(event.at, event.demand) for event in scenario.events] == [(0, None)] * 10
    assert kinds(generate("star", 1, absent=1, changes=5))["leave"] == 1


def test_layers_get_rising_values_that_are_often_not_concave():
    scenario = generate("balanced", 100, layers=[0.5, 1.5, 4], changes=2)
    assert scenario.groups["g"].layers == (0.5, 1.5, 4)
    assert scenario.links == generate("balanced", 100).links
    values = [utility.values for utility in scenario.groups["g"].receivers.values()]
    assert all(0 < a < b < c for a, b, c in values)
    assert sum((b - a) / 1.5 > a / 0.5 or (c - b) / 4 > (b - a) / 1.5 for a, b, c in values) > 30


def test_the_header_makes_a_layered_and_changing_file_again(command):
    options = ["--layers", "500 kbit/s, 1.5", "--unit", "Mbit/s", "--changes", 2.5, "--absent", 0.5]
    text = command("generate", *options).stdout
    header = text.splitlines()[0].removeprefix("# Made by: mcnode ")
    assert command(*shlex.split(header)).stdout == text
    command("generate", *options, "--out", "live.toml")
    assert load("live.toml") == generate(
        "balanced", 8, layers=[0.5, 1.5], unit="Mbit/s", changes=2.5, absent=0.5
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--changes", -1], "negative"),
        (["--changes", "nan"], "NaN"),
        (["--changes", 1e9], "too many"),
        (["--duration", 5], "give changes too"),
        (["--absent", 30], "from 0 to 1"),
        (["--layers", "1,,2"], "layer 2"),
        (["--layers", "1,0"], "layer 2"),
    ],
)
def test_a_wrong_audience_exits_2(command, arguments, cause):
    assert cause in command("generate", *arguments, status=2).stderr
