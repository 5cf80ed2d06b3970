"""What the name of a column, or of a link's attribute, says that it holds."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

# Each role's names, the most telling first. Case, spaces and punctuation do not count.
ROLES = {
    "from": "from source src parent start origin node1 nodea sitea aend fromnode sourcenode",
    "to": "to target dst dest destination child end node2 nodeb siteb bend zend tonode targetnode",
    "capacity": "capacity linkspeedraw bandwidth bw speed linkspeed linkcapacity cap rate",
    "unit": "linkspeedunits unit units",
    "price": "price cost",
    "length": "metric weight length distance dist km delay latency",
    "label": "linklabel label",
}
_NAMES = {
    name: (role, rank) for role, names in ROLES.items() for rank, name in enumerate(names.split())
}
_WITH_UNIT = re.compile(
    r"(.+?)(?:\s*[(\[](?:in )?(.*)[)\]]"
    r"|(?:[ _]in)?[ _-]?([kmgt](?:bps|bits?(?:/s)?|b/s)|bps|bits?/s)|[ _](km|ms))\W*",
    re.IGNORECASE,
)
_LONGEST = 100


@dataclass(frozen=True, slots=True)
class Heading:
    text: str
    word: str
    role: str | None
    rank: int
    unit: str


@lru_cache(maxsize=1024)
def heading(text: str) -> Heading:
    """Understands "Capacity (Mbit/s)" and "bandwidth_gbps" as well as "capacity"."""
    name, unit = unicodedata.normalize("NFKC", text[:_LONGEST]).strip(), ""
    if parts := _WITH_UNIT.fullmatch(name):
        # In a heading that is all capitals, the B of GBPS does not stand for bytes.
        unit = parts[2] or parts[3] or ""
        name, unit = parts[1], unit.replace("BPS", "bps") if name.isupper() else unit
    word = re.sub(r"[\W_]", "", name).lower()
    role, rank = _NAMES.get(word, (None, 0))
    return Heading(text, word, role, rank, unit)
