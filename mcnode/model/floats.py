"""Non-negative float64 values are ordered like their bit patterns, so searches can use those."""

import struct
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]

SMALLEST = 5e-324
INFINITY_BITS = 0x7FF0_0000_0000_0000

_FLOAT, _INTEGER = struct.Struct("=d"), struct.Struct("=q")


def to_bits(value: float) -> int:
    bits: int = _INTEGER.unpack(_FLOAT.pack(value))[0]
    return bits


def from_bits(bits: int) -> float:
    value: float = _FLOAT.unpack(_INTEGER.pack(bits))[0]
    return value


def narrow(low: float, high: float, tolerance: float) -> bool:
    """Whether an interval is within a relative tolerance, or has no float left inside it."""
    return low == high or high - low <= tolerance * low or to_bits(high) - to_bits(low) == 1
