import math

import pytest

from mcnode import InputError, load, save
from mcnode.files import scenario_file
from mcnode.files.document import parse_document
from mcnode.model.limits import MAX_FILE_BYTES, MAX_NAME, check_name, check_number, check_tolerance
from mcnode.topology.generate import generate


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (math.nan, "NaN"),
        (-1, "negative"),
        (0, "is 0"),
        (math.inf, "too large"),
        (10**400, "too large"),
        (True, "give a number"),
        ("1", "give a number"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_number_out_of_range_is_refused_by_name(value, cause):
    with pytest.raises(InputError, match=f"^weight.*{cause}"):
        check_number("weight", value)


def test_zero_and_infinity_pass_where_they_are_asked_for():
    assert str(check_number("price", -0.0, zero=True)) == "0.0"
    assert check_number("capacity", math.inf, unlimited=True) == math.inf


@pytest.mark.parametrize("tolerance", [1e-13, 0.5])
def test_a_tolerance_out_of_range_is_refused(tolerance):
    with pytest.raises(InputError, match=r"from 1e-12 to 0\.1"):
        check_tolerance(tolerance)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("", "not empty"), ("x" * (MAX_NAME + 1), "too long"), ("\ud800", "not valid Unicode")],
    ids=["empty", "long", "surrogate"],
)
def test_a_name_that_could_not_be_saved_is_refused(name, cause):
    with pytest.raises(InputError, match=cause):
        check_name("from", name)


def test_a_file_over_the_size_limit_is_refused(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match=r"huge\.toml: it is over the limit of 256 MiB"):
        load(tmp_path / "huge.toml")


@pytest.mark.parametrize("name", ["wide.toml", "wide.json"])
def test_nodes_are_counted_before_the_file_is_parsed(tmp_path, monkeypatch, name):
    path, scenario = tmp_path / name, generate("star", 10)
    save(scenario, path)
    monkeypatch.setattr(scenario_file, "MAX_NODES", 12)
    assert load(path) == scenario
    monkeypatch.setattr(scenario_file, "MAX_NODES", 11)
    path.write_text(path.read_text() + "} no parser gets past this")
    with pytest.raises(InputError, match="over the limit of 11 nodes"):
        load(path)


@pytest.mark.parametrize(
    ("start", "repeated", "end", "as_json", "cause"),
    [
        ("a = ", "[", "", False, "nested over 32"),
        ("a = ", "{a = ", "", False, "nested over 32"),
        ("", "a.", "a = 1", False, "line 1: it is nested over 32"),
        ("[", '"a".', "a]", False, "line 1: it is nested over 32"),
        ("", "[", "", True, "nested over 32"),
        ("a = ", "9", "", False, "over 1,000 characters"),
        ("[", "9", "]", True, "over 1,000 characters"),
    ],
)
def test_what_would_exhaust_a_parser_is_refused(start, repeated, end, as_json, cause):
    with pytest.raises(InputError, match=cause):
        parse_document(start + repeated * 100_000 + end, as_json=as_json)


def test_dots_and_digits_in_text_are_not_taken_for_nesting():
    name = "a." * 100 + "9" * 5000
    assert parse_document(f'# {name}\nname = "{name}"', as_json=False) == {"name": name}
