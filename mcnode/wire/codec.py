"""Packets to bytes and back. Decoding raises PacketError and nothing else."""

import math
import struct
from collections.abc import Callable
from functools import partial

import numpy as np

from mcnode.model.limits import MAX_TOLERANCE, MIN_TOLERANCE
from mcnode.model.messages import (
    CELLS,
    EVERYTHING,
    RUNGS,
    Answer,
    Method,
    Purchase,
    Question,
    Step,
)
from mcnode.wire import auth, layout
from mcnode.wire.layout import (
    BID_BYTES,
    HEADER_BYTES,
    MAC_BYTES,
    HeaderFlag,
    HelloFlag,
    IntervalFlag,
    PacketType,
    ResetFlag,
)
from mcnode.wire.packets import (
    Ack,
    Body,
    Challenge,
    DemandInterval,
    Drop,
    Header,
    Hello,
    PacketError,
    Piece,
    Reply,
    Request,
    Reset,
    Working,
)
from mcnode.wire.packing import Packing

_HEADER = Packing(layout.HEADER)
_BODIES = {kind: Packing(body) for kind, body in layout.BODIES.items()}
_TYPES = {kind.value: kind for kind in PacketType}
_METHODS = {method.value: method for method in Method}
_STEPS = {step.value: step for step in Step}
_BIDS = np.dtype(">f8")

# Arithmetic on enum flags is slow, and these are on every datagram's path.
_AUTHENTICATED = HeaderFlag.AUTHENTICATED.value
_TENTATIVE = ResetFlag.TENTATIVE.value
_FINAL, _WANTS_ACK, _RECEIVER = (flag.value for flag in IntervalFlag)
_FROM_CHILD, _WANTS_REPLY, _CUT_OFF = _HELLO_FLAGS = [flag.value for flag in HelloFlag]


def encode(header: Header, body: Body, key: bytes | None = None) -> bytes:
    assert header.type is body.type and header.authenticated == (key is not None)
    message = _HEADER.pack((layout.MAGIC, layout.VERSION, *header))
    message += _BODIES[body.type].pack(_values(body))
    return message if key is None else message + auth.mac(key, message)


def decode(datagram: bytes) -> tuple[Header, Body]:
    """A whole packet, without checking its MAC."""
    header = decode_header(datagram)
    return header, decode_body(header, datagram)


def decode_header(datagram: bytes) -> Header:
    if not datagram.startswith(layout.MAGIC):
        raise PacketError(Drop.BAD_MAGIC)
    if len(datagram) > 4 and datagram[4] != layout.VERSION:
        raise PacketError(Drop.BAD_VERSION, f"protocol version {datagram[4]}")
    if not HEADER_BYTES <= len(datagram) <= layout.MAX_DATAGRAM:
        raise PacketError(Drop.BAD_LENGTH, f"{len(datagram)} bytes")
    _, _, kind, flags, *rest = _HEADER.unpack(datagram[:HEADER_BYTES])
    if kind not in _TYPES:
        raise PacketError(Drop.BAD_TYPE, f"packet type {kind}")
    _require(flags <= _AUTHENTICATED, "unknown header flags")
    if flags and len(datagram) < HEADER_BYTES + MAC_BYTES:
        raise PacketError(Drop.BAD_LENGTH, "no room for the MAC")
    return Header(_TYPES[kind], bool(flags), *rest)


def decode_body(header: Header, datagram: bytes) -> Body:
    data = datagram[HEADER_BYTES : -MAC_BYTES if header.authenticated else None]
    kind = header.type
    try:
        values = _BODIES[kind].unpack(data)
    except struct.error:
        raise PacketError(Drop.BAD_LENGTH, f"a {kind.name} body of {len(data)} bytes") from None
    return _READERS[kind](*values)


def _require(condition: bool, otherwise: str) -> None:
    """Conditions are written so that NaN fails them."""
    if not condition:
        raise PacketError(Drop.BAD_VALUE, otherwise)


