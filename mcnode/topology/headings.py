"""What the name of a column, or of a link's attribute, says that it holds."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mcnode.model.errors import InputError, listed, quoted, suggestion
from mcnode.model.limits import check_kind
from mcnode.topology.quantities import LENGTH_UNITS, RATE_UNIT, price_terms

# Each role's names, the most telling first. Case, spaces and punctuation do not count.
ROLES = {
    "from": "from source src parent start origin node1 nodea sitea aend fromnode sourcenode "
    "fromnodeid",
    "to": "to target dst dest destination child end node2 nodeb siteb bend zend tonode targetnode "
    "tonodeid",
    "capacity": "capacity linkspeedraw bandwidth bw speed linkspeed linkcapacity cap rate",
    "unit": "unit units unit1 unit2 uom currency",
    "price": "price cost unitprice unitcost",
    "length": "metric weight length distance dist km delay latency routingcost igpcost ospfcost "
    "igpmetric",
    "label": "linklabel label",
}
MEASURES = ("capacity", "price", "length")
_NAMES = {
    prefix + name: (role, rank + 20 * bool(prefix))
    for prefix in ("link", "edge", "")
    for role, names in ROLES.items()
    for rank, name in enumerate(names.split())
}
_BRACKETS = re.compile(r"[(\[](?:in )?(.*)[)\]]\W*")
_LONGEST = 100
_LAST = 99


@dataclass(frozen=True, slots=True)
class Heading:
    """A column of units has the role "unit", or one such as "price unit" if it says whose."""

    text: str
    word: str
    role: str | None = None
    rank: int = 0
    unit: str = ""


def _word(text: str) -> str:
    return re.sub(r"[\W_]", "", text).lower()


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text[:_LONGEST]).replace("_", " ").strip()


def _unit(role: str, text: str) -> str | None:
    """The unit that follows a name, or None if what follows makes it another name."""
    if brackets := _BRACKETS.fullmatch(text.strip()):
        return brackets[1]
    unit = re.sub(r"^(?i:in ?(?=[kmgt]|b))", "", text.strip(" -,.:/*"))
    if role == "price":
        terms = price_terms(text.strip(" -,.:*"))
        return unit if (terms.per or terms.currency) and not terms.rest else None
    if role == "length":
        return unit if unit.lower() in LENGTH_UNITS and len(text) > 1 else None
    return unit if role == "capacity" and re.fullmatch(f"{RATE_UNIT}|[KMGT]", unit) else None


def _heading(text: str) -> Heading:
    """Understands "Capacity (Mbit/s)", "pricePerGbps" and "delay_unit" as well as "capacity"."""
    name = _plain(text)
    for cut in range(len(name), 0, -1):
        word, rest = _word(name[:cut]), name[cut:]
        if word not in _NAMES:
            continue
        role, rank = _NAMES[word]
        if role in MEASURES and _word(rest) in ("unit", "units", "uom", "currency", "per"):
            return Heading(text, _word(name), f"{role} unit", rank)
        unit = _unit(role, rest) if _word(rest) else ""
        if unit is not None and not name[:cut].endswith(tuple("([$€£")):
            implied = {"linkspeedraw": "bit/s", "km": "km"}.get(word, "")
            return Heading(text, word, role, rank, unit or implied or _unit(role, rest) or "")
    # A unit can be the whole name, as in "Gbps" and "EUR per Mbit/s".
    if re.fullmatch(RATE_UNIT, name):
        return Heading(text, _word(name), "capacity", _LAST, name)
    if (terms := price_terms(name)).per and terms.currency and not terms.rest:
        return Heading(text, _word(name), "price", _LAST, name)
    if name.lower() in ("ms", "miles"):
        return Heading(text, _word(name), "length", _LAST, name)
    return Heading(text, _word(_BRACKETS.sub("", name)))


class Headings:
    """The headings of one file. `roles` gives some of them, by name, a role or "ignore"."""

    def __init__(self, roles: Mapping[str, str] | None = None) -> None:
        roles = {} if roles is None else roles
        check_kind("roles", roles, Mapping, 'a dict such as {"cost": "length"}')
        self._roles = {str(name): _role(str(role)) for name, role in roles.items()}
        self._known: dict[str, Heading] = {}

    def __call__(self, text: str) -> Heading:
        if text not in self._known:
            self._known[text] = self._assigned(_heading(text))
        return self._known[text]

    def _assigned(self, title: Heading) -> Heading:
        for name, wish in self._roles.items():
            if _is_named(title, name):
                plain = _plain(title.text)
                tails = (plain[gap.start() :] for gap in re.finditer(r"^|[ (\[]|(?=[A-Z])", plain))
                units = (_unit(wish.role or "", tail) for tail in tails)
                unit = wish.unit or next(filter(None, units), "")
                return replace(title, role=wish.role, rank=-1, unit=unit)
        return title

    def check_met(self, names: list[str]) -> None:
        """Refuse a role for what is none of these names, which are all that the file has."""
        for name in self._roles:
            if any(_is_named(self(text), name) for text in names):
                continue
            choices = f"choose from {listed(names, 20)}" if names else "the links have none"
            raise InputError(
                f"--role names {quoted(name)}{suggestion(name, names)}, which is no column or "
                f"attribute; {choices}"
            )


def _is_named(title: Heading, name: str) -> bool:
    return name == title.text or _word(name) in {title.word, _word(title.text)} - {""}


def _role(text: str) -> Heading:
    title = _heading(text)
    if title.word != "ignore" and not title.role:
        raise InputError(
            f"unknown role {quoted(text)}{suggestion(text, [*ROLES, 'ignore'])}; choose from "
            f'{", ".join(ROLES)} and ignore, with any unit in brackets: "capacity (Mbit/s)"'
        )
    return title
