"""The units of capacities, prices and lengths, as people write them in headings and cells."""

import re
import unicodedata
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from mcnode.files.document import as_number
from mcnode.model.errors import InputError, quoted

# It takes bytes too, so that they are refused and not passed over.
RATE_UNIT = (
    r"(?i:(?:kilo|mega|giga|tera|[kmgt]i?)(?:bits?|bytes?|b)(?:ps|(?:/| per | )s(?:ec(?:ond)?)?)?"
    r"|(?:bits?|bytes?|b)(?:ps|(?:/| per )s(?:ec(?:ond)?)?))(?![A-Za-z])"
)
_PER_RATE = re.compile(rf"(?:(?<![\d.])(\d[\d.]*) ?|(?<![A-Za-z]))({RATE_UNIT}|(?<=[\d/ ])[MG]\b)")
_QUANTITY = re.compile(r"([^\d.+-]*)([-+]?[\d.,]+(?:[eE][-+]?\d+)?)(.*)")

_LENGTHS = {
    "distance": {
        "m meter meters metre metres": 1.0,
        "km kms kilometer kilometers kilometre kilometres": 1000.0,
        "mi mile miles": 1609.344,
        "ft feet": 0.3048,
    },
    "time": {
        "ns nsec nanoseconds": 1e-6,
        "us \u03bcs usec microseconds": 1e-3,
        "ms msec millisecond milliseconds": 1.0,
        "s sec secs second seconds": 1e3,
    },
}
LENGTH_UNITS = {
    name: (kind, size)
    for kind, units in _LENGTHS.items()
    for names, size in units.items()
    for name in names.split()
}

_CURRENCIES = (
    "usd $ us$ dollar dollars, eur € euro euros, gbp £, jpy ¥, inr ₹, brl r$, chf, cny, cad, aud, "
    "nzd, sek, nok, dkk, kr, pln zł, czk kč, huf, rub, krw, sgd, hkd, mxn, zar, cents cent ct"
)
_PERIODS = "month mo monthly, year yr annum, day, hour hr h"
_CURRENCY, _PERIOD = (
    {name: names.split()[0] for names in table.split(",") for name in names.split()}
    for table in (_CURRENCIES, _PERIODS)
)


class Terms(NamedTuple):
    """What a price is in. `per` is a rate as written, and `rest` the words that mean nothing."""

    currency: str = ""
    per: str = ""
    period: str = ""
    rest: tuple[str, ...] = ()


def has_unit(rate: object) -> bool:
    return isinstance(rate, str) and rate.rstrip()[-1:].isalpha()


def split_quantity(value: object) -> tuple[object, str]:
    """The number in "$0.50 per Mbit/s" or "5ms", and all that stands around it."""
    if isinstance(value, str) and len(value) < 100:
        text = unicodedata.normalize("NFKC", value).replace("\u2212", "-")
        if (parts := _QUANTITY.fullmatch(text)) and (unit := f"{parts[1]} {parts[3]}".strip()):
            return (parts[2], unit) if not parts[1].endswith("#") else (value, "")
    return value, ""


def as_rate(what: str, number: object, unit: str) -> float:
    """In bit/s, from a unit that may be spelt out."""
    unit = re.sub(r"(?i)(?:/| per | )s(?:ec(?:ond)?)?$", "/s", unit.replace("_", " ").strip())
    unit = re.sub(r"(?i)^(k)ilo|^(m)ega|^(g)iga|^(t)era", r"\1\2\3\4", unit)
    # Where all is in capitals, the B of GBPS does not stand for bytes.
    return as_number(what, f"{number} {unit.replace('BPS', 'bps')}", rate=True)


@lru_cache(maxsize=1024)
def price_terms(text: str) -> Terms:
    text = re.sub(r"(?i)per(?=[kmgt]?b|mo|year)", " per ", text[:100].replace("_", " "))
    rate = _PER_RATE.search(text)
    per = f"{rate[1] or 1} {rate[2]}" if rate else ""
    words = re.findall(r"[^\s/()\[\],]+", text.replace(rate[0] if rate else "\0", " ").lower())
    currency = period = ""
    rest = []
    for word in words:
        if word in _CURRENCY or unicodedata.category(word[-1]) == "Sc":
            currency = _CURRENCY.get(word, word).upper()
        elif word in _PERIOD:
            period = _PERIOD[word]
        elif word not in ("per", "in", "a", "and", "unit"):
            rest.append(word)
    return Terms(currency, per, period, tuple(rest))


def rate_priced(what: str, terms: Terms) -> float | None:
    """The rate, in bit/s, that a price is for."""
    number, _, unit = terms.per.partition(" ")
    if re.fullmatch(r"(?i).i?b", unit) or LENGTH_UNITS.keys() & terms.rest:
        raise InputError(
            f"{what} seems to be per {quoted(unit or terms.rest[0])}, which is no rate; "
            "give prices per a unit such as Mbit/s, or leave them out with --role NAME=ignore"
        )
    return as_rate(f"the rate that {what} is per", number, unit) if unit else None


def scaled(number: float, times: float = 1, over: float = 1) -> float:
    """In decimal, so that 0.07 per Mbit/s is 7e-08 per bit/s, and comes back as 0.07."""
    return float(Decimal(repr(number)) * Decimal(repr(times)) / Decimal(repr(over)))
