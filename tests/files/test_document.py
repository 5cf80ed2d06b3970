import math

import pytest

from mcnode import InputError
from mcnode.files.document import (
    as_choice,
    as_fields,
    as_number,
    as_text,
    check_version,
    lookalikes,
    parse_document,
)


@pytest.mark.parametrize(
    ("typed", "number"),
    [
        (3, 3),
        (" 2.5 ", 2.5),
        ("1e-3", 0.001),
        ("\uff11\uff12", 12),
        ("Unlimited", math.inf),
        ("10 Gbit/s", 10e9),
        ("10\u00a0Gbit/s", 10e9),
        ("2.5Gbps", 2.5e9),
        ("155.52 Mb/s", 155.52e6),
        ("100 mbps", 100e6),
        ("64 kbit", 64e3),
        ("1 T", 1e12),
        ("9600 bit/s", 9600),
    ],
)
def test_a_rate_may_be_quoted_and_have_a_unit(typed, number):
    assert as_number("capacity", typed, rate=True) == number


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("1,250", "comma is ambiguous"),
        ("10 GB/s", "unit is unknown or ambiguous"),
        ("10 m", "unit is unknown or ambiguous"),
        ("fast", "not a number"),
        ("", "not a number"),
        (True, "write a number"),
        ([1], "is a list"),
    ],
)
def test_a_doubtful_number_is_refused_with_its_cause(typed, cause):
    with pytest.raises(InputError, match=f"^capacity.*{cause}"):
        as_number("capacity", typed, rate=True)


def test_only_a_rate_takes_a_unit():
    with pytest.raises(InputError, match="not a number"):
        as_number("price", "10 Gbit/s")


@pytest.mark.parametrize("typed", ["1e999", 10**400], ids=["text", "integer"])
def test_an_overflow_is_not_read_as_unlimited(typed):
    assert 1e300 < as_number("capacity", typed) < math.inf


def test_keys_and_choices_are_read_in_any_case():
    fields = as_fields("a link", {"FROM": "a", " To": None}, required=["from"], optional=["to"])
    assert fields == {"from": "a"}
    assert as_choice("utility", " LOG ", ["log", "exp"]) == "log"


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"from": 1, "prise": 2}, r'unknown key "prise" \(did you mean "price"\?\)'),
        ({"from": 1, "From": 2}, "from is given twice"),
        ({"price": 1}, "from is missing"),
        ({"from": 1, "net": {}}, "a name with a dot in it needs quotes"),
        ([], "a link is a list"),
    ],
)
def test_a_wrong_table_is_explained(table, message):
    with pytest.raises(InputError, match=message):
        as_fields("a link", table, required=["from"], optional=["price"])


def test_a_whole_number_can_be_a_name_but_a_fraction_cannot():
    assert as_text("from", 7) == "7"
    with pytest.raises(InputError, match="write text in quotes"):
        as_text("from", 7.10)


@pytest.mark.parametrize(
    ("text", "as_json", "cure"),
    [
        (" \n", False, "it is empty"),
        ("a = 1\nb = log", False, "line 2.*put text in quotes"),
        ("a = 10 Gbit/s", False, "put a number with a unit in quotes"),
        ("a = 2,5", False, "write a decimal point"),
        ("a = \u201clog\u201d", False, "curly quotes"),
        ("a =\u00a01", False, "no-break"),
        ("São Paulo = 1", False, "spaces or accents in quotes"),
        ("a = 1\na = 2\n", False, "given twice"),
        ("```toml\na = 1\n```", False, "remove the ``` lines"),
        ("<<<<<<< HEAD\n", False, "merge conflict"),
        ('{"a": 1}', False, r"end the file's name in \.json"),
        ("version = 1", True, r"end the file's name in \.toml"),
        ('{"a": 1,}', True, "remove any comma"),
        ('// note\n{"a": 1}', True, "remove the comment"),
        ('{"a": 1, "a": 2}', True, '"a" is given twice'),
    ],
)
def test_a_slip_in_the_syntax_gets_its_cure(text, as_json, cure):
    with pytest.raises(InputError, match=cure):
        parse_document(text, as_json=as_json)


def test_a_newer_version_asks_for_an_upgrade():
    with pytest.raises(InputError, match=r"version is 2.*upgrade"):
        check_version({"version": 2})


def test_names_that_look_alike_are_pointed_out():
    assert '"Zürich" and "zurich."' in lookalikes(["Bern", "Zürich", "zurich."])
    assert lookalikes(["n1", "n10", "n.1"]) == ""