def _reset(
    flags: int,
    method: int,
    step: int,
    cell: int,
    epoch: int,
    revision: int,
    price: float,
    tolerance: float,
    low: float,
    high: float,
    time_limit: float,
) -> Reset:
    _require(flags <= _TENTATIVE, "unknown Reset flags")
    _require(method in _METHODS and step in _STEPS, "an unknown method or step")
    _require(0 <= price < math.inf, "a price that is negative, infinite or NaN")
    _require(MIN_TOLERANCE <= tolerance <= MAX_TOLERANCE, "a tolerance out of range")
    _require(0 <= low < high, "a window that is inverted, empty, negative or NaN")
    _require(0 <= time_limit < math.inf, "a time limit that is negative, infinite or NaN")
    _require(cell < (CELLS if step == Step.SHARE else 1), "a cell out of range")
    if step == Step.SPLIT:
        _require((low, high) == EVERYTHING, "a SPLIT with a window")
    else:
        _require(method == Method.SWEEP, "a step that bisection does not have")
    # Adding zero turns -0.0, whose bit pattern is out of order, into 0.0.
    window = low + 0.0, high
    question = Question(_METHODS[method], _STEPS[step], price + 0.0, tolerance, window, cell)
    return Reset(question, epoch, revision, time_limit, bool(flags))


def _demand_interval(
    flags: int, count: int, low: float, high: float, rate: float, price: float, raw: bytes
) -> DemandInterval:
    _require(flags <= _FINAL | _WANTS_ACK | _RECEIVER, "unknown DemandInterval flags")
    _require(0 <= low <= high, "an interval that is inverted, negative or NaN")
    _require(count in (0, RUNGS), f"{count} bids")
    own = bids = None
    if flags & _RECEIVER:
        _require(rate >= 0 and 0 <= price < math.inf, "a rate or price that is negative or NaN")
        own = Purchase(rate + 0.0, price + 0.0)
    else:
        _require(rate == 0 == price, "a rate or price without a receiver")
    if count:
        bids = np.frombuffer(raw, _BIDS).astype(np.float64)
        _require(bids.min() >= 0, "a bid that is negative or NaN")
    answer = Answer(low + 0.0, high + 0.0, bool(flags & _FINAL), bids, own)
    return DemandInterval(answer, bool(flags & _WANTS_ACK))


def _hello(
    flags: int, revision: int, auction: int, _: int, __: int, node: bytes, group: bytes
) -> Hello:
    _require(flags <= _FROM_CHILD | _WANTS_REPLY | _CUT_OFF, "unknown Hello flags")
    _require(max(len(node), len(group)) <= layout.MAX_NAME_BYTES, "an oversized name")
    try:
        names = node.decode(), group.decode()
    except UnicodeDecodeError:
        raise PacketError(Drop.BAD_VALUE, "a name that is not UTF-8") from None
    from_child, wants_reply, cut_off = (bool(flags & flag) for flag in _HELLO_FLAGS)
    return Hello(*names, from_child, revision, wants_reply, cut_off, auction)


def _piece(kind: type[Request | Reply], turn: int, pieces: int, length: int, data: bytes) -> Body:
    _require(length <= layout.MAX_PIECE_BYTES, "an oversized piece")
    return kind(turn, pieces, data)


_READERS: dict[PacketType, Callable[..., Body]] = {
    PacketType.Reset: _reset,
    PacketType.DemandInterval: _demand_interval,
    PacketType.Working: Working,
    PacketType.Ack: Ack,
    PacketType.Hello: _hello,
    PacketType.Challenge: Challenge,
    PacketType.Request: partial(_piece, Request),
    PacketType.Reply: partial(_piece, Reply),
}


def _values(body: Body) -> tuple[object, ...]:
    """A body's fields, in the order of its layout."""
    match body:
        case Reset():
            method, step, price, tolerance, window, cell = body.question
            counts = body.tentative, method, step, cell, body.epoch, body.revision
            return *counts, price, tolerance, *window, body.time_limit
        case DemandInterval():
            low, high, final, bids, own = body.answer
            flags = _FINAL * final | _WANTS_ACK * body.wants_ack | _RECEIVER * (own is not None)
            raw = b"" if bids is None else bids.astype(_BIDS).tobytes()
            return flags, len(raw) // BID_BYTES, low, high, *(own or (0.0, 0.0)), raw
        case Hello():
            node, group = _cut(body.node_name), _cut(body.group_name)
            flags = _FROM_CHILD * body.from_child | _WANTS_REPLY * body.wants_reply
            flags |= _CUT_OFF * body.cut_off
            return flags, body.revision, body.auction, len(node), len(group), node, group
        case Challenge(nonce, response):
            return nonce, response
        case Piece(turn, pieces, data):
            return turn, pieces, len(data), data
        case Working() | Ack():
            return ()


def _cut(name: str) -> bytes:
    """A name's first bytes, ending on a whole character."""
    return name.encode()[: layout.MAX_NAME_BYTES].decode(errors="ignore").encode()
