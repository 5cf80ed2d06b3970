"""Reading many links or receivers at once gives just what reading each alone does."""

import math

import pytest

from mcnode import InputError, generate
from mcnode.files import bulk
from mcnode.files.scenario_file import parse_scenario, scenario_fields

NUMBERS = [3, 0, 0.0, -0.0, -1, True, None, "2", "2 kbit/s", [1], 1e100, 1e101, 10**400]
NUMBERS += [math.inf, -math.inf, math.nan]
NAMES = ["", 7, None, "n1", "é", "\ud800", "x" * 1001, ["n1"]]
LINKS = [
    *({key: value} for key in ("price", "capacity") for value in NUMBERS),
    *({key: value} for key in ("from", "to") for value in NAMES),
    *({"Price": 1}, {"cost": 1}, 5),
]
RECEIVERS = [
    *(
        {"utility": "exp", key: value}
        for key in ("weight", "max_rate", "scale")
        for value in NUMBERS
    ),
    *({"utility": name} for name in ("alpha", "LOG", "lg", None, ["log"], "table", "layers")),
    *({"utility": "exp", "alpha": 2}, {"utility": "exp", "Weight": 2}, {}, "log"),
]


def document():
    fields = scenario_fields(generate("star", 2 * bulk.WORTH_IT))
    receivers = fields["groups"]["g"]["receivers"]
    receivers |= {node: {"utility": "exp", "scale": 2} for node in receivers}
    return fields


def assert_alike(fields, monkeypatch):
    def outcome():
        try:
            return repr(parse_scenario(fields))
        except InputError as error:
            return str(error)

    at_once = outcome()
    monkeypatch.setattr(bulk, "WORTH_IT", math.inf)
    assert at_once == outcome()


@pytest.mark.parametrize("change", LINKS, ids=range(len(LINKS)))
def test_an_odd_link(change, monkeypatch):
    fields = document()
    fields["links"][9] = fields["links"][9] | change if isinstance(change, dict) else change
    assert_alike(fields, monkeypatch)


@pytest.mark.parametrize("receiver", RECEIVERS, ids=range(len(RECEIVERS)))
def test_an_odd_receiver(receiver, monkeypatch):
    fields = document()
    fields["groups"]["g"]["receivers"]["n9"] = receiver
    assert_alike(fields, monkeypatch)


def test_what_mcnode_writes_is_read_at_once():
    scenario = generate("random", 200, capacities=True)
    fields = scenario_fields(scenario)
    assert bulk.plain_links(fields["links"]) == list(scenario.links)
    utilities = bulk.plain_utilities(list(fields["groups"]["g"]["receivers"].values()))
    assert utilities == list(scenario.groups["g"].receivers.values())
