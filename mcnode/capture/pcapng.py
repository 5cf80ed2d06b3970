"""The parts of the pcapng format that both the writer and the reader need."""

from enum import IntEnum

BYTE_ORDER_MAGIC = 0x1A2B3C4D
LARGEST_RECORD = 1 << 24
RAW_IP = 101
"""The link type of frames that begin with an IPv4 or IPv6 header."""

# pcapng has no field for either of these. Comments are what other tools show and keep.
DROPPED_COMMENT = b"mcnode: dropped by the testbed"
NAME_COMMENT = b"mcnode name: "


class Block(IntEnum):
    INTERFACE = 1
    OBSOLETE_PACKET = 2
    SIMPLE_PACKET = 3
    NAMES = 4
    PACKET = 6
    SECTION = 0x0A0D0D0A


class Option(IntEnum):
    END = 0
    COMMENT = 1
    APPLICATION = 4
    TIME_RESOLUTION = 9
    TIME_OFFSET = 14
