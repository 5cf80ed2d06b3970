"""TOML and JSON documents, and typed access to them that forgives spelling but never guesses."""

import json
import math
import re
import tomllib
from collections.abc import Collection
from decimal import Decimal
from pathlib import Path
from typing import Any

from mcnode.model.errors import InputError, quoted, suggestion
from mcnode.model.files import read_text
from mcnode.model.limits import MAX_NESTING

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_QUANTITY = re.compile(rf"({_NUMBER})\s*(.*)", re.DOTALL)
_BIT_RATE = re.compile(r"([kKmMgGtT]?)(?:(?i:bits?(?:/s|/sec|ps)?)|b(?:/s|ps)?)")
_EXPONENTS = {"": 0, "k": 3, "m": 6, "g": 9, "t": 12}
# tomllib takes quadratic time over a long dotted key, so look for one before parsing.
_KEY = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^\[*+|[{{,])(?:{_KEY}\.){{{MAX_NESTING}}}", re.MULTILINE)


def is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def read_document(path: Path) -> object:
    """Parse JSON if the file's name says so, and TOML otherwise."""
    text = read_text(path)
    as_json = is_json(path)
    too_deep = InputError(f"it is nested over {MAX_NESTING} levels deep; flatten it")
    try:
        if as_json:
            return json.loads(text, object_pairs_hook=_without_repeats)
        if _DEEP_KEY.search(text):
            raise too_deep
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except InputError:
        raise
    except ValueError as error:
        cure = "correct the syntax there"
        if not as_json and text.lstrip().startswith("{"):
            cure = "if it is JSON, end the file's name in .json"
        elif re.search("[\u201c\u201d\u00a0]", text):
            cure = "replace any curly quotes and no-break spaces there with plain ones"
        raise InputError(f"not valid {'JSON' if as_json else 'TOML'}: {error}; {cure}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise InputError(f"the key {quoted(key)} is given twice in one object; keep one")
            seen.add(key)
    return table


def _described(value: object) -> str:
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    return quoted(value)


def as_table(what: str, value: object) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{what} is {_described(value)}; write a table of keys and values")
    return value


def as_list(what: str, value: object) -> list[Any]:
    if not isinstance(value, list):
        raise InputError(f"{what} is {_described(value)}; write a list in [brackets]")
    return value


def as_fields(
    what: str, value: object, *, required: Collection[str] = (), optional: Collection[str] = ()
) -> dict[str, Any]:
    """A table with known keys, in whatever case they were typed. JSON's null means left out."""
    fields: dict[str, Any] = {}
    for key, item in as_table(what, value).items():
        known = key.strip().lower()
        if known not in required and known not in optional:
            choices = [*required, *optional]
            raise InputError(
                f"unknown key {quoted(key)}{suggestion(key, choices)}; "
                f"{what} takes {', '.join(choices)}"
            )
        if known in fields:
            raise InputError(f"{known} is given twice, in different case; keep one")
        if item is not None:
            fields[known] = item
    for key in required:
        if key not in fields:
            raise InputError(f"{key} is missing; {what} needs {', '.join(required)}")
    return fields


def as_text(what: str, value: object) -> str:
    """Text. A whole number counts, since nodes are often numbered."""
    if type(value) not in (str, int):
        raise InputError(f"{what} is {_described(value)}; write text in quotes")
    return str(value)


def as_choice(what: str, value: object, choices: Collection[str]) -> str:
    word = as_text(what, value).strip().lower()
    if word not in choices:
        raise InputError(
            f"unknown {what} {quoted(value)}{suggestion(word, choices)}; "
            f"choose from {', '.join(choices)}"
        )
    return word


def as_number(what: str, value: object, *, rate: bool = False) -> float:
    """A number, bare or in quotes. A `rate` may have a unit, and is then in bit/s."""
    if type(value) is float:
        return value
    if type(value) is int:
        return float(Decimal(value))  # A huge integer becomes infinity, not an OverflowError.
    if not isinstance(value, str):
        raise InputError(f"{what} is {_described(value)}; write a number")
    text = value.strip().replace("\u2212", "-")
    if text.lower() in ("inf", "infinity", "unlimited"):
        return math.inf
    if re.search(r"\d,\d", text):
        raise InputError(
            f"{what} is {quoted(value)}, and its comma is ambiguous; "
            "write a decimal point and no thousands separator"
        )
    quantity = _QUANTITY.fullmatch(text)
    if quantity and not quantity[2]:
        return float(quantity[1])
    if quantity and rate:
        # A small m before a bit rate is a common way to type mega; nobody means milli.
        if unit := _BIT_RATE.fullmatch(quantity[2]):
            return float(Decimal(quantity[1]).scaleb(_EXPONENTS[unit[1].lower()]))
        raise InputError(
            f"{what} is {quoted(value)}, and its unit is unknown or ambiguous; "
            "use bit/s, kbit/s, Mbit/s, Gbit/s or Tbit/s"
        )
    raise InputError(f"{what} is {quoted(value)}, which is not a number; write one such as 2.5")


def check_version(fields: dict[str, Any], newest: int = 1) -> None:
    version = as_number("version", fields.get("version", 1))
    if version not in range(1, newest + 1):
        raise InputError(
            f"version is {version:g}, but this mcnode reads version {newest}; "
            "upgrade mcnode or correct the number"
        )
