"""Units of rate."""

import re
import unicodedata

from mcnode.model.errors import InputError, quoted

UNITS = {"bit/s": 0, "kbit/s": 3, "Mbit/s": 6, "Gbit/s": 9, "Tbit/s": 12}
"""Each with the power of ten that it is of bit/s."""
CHOICES = "use bit/s, kbit/s, Mbit/s, Gbit/s or Tbit/s"

_BIT_RATE = re.compile(r"([kKmMgGtT]?)(?:(?i:bits?(?:/s|/sec|ps)?)|b(?:/s|/sec|ps)?)|([kKMGT])")
_BY_PREFIX = {unit.removesuffix("bit/s").lower(): unit for unit in UNITS}


def unit_named(text: str) -> str | None:
    """One of UNITS. A small m before a bit rate is a common way to type mega, not milli."""
    found = _BIT_RATE.fullmatch(unicodedata.normalize("NFKC", text).strip())
    return found and _BY_PREFIX[(found[1] or found[2] or "").lower()]


def check_unit(text: object) -> str:
    if isinstance(text, str) and (unit := unit_named(text)):
        return unit
    raise InputError(f"unit is {quoted(text)}, which is unknown or ambiguous; {CHOICES}")
