import json
import re
import unicodedata
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcnode import (
    Alpha,
    Custom,
    Exp,
    Group,
    Host,
    InputError,
    Link,
    Log,
    Log1p,
    Scenario,
    Table,
    load,
    save,
    solve,
)
from mcnode.files.document import parse_document
from mcnode.files.scenario_file import examples, parse_scenario, to_toml
from tests.support import assert_optimal, mcnode, random_scenario

# The samples mix units on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:.*with no unit")

DATA = Path(__file__).parent / "data"
FROZEN = (DATA / "version-1.toml").read_text(encoding="utf-8")
VERSION_1 = Scenario(
    [
        Link("origin", "São Paulo", price=2.5, capacity=10e9),
        Link("origin", "relay", price=0.75, capacity=1250.5),
        Link("relay", "São Paulo", price=1),
        Link("São Paulo", "a", price=0.5),
        Link("São Paulo", "b", price=1.25),
        Link("relay", "c"),
        Link("relay", "d", price=0.125),
    ],
    {
        "video": Group(
            "origin",
            {"a": Log(weight=5), "b": Log1p(weight=9, scale=0.5, max_rate=8)},
            tree={"relay": "origin", "São Paulo": "relay", "a": "São Paulo", "b": "São Paulo"},
        ),
        "live audio": Group(
            "origin",
            {
                "São Paulo": Alpha(alpha=2, weight=10),
                "c": Exp(weight=6, scale=1.5),
                "d": Table([(0, 4), (1, 3), (1, 2), (3.5, 0.25)]),
            },
        ),
    },
    hosts={
        "origin": Host("origin.example.net:7447", listen="0.0.0.0:7447"),
        "São Paulo": Host("[2001:db8::1]:7448"),
    },
)
HOSTILE = [
    *("a.b", 'say "hi"', "it's", "back\\slash", "two\nlines", "cr\r\n", "\ttab", " padded "),
    *("# comment", "[table]", "x = 1", '"""', "../../up", "<script>alert(1)</script>"),
    *(
        "\x00\x1b[2J\x7f",
        "\u2028\x85\ufeff",
        "👩\u200d🔧",
        "caf\u00e9",
        "cafe\u0301",
        "007",
        "FROM",
    ),
    *("a." * 100, "9" * 1000),
]


def edited(tmp_path, old, new):
    assert old in FROZEN
    path = tmp_path / "edited.toml"
    path.write_text(FROZEN.replace(old, new, 1), encoding="utf-8")
    return path


def chain(names):
    links = [Link(*ends, price=1) for ends in pairwise(names)]
    tree = {link.child: link.parent for link in links}
    group = Group(names[0], dict.fromkeys(tree, Log()), tree=tree)
    hosts = dict.fromkeys(names, Host("127.0.0.1:7447"))
    return Scenario(links, dict.fromkeys(names, group), hosts=hosts)


@pytest.mark.parametrize("name", ["version-1.toml", "version-1.json"])
def test_a_version_1_file_still_opens_and_solves(name):
    scenario = load(DATA / name)
    assert scenario == VERSION_1
    assert_optimal(scenario, solve(scenario))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["version-1.toml", "version-1.json"])
def test_a_file_saved_on_windows_is_the_same_scenario(tmp_path, name, encoding):
    path = tmp_path / name.upper()
    path.write_text((DATA / name).read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert load(path) == VERSION_1


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("version = 1\n", ""),
        ("version = 1\n", 'version = "1"\n'),
        ('"log"', '"LOG"'),
        ("weight = 5", 'Weight = "5"'),
        ('"10 Gbit/s"', "10_000_000_000"),
        ("max_rate = 8", 'max_rate = "0.008 kbit/s"'),
        ("[1, 3]", '["1 bit/s", "3"]'),
        ('to = "c"', 'to = "c", capacity = "unlimited"'),
        *(
            (text, unicodedata.normalize("NFD", text))
            for text in ('"São Paulo" = {', '"São Paulo" = "relay"', 'a = "São', 'nodes."São')
        ),
    ],
)
def test_another_spelling_is_the_same_scenario(tmp_path, old, new):
    assert load(edited(tmp_path, old, new)) == VERSION_1


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('relay = "origin"', 'relay = "São Paulo"', 'group "video": tree has a cycle'),
        ('"relay", to = "c"', '"c", to = "relay"', 'receiver "c" is unreachable'),
        ("weight = 5", "wieght = 5", 'receiver "a": unknown key "wieght" (did you mean "weight"?)'),
        ("price = 0.5", "price = -0.5", 'link 4 ("São Paulo" to "a"): price is negative'),
        ("weight = 6", "weight = nan", 'receiver "c": weight is NaN'),
        ("[1, 3]", "[1, 5]", 'receiver "d": the table rises from 4 to 5 at point 2'),
        ("price = 0.75, ", "", 'the demand of receiver "c" is unbounded'),
    ],
    ids=["cycle", "unreachable", "misspelt", "negative", "nan", "rising", "unbounded"],
)
def test_the_command_exits_2_and_names_the_file_and_the_cause(tmp_path, old, new, cause):
    done = mcnode("solve", edited(tmp_path, old, new), status=2)
    assert "edited.toml: " in done.stderr
    assert cause in done.stderr
    assert done.stdout == ""


