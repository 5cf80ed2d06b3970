"""A node's end of operators' exchanges: sessions, and JSON messages cut into pieces.

An exchange is stop-and-wait, and the operator drives it. Turn k carries piece k of the request. The
reply to the request's last piece, and to each empty turn after it, carries the next piece of the
answer. A request is carried out once, however often its turns are repeated.
"""

import json
from collections.abc import Callable
from typing import Any, TypeAlias

from mcnode.node.context import Address, Context, Outgoing
from mcnode.wire import auth
from mcnode.wire.layout import MAX_PIECE_BYTES
from mcnode.wire.packets import Drop, Header, PacketError, Reply, Request
from mcnode.wire.session import Session

Message: TypeAlias = dict[str, Any]

MAX_OPERATORS = 16
"""Of those that have proved themselves, and as many of those that have not."""
IDLE_OPERATOR = 120.0
MAX_REQUEST_PIECES = 1024


def to_pieces(message: Message) -> list[bytes]:
    data = json.dumps(message, allow_nan=False, separators=(",", ":")).encode()
    return [data[at : at + MAX_PIECE_BYTES] for at in range(0, len(data), MAX_PIECE_BYTES)]


def from_pieces(pieces: list[bytes]) -> Message:
    """The message, or one with an `error` if the pieces hold none."""
    try:
        message = json.loads(b"".join(pieces))
    except (ValueError, RecursionError):
        message = None
    return message if isinstance(message, dict) else {"error": "the message is not a JSON object"}


class _Caller:
    def __init__(self, context: Context, operator: int) -> None:
        self.address: Address = ()
        self.heard = context.now
        self.number = 0
        self.request: list[bytes] = []
        self.reply: list[bytes] = []
        self.session = Session(
            context.id,
            operator,
            context.config.operator_keys,
            context.entropy,
            lambda data: context.outbox.append(Outgoing(self.address, data)),
        )


class ControlServer:
    def __init__(self, context: Context, carry_out: Callable[[Message], Message]) -> None:
        self._context, self._carry_out = context, carry_out
        self._callers: dict[int, _Caller] = {}

    def receive(self, header: Header, datagram: bytes, address: Address) -> None:
        context = self._context
        auth.verify(context.config.operator_keys, header, datagram)
        caller = self._caller(header.sender)
        caller.address, caller.session.keys = address, context.config.operator_keys
        body = caller.session.receive(header, datagram, context.now)
        if isinstance(body, Request):
            reply = self._turn(caller, header.number, body)
            caller.session.send(reply, context.now, number=header.number)
        elif body is not None:
            raise PacketError(Drop.UNEXPECTED, f"{body.type.name} from an operator")

    def _caller(self, operator: int) -> _Caller:
        caller = self._callers.pop(operator, None) or _Caller(self._context, operator)
        caller.heard, proved = self._context.now, bool(caller.session.peer_incarnation)
        # Replayed packets can open sessions but not prove them, so the two kinds never compete.
        alike = [i for i, c in self._callers.items() if bool(c.session.peer_incarnation) == proved]
        idle = [i for i, c in self._callers.items() if c.heard < caller.heard - IDLE_OPERATOR]
        for each in {*idle, *alike[: max(len(alike) + 1 - MAX_OPERATORS, 0)]}:
            del self._callers[each]
        self._callers[operator] = caller
        return caller

    def _turn(self, caller: _Caller, number: int, request: Request) -> Reply:
        if number < caller.number:
            raise PacketError(Drop.OUTDATED)
        if not 0 < request.pieces <= MAX_REQUEST_PIECES:
            raise PacketError(Drop.BAD_VALUE, f"a request of {request.pieces} pieces")
        if number > caller.number:
            caller.number, caller.request, caller.reply = number, [], []
        if request.turn == len(caller.request) < request.pieces and not caller.reply:
            caller.request.append(request.data)
            if len(caller.request) == request.pieces:
                caller.reply = to_pieces(self._carry_out(from_pieces(caller.request)))
        piece = request.turn - (request.pieces - 1)
        if piece < 0 and request.turn < len(caller.request):
            return Reply(request.turn, 0, b"")
        if 0 <= piece < len(caller.reply):
            return Reply(request.turn, len(caller.reply), caller.reply[piece])
        raise PacketError(Drop.UNEXPECTED, "a turn out of order")
