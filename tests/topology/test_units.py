"""A unit counts wherever it stands, and a role can be given by hand."""

import pytest

from mcnode import InputError, load, solve
from tests.support import SHARED, needs_shared

PRICED = "from,to,capacity (Mbit/s),price (EUR per Mbit/s)\na,b,1000,0.07\nb,c,400,1.25"


@pytest.mark.parametrize(
    ("columns", "cells", "capacity"),
    [
        ("capacity,capacity_unit", "400,Mbps", 400e6),
        ("Bandwidth Units,Bandwidth", "Gbit/s,2.5", 2.5e9),
        ("capacityMbps", "400", 400e6),
        ("capacity in Mbit/s", "400", 400e6),
        ("link_bandwidth_mbit_per_s", "400", 400e6),
        ("Capacity [megabits per second]", "400", 400e6),
        ("Gbps", "10", 10e9),
        ("capacity", "10 gigabit/s", 10e9),
        ("capacity", "STM-1x4", 622.08e6),
        ("capacity (Mbit/s)", "1 Gbit/s", 1e9),
        ("length,unit,capacity,unit", "5,km,400,M", 400e6),
    ],
)
def test_a_capacity_finds_its_unit(imported, columns, cells, capacity):
    scenario = imported(f"from,to,{columns}\na,b,{cells}")[0]
    assert (scenario.link("a", "b").capacity, scenario.unit) == (capacity, "bit/s")


@pytest.mark.parametrize(
    ("columns", "cells"),
    [
        ("price (EUR per Mbit/s)", "0.5"),
        ("price [$/Mbps/month]", "0.5"),
        ("price_per_gbps", "500"),
        ("costPerMbps", "$0.50"),
        ("cost_usd_per_mbps", "0.5"),
        ("EUR/Mbps", "0.5"),
        ("price per 100 Mbit/s", "50"),
        ("price", "0.5 EUR/Mbps"),
        ("price", '"$5,000.00 per 10G"'),
        ("price", '"0,50 € per Mbit/s"'),
        ("price,price_unit", "0.5,USD/Mbps"),
        ("price,unit", "0.5,per Mbit/s"),
    ],
)
def test_a_price_finds_its_unit(imported, columns, cells):
    assert imported(f"from,to,bw,{columns}\na,b,1G,{cells}")[0].link("a", "b").price == 5e-7


@pytest.mark.parametrize(
    ("columns", "direct", "half", "parent"),
    [
        ("delay", "0.2s", "5ms", "b"),
        ("delay", "900 µs", "1 ms", "a"),
        ("distance", "2 km", "900 m", "b"),
        ("distance_miles", "2", "1.5 km", "b"),
        ("latency,latency_unit", "1,s", "400,ms", "b"),
        ("length,unit", "1,km", "400,m", "b"),
        ("weight,delay", "1,9", "1,2", "b"),
        ("metric,delay", "1,9", "1,2", "a"),
        ("metric,delay", "1,9", ",2", "b"),
        ("length", "9 km", "2 ms", "a"),
        ("length", "9 km", "2", "a"),
    ],
)
def test_routes_compare_like_with_like(imported, columns, direct, half, parent):
    text = f"from,to,{columns}\na,c,{direct}\na,b,{half}\nb,c,{half}"
    assert imported(text, sources=["a"], receivers=["c"])[0].trees["g1"]["c"] == parent


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("price\na,b,$1\nb,c,€2", 'line 3: .*two currencies, "USD" and "EUR"'),
        ("price (EUR)\na,b,1\nb,c,$2", "two currencies"),
        ("price,currency\na,b,1,USD\nb,c,2,CHF", "two currencies"),
        ("price\na,b,$1/month\nb,c,$2/year", "two periods"),
        ("price\na,b,1/Mbps\nb,c,2", 'line 3: the price "2" has no unit'),
        ("price per GB\na,b,1", "which is no rate"),
        ("price (EUR per km)\na,b,1", "which is no rate"),
        ("price\na,b,2 apples", "not a number"),
        ("price\na,b,-$2", "not a number"),
        ("capacity_MBps\na,b,1", "unknown or ambiguous"),
        ("capacity_megabytes\na,b,1", "unknown or ambiguous"),
        ("capacity,capacity_unit\na,b,1,Gbps\nb,c,100,", "has no unit"),
    ],
)
def test_units_that_do_not_fit_are_refused(imported, text, cause):
    with pytest.raises(InputError, match=cause):
        imported(f"from,to,{text}")


def test_a_row_under_the_header_may_give_the_units(imported):
    link = imported("from,to,capacity,price\n,-,[Gbit/s],EUR/Mbps\na,b,2,0.5")[0].link("a", "b")
    assert (link.capacity, link.price) == (2e9, 5e-7)


