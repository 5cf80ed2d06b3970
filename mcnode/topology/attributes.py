"""From a link's attributes, or the cells of its row, to its capacity, price and length."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

from mcnode.files.document import as_number
from mcnode.model.errors import InputError, counted, listed, quoted
from mcnode.model.limits import check_name, check_number
from mcnode.topology.headings import Heading, heading
from mcnode.topology.network import Edge
from mcnode.topology.speeds import speed_in, technology_speed

_BLANKS = frozenset(("", "-", "\u2013", "\u2014", "?", "n/a", "#n/a", "na", "nan", "none", "null"))
# Among speeds with units, a bare number below this is more likely in Mbit/s than in bit/s.
SURELY_BITS = 1e6


def is_blank(value: object) -> bool:
    """Whether it is one of the ways in which people and exports write "not known"."""
    return str(value).strip().lower() in _BLANKS


def has_unit(rate: object) -> bool:
    return isinstance(rate, str) and rate.rstrip()[-1:].isalpha()


class EdgeReader:
    """Reads the links of one file, and remembers what the user should be told about them."""

    def __init__(self) -> None:
        self.in_bits = False
        self._links = 0
        self._used: dict[str, Counter[str]] = {
            role: Counter() for role in ("capacity", "label", "price", "length")
        }
        self._unitless = self._odd_length = ""

    def read(self, place: str, parent: str, child: str, attributes: Mapping[str, object]) -> Edge:
        found: dict[str, tuple[Heading, object]] = {}
        for name, value in attributes.items():
            title = heading(name)
            if not title.role or is_blank(value):
                continue
            if title.role not in found or title.rank < found[title.role][0].rank:
                found[title.role] = title, value
        self._links += 1
        try:
            check_name("a node's name", parent)
            check_name("a node's name", child)
            capacity = self._capacity(place, found)
            edge = Edge(parent, child, capacity, self._price(found), self._length(found))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if self.in_bits and self._unitless:
            raise InputError(
                f"{self._unitless} has no unit, while other capacities have one; "
                "add its unit, such as Mbit/s"
            )
        return edge

    def _capacity(self, place: str, found: dict[str, tuple[Heading, object]]) -> float | None:
        if "capacity" not in found:
            return self._labelled_speed(*found["label"]) if "label" in found else None
        title, value = found["capacity"]
        named = technology_speed(value) if isinstance(value, str) else None
        number = named or as_number(title.text, value, rate=True)
        if named or has_unit(value):
            self.in_bits |= number < math.inf
        elif unit := title.unit or _unit_beside(title, found):
            number = as_number(title.text, f"{value} {unit}", rate=True)
            self.in_bits = True
        elif 0 < number < SURELY_BITS and not self._unitless:
            self._unitless = f"{place}: the capacity {quoted(value)}"
        self._used["capacity"][title.text] += 1
        return check_number(title.text, number, unlimited=True)

    def _labelled_speed(self, title: Heading, label: object) -> float | None:
        # Outside the Topology Zoo's LinkLabel, E1 and E3 are more likely the first and third edge.
        speed = speed_in(str(label), carriers=title.word == "linklabel")
        if speed:
            self.in_bits = True
            self._used["label"][title.text] += 1
        return speed

    def _price(self, found: dict[str, tuple[Heading, object]]) -> float | None:
        if "price" not in found:
            return None
        title, value = found["price"]
        self._used["price"][title.text] += 1
        return check_number(title.text, as_number(title.text, value), zero=True)

    def _length(self, found: dict[str, tuple[Heading, object]]) -> float | None:
        """Routes can do without lengths, so one that is not a plain number counts as missing."""
        if "length" not in found:
            return None
        title, value = found["length"]
        try:
            length = check_number(title.text, as_number(title.text, value), zero=True)
        except InputError:
            self._odd_length = self._odd_length or quoted(value)
            return None
        self._used["length"][title.text] += 1
        return length

    def notes(self) -> Iterator[str]:
        wording = {
            "capacity": "Capacities come from {}",
            "label": "Capacities come from the highest speed named in {}",
            "price": "Prices, per unit of rate, come from {}",
            "length": "Lengths come from {}",
        }
        for role, names in self._used.items():
            if names:
                some = f"{names.total():,} of " if names.total() < self._links else ""
                links = counted(self._links, "link")
                yield f"{wording[role].format(listed(names))} ({some}{links})."
        if self._odd_length:
            yield f"Ignored the lengths that are not plain numbers, such as {self._odd_length}."


def _unit_beside(title: Heading, found: dict[str, tuple[Heading, object]]) -> str:
    if title.word == "linkspeedraw":
        return "bit/s"
    return str(found["unit"][1]) if "unit" in found else ""
