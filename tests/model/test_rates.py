import json

import pytest

from mcnode import DemandEvent, Exp, Group, Link, Log, Log1p, Scenario, Table, load
from mcnode.files.parts import parse_utility, utility_fields
from mcnode.files.scenario_file import to_toml


def scenario(rate, unit):
    """With `rate` wherever one can stand."""
    links = [Link("s", node, price=1, capacity=rate) for node in "abc"]
    receivers = {"a": Log(max_rate=rate), "b": Exp(scale=rate), "c": Table([(0, 2), (rate, 1)])}
    groups = {"g": Group("s", receivers), "h": Group("s", {"a": Log1p()}, layers=[rate])}
    events = [DemandEvent(1, "g", "a", Log1p(scale=rate))]
    return Scenario(links, groups, events=events, unit=unit)


@pytest.mark.parametrize(
    ("text", "unit", "number"),
    [("0.3 Gbit/s", "Mbit/s", 300), ("700 kbps", "Gbit/s", 0.0007), ("10G", None, 1e10)],
)
def test_a_rate_with_a_unit_is_converted_to_the_scenarios(text, unit, number):
    written, bare = scenario(text, unit), scenario(number, unit)
    assert written == bare and to_toml(written) == to_toml(bare) and not written.warnings
    assert type(written.links[0].capacity) is float


def test_a_demand_keeps_its_units_on_the_way_to_a_daemon():
    utility = Table([(0, 2), ("4 Mbit/s", 1)], max_rate="2.5 Mbit/s")
    sent = json.loads(json.dumps(utility_fields(utility)))
    assert parse_utility(sent, "kbit/s") == Table([(0, 2), (4000, 1)], max_rate=2500)


def file(tmp_path, top="", link="", receiver="", group=""):
    (path := tmp_path / "net.toml").write_text(
        f"{top}\n"
        'links = [{ from = "s", to = "j", capacity = "100 Mbit/s" },\n'
        f'  {{ from = "j", to = "a"{link} }}]\n'
        f'[groups.g]\nsource = "s"\n{group}\nreceivers.a = {{ utility = "log1p"{receiver} }}\n'
    )
    return path


@pytest.mark.parametrize(
    ("parts", "place"),
    [
        ({"link": ", capacity = 20"}, 'capacity of the link from "j" to "a"'),
        ({"link": ', capacity = "20"'}, 'capacity of the link from "j" to "a"'),
        ({"receiver": ", max_rate = 20"}, 'max_rate of receiver "a" in group "g"'),
        ({"receiver": ", scale = 20"}, 'scale of receiver "a"'),
        ({"group": "layers = [20]"}, 'a layer of group "g"'),
        ({"top": 'events = [{ at = 1, from = "s", to = "j", capacity = 20 }]'}, 'from "s" to "j"'),
    ],
)
def test_a_small_bare_rate_among_units_is_warned_of(tmp_path, parts, place):
    with pytest.warns(UserWarning, match=f"net.toml: .*{place}.* 20 bit/s.* unit = "):
        load(file(tmp_path, **parts))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "parts",
    [{}, {"link": ", capacity = 2e6"}, {"link": ", capacity = 20", "top": 'unit = "bit/s"'}],
)
def test_rates_that_agree_get_no_warning(tmp_path, parts):
    assert load(file(tmp_path, **parts)).links[0].capacity == 1e8
