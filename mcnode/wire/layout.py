"""The byte layouts of protocol version 1. protocol/README.md gives every field's meaning.

A datagram is a header, a body and, if the header says so, a MAC. All numbers are big-endian.
"""

from enum import IntEnum, IntFlag

from construct import Bytes, Float64b, Int8ub, Int16ub, Int32ub, Int64ub, Struct, this

MAGIC = b"MCND"
VERSION = 1
MAX_DATAGRAM = 1232
MAC_BYTES = 16
BID_BYTES = 8
MAX_NAME_BYTES = 500
MAX_PIECE_BYTES = 1120


class PacketType(IntEnum):
    Reset = 1
    DemandInterval = 2
    Working = 3
    Ack = 4
    Hello = 5
    Challenge = 6
    Request = 7
    Reply = 8


class HeaderFlag(IntFlag):
    AUTHENTICATED = 1


class ResetFlag(IntFlag):
    TENTATIVE = 1


class IntervalFlag(IntFlag):
    FINAL = 1
    WANTS_ACK = 2
    RECEIVER = 4


class HelloFlag(IntFlag):
    FROM_CHILD = 1
    WANTS_REPLY = 2
    CUT_OFF = 4


HEADER = Struct(
    "magic" / Bytes(4),
    "version" / Int8ub,
    "type" / Int8ub,
    "flags" / Int16ub,
    "group" / Int64ub,
    "sender" / Int64ub,
    "recipient" / Int64ub,
    "incarnation" / Int64ub,
    "peer_incarnation" / Int64ub,
    "sequence" / Int64ub,
    "number" / Int64ub,
    "stamp" / Int32ub,
    "echo" / Int32ub,
)
HEADER_BYTES: int = HEADER.sizeof()

RESET = Struct(
    "flags" / Int8ub,
    "method" / Int8ub,
    "step" / Int8ub,
    "cell" / Int8ub,
    "epoch" / Int32ub,
    "revision" / Int64ub,
    "price" / Float64b,
    "tolerance" / Float64b,
    "window_low" / Float64b,
    "window_high" / Float64b,
    "time_limit" / Float64b,
)

DEMAND_INTERVAL = Struct(
    "flags" / Int8ub,
    "bid_count" / Int8ub,
    "low" / Float64b,
    "high" / Float64b,
    "rate" / Float64b,
    "price" / Float64b,
    "bids" / Bytes(this.bid_count * BID_BYTES),
)

HELLO = Struct(
    "flags" / Int8ub,
    "revision" / Int64ub,
    "auction" / Int64ub,
    "node_length" / Int16ub,
    "group_length" / Int16ub,
    "node_name" / Bytes(this.node_length),
    "group_name" / Bytes(this.group_length),
)

CHALLENGE = Struct(
    "nonce" / Int64ub,
    "response" / Int64ub,
)

PIECE = Struct(
    "turn" / Int32ub,
    "pieces" / Int32ub,
    "length" / Int16ub,
    "data" / Bytes(this.length),
)

BODIES = {
    PacketType.Reset: RESET,
    PacketType.DemandInterval: DEMAND_INTERVAL,
    PacketType.Working: Struct(),
    PacketType.Ack: Struct(),
    PacketType.Hello: HELLO,
    PacketType.Challenge: CHALLENGE,
    PacketType.Request: PIECE,
    PacketType.Reply: PIECE,
}