def test_another_unit_changes_the_numbers_and_not_the_answer(imported):
    bits, megabits = imported(PRICED)[0], imported(PRICED, unit="mbps")[0]
    assert (bits.unit, megabits.unit) == ("bit/s", "Mbit/s")
    assert (bits.link("a", "b").capacity, bits.link("a", "b").price) == (1e9, 7e-8)
    assert (megabits.link("a", "b").capacity, megabits.link("a", "b").price) == (1000, 0.07)
    small, large = (solve(each).groups["g1"].receivers for each in (megabits, bits))
    assert [r.rate * 1e6 for r in small.values()] == pytest.approx([r.rate for r in large.values()])


@pytest.mark.parametrize(
    ("text", "options", "unit", "capacity"),
    [
        ("a,b,40", {}, None, 40),
        ("a,b,4e9", {}, None, 4e9),
        ("a,b,40", {"unit": "Gbit/s"}, "Gbit/s", 40),
        ("a,b", {}, "bit/s", 10e9),
        ("a,b", {"unit": "Gbit/s"}, "Gbit/s", 10),
        ("a,b", {"capacity": 5}, None, 5),
        ("a,b", {"capacity": "1 Gbit/s", "unit": "Mbit/s"}, "Mbit/s", 1000),
        ("a,b\nb,c,1G", {"capacity": "5", "unit": "Mbit/s"}, "Mbit/s", 5),
        ("from,to,price\na,b,2", {}, None, 10),
        ("from,to,capacity,price per Mbps\na,b,40,2", {}, "bit/s", 40e6),
    ],
)
def test_a_unit_is_recorded_only_if_it_is_known(imported, text, options, unit, capacity):
    scenario = imported(text, **options)[0]
    assert (scenario.unit, scenario.link("a", "b").capacity) == (unit, capacity)


def test_the_note_on_cost_gives_an_option_that_routes_by_it(command, tmp_path):
    (tmp_path / "net.csv").write_text("from,to,cost\na,c,100\na,b,10\nb,c,10")
    assert "--role cost=length" in " ".join(command("import", "net.csv").stderr.split())
    command("import", "net.csv", "--role", "cost=length", "--source", "a", "--out", "net.toml")
    assert load("net.toml").trees["g1"] == {"b": "a", "c": "b"}
    assert load("net.toml").link("a", "c").price == 1e-9


@pytest.mark.parametrize(
    ("text", "roles", "capacity"),
    [
        ("left,right,size\na,b,7", {"left": "from", "Right": "to", "size": "capacity"}, 7),
        ("from,to,capacity,peak_mbps\na,b,1,7", {"peak_mbps": "capacity"}, 7e6),
        ("from,to,bw\na,b,7", {"bw": "capacity (Gbit/s)"}, 7e9),
        ("from,to,capacity,speed\na,b,1,7", {"capacity": "ignore"}, 7),
        ("from,to,capacty\na,b,7", {"capacty": "ignore"}, 10e9),
        ("a b 7", {"3": "length"}, 10e9),
        ("1 a b 7\n2 b c 7", {"1": "ignore", 2: "from", 3: "to", 4: "capacity"}, 7),
        ("a b {'weight': 7}", {"weight": "capacity"}, 7),
    ],
)
def test_a_role_overrules_a_name(capacities, text, roles, capacity):
    assert capacities(text, roles=roles)["a", "b"] == capacity


@pytest.mark.parametrize("text", ["from,to,size\na,b,1", "a b {'size': 1}"])
@pytest.mark.parametrize(
    ("roles", "cause"),
    [({"sise": "price"}, 'did you mean "size"'), ({"size": "lenght"}, 'did you mean "length"')],
)
def test_a_misspelt_role_or_name_is_refused(imported, text, roles, cause):
    with pytest.raises(InputError, match=cause):
        imported(text, roles=roles)


@needs_shared
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("price-per-mbit.csv", [400e6, 1e9]),
        ("unit-column.csv", [400e6, 10e9]),
        ("routing-cost.csv", [1e9, 10e9, 10e9]),
        ("currency.csv", [4, 10]),
        ("windows-1252.csv", [4, 10]),
        ("attributes.edgelist", [2, 4, 10]),
        ("spaces.txt", [2, 4, 10]),
        ("node-link.json", [4, 10]),
        ("lab.clab.yml", [10e9]),
        ("infinite.gml", [10, float("inf")]),
        ("labels.gml", [4800, 622.08e6, 4976.64e6]),
        ("drawn.graphml", [1e9, 10e9]),
        ("edge-label.graphml", [1e8, 1e9, 1e9]),
    ],
)
def test_the_shared_samples_give_their_capacities_both_ways(capacities, name, expected):
    found = capacities((SHARED / "files" / name).read_bytes(), name)
    assert sorted(found.values()) == sorted(expected * 2)