@pytest.mark.parametrize("command", ["simulate", "testbed"])
def test_an_overlay_refuses_unbounded_demand_too(tmp_path, command):
    done = mcnode(command, edited(tmp_path, "price = 0.75, ", ""), status=2)
    assert 'receiver "c" is unbounded' in done.stderr


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"log"', '"logg"', 'unknown utility "logg" (did you mean "log"?)'),
        ("weight = 5", "scale = 5", 'unknown key "scale"; utility log takes'),
        ("alpha = 2, ", "", "alpha is missing"),
        ("price = 2.5", 'price = "2,5"', "comma is ambiguous"),
        ("10 Gbit/s", "10 GB/s", "unit is unknown or ambiguous"),
        ('to = "c"', 'to = "relay"', "to itself is a cycle"),
        ('"[2001:db8::1]:7448"', '" "', 'node "São Paulo": address is empty'),
        ("nodes.origin", "nodes.orign", '(did you mean "origin"?)'),
        ('"relay", to = "São', '"Relay", to = "São', '"relay" and "Relay" count as two nodes'),
        ('"relay", to = "c"', '"relay ", to = "c"', '"relay" and "relay " count as two nodes'),
        ("c = {", '"Sa\u0303o Paulo" = {', "twice"),
    ],
)
def test_what_is_wrong_or_doubtful_is_named(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        load(edited(tmp_path, old, new))


def test_no_value_of_the_wrong_type_gets_past_the_reader_unexplained():
    def slots(value):
        if isinstance(value, dict | list):
            for key in list(value) if isinstance(value, dict) else range(len(value)):
                yield value, key
                yield from slots(value[key])

    document = json.loads((DATA / "version-1.json").read_bytes())
    for container, key in slots(document):
        original = container[key]
        for wrong in (True, [[True]], {"x": True}):
            container[key] = wrong
            with pytest.raises(InputError):
                parse_scenario(document)
        container[key] = original


@pytest.mark.parametrize("name", ["saved.toml", "saved.json"])
def test_a_saved_scenario_loads_unchanged(tmp_path, name):
    seeded = [random_scenario(seed, capacities=True) for seed in range(20)]
    for scenario in (VERSION_1, chain(HOSTILE), *seeded):
        save(scenario, tmp_path / name)
        assert load(tmp_path / name) == scenario


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.lists(st.text(min_size=1), min_size=2, max_size=4, unique=True))
def test_any_text_survives_as_a_name_and_stays_inside_a_comment(names):
    text = to_toml(chain(names), comment=names)
    assert parse_scenario(parse_document(text, as_json=False)) == chain(names)


def test_a_custom_utility_is_not_saved_over_a_file(tmp_path):
    path = tmp_path / "kept.toml"
    path.write_text("kept")
    custom = Scenario([Link("s", "a")], {"g": Group("s", {"a": Custom(lambda x: 1 / x)})})
    with pytest.raises(InputError, match="sample it into a Table"):
        save(custom, path)
    assert path.read_text() == "kept"


def test_examples_load_by_name():
    assert load("example:two-level") == load(examples()["two-level"])
    with pytest.raises(InputError, match='did you mean "two-level"'):
        load("example:twolevel")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("n.toml", "[groups.g.receivers]\nlinks = []", "move it above the first"),
        ("n.toml", "[groups.video]\n[groups.vidoe.receivers]", r'"vidoe" .did you mean "video"'),
        ("n.gml", "graph []", "mcnode import"),
        ("two-level", None, "write example:two-level"),
    ],
)
def test_a_slip_in_the_layout_or_the_choice_of_file_is_named(tmp_path, name, text, message):
    if text:
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        load(tmp_path / name)
