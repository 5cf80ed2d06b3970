"""A construct layout, compiled to one `struct` call.

construct's own `compile()` takes over half of a daemon's time, accepts short reads and ignores
trailing bytes. This reads the same definitions, and is exact about length.
"""

import struct
from collections.abc import Sequence
from typing import Any

from construct import FormatField, Struct


class Packing:
    """For big-endian fields of fixed size, and then byte strings whose lengths those give."""

    def __init__(self, layout: Struct) -> None:
        self._names: list[str] = []
        self._tails = []
        codes = ">"
        for field in layout.subcons:
            kind = field.subcon
            if callable(kind.length):
                self._tails.append(kind.length)
                continue
            assert not self._tails
            self._names.append(field.name)
            codes += kind.fmtstr.lstrip(">") if isinstance(kind, FormatField) else f"{kind.length}s"
        self._fixed = struct.Struct(codes)

    def pack(self, values: Sequence[Any]) -> bytes:
        """`values` are in the layout's order."""
        if not self._tails:
            return self._fixed.pack(*values)
        count = len(self._names)
        return self._fixed.pack(*values[:count]) + b"".join(values[count:])

    def unpack(self, data: bytes) -> tuple[Any, ...]:
        """Raises struct.error unless `data` has exactly the layout's length."""
        if not self._tails:
            return self._fixed.unpack(data)
        values, end = self._fixed.unpack_from(data), self._fixed.size
        fields = dict(zip(self._names, values, strict=True))
        for length in self._tails:
            start, end = end, end + length(fields)
            values += (data[start:end],)
        if end != len(data):
            raise struct.error(f"{len(data)} bytes, where the lengths add up to {end}")
        return values
