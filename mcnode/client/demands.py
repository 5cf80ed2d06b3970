"""Setting a local receiver's demand on demand.sock."""

import contextlib
import json
import threading
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

from mcnode.client.sockets import DEMAND_SOCKET, Connection, Place, locate
from mcnode.model.errors import InputError, McnodeError, printable
from mcnode.model.limits import check_kind, check_name

if TYPE_CHECKING:
    from mcnode.model.utility import Utility

Demand: TypeAlias = "Utility | Mapping[str, Any] | Literal[False] | None"
"""A mapping is a utility as a file has it. None leaves, as in an event, and so does False."""

_RETRY = 0.25


def set_demand(socket: Place, group: str, demand: Demand) -> None:
    """Replace the local receiver's utility. On return, the daemon has stored the new one."""
    send_demand(socket, group, _written(demand))


def reset_demand(socket: Place, group: str) -> None:
    """Return to the utility in node.toml."""
    send_demand(socket, group, None)


def send_demand(socket: Place, group: str, written: object) -> None:
    """`written` is the demand as demand.sock takes it."""
    check_name("group", group)
    with Connection(locate(socket, DEMAND_SOCKET)) as connection:
        connection.ask({"group": group, "demand": written})


def _written(demand: Demand) -> object:
    if demand is None or demand is False:
        return False
    # These load numpy, which the command does without.
    from mcnode.files.parts import utility_fields
    from mcnode.model.utility import Utility

    if isinstance(demand, Utility):
        return utility_fields(demand)
    check_kind("demand", demand, Mapping, "a utility such as mcnode.Log(), or None to leave")
    try:
        return json.loads(json.dumps(dict(demand)))
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"demand is not JSON ({error}); use numbers, text and lists") from None


class Tie:
    """Keeps a demand tied to a connection, and ties it again if the daemon restarts."""

    def __init__(self, socket: Place, group: str) -> None:
        check_name("group", group)
        self._path, self._group = locate(socket, DEMAND_SOCKET), group
        self._lock, self._over = threading.Lock(), threading.Event()
        self._connection: Connection | None = None
        self.ended: str | None = None
        """Why the daemon has ended the demand, if it has."""

    def hold(self, written: object) -> None:
        with self._lock:
            # The new tie comes before the old one goes, so the receiver does not leave in between.
            self._replace(connection := self._tie(written))
            self.ended = None
            self._over.clear()
        threading.Thread(target=self._keep, args=(connection, written), daemon=True).start()

    def release(self) -> None:
        with self._lock:
            self._replace(None)

    def wait(self) -> None:
        """Until the daemon ends the demand."""
        self._over.wait()

    def _replace(self, connection: Connection | None) -> None:
        if self._connection:
            self._connection.hang_up()
        self._connection = connection

    def _tie(self, written: object) -> Connection:
        with contextlib.ExitStack() as stack:
            connection = stack.enter_context(Connection(self._path))
            connection.ask({"group": self._group, "demand": written, "tied": True})
            stack.pop_all()
        return connection

    def _keep(self, connection: Connection, written: object) -> None:
        while True:
            last = None
            with connection, contextlib.suppress(McnodeError, OSError):
                last = connection.read()
            cause, lost = printable(str(last.get("error"))) if last else None, connection
            while connection is lost:
                with self._lock:
                    if self._connection is not lost:
                        return
                    if cause:
                        self.ended = cause
                        self._over.set()
                        return
                    try:
                        connection = self._connection = self._tie(written)
                    except InputError as error:
                        cause = str(error)
                    except McnodeError:
                        pass  # The daemon is not back yet.
                if connection is lost and not cause:
                    time.sleep(_RETRY)


class TiedDemand:
    """A demand for the length of a `with` block. After it, or a crash, the receiver has left."""

    def __init__(self, socket: Place, group: str, demand: Demand) -> None:
        self._tie, self._first, self._open = Tie(socket, group), _written(demand), False

    def __enter__(self) -> Self:
        self._tie.hold(self._first)
        self._open = True
        return self

    def __exit__(self, *_: object) -> None:
        self._open = False
        self._tie.release()

    def set(self, demand: Demand) -> None:
        """Change the demand. If the new one is refused, the old one stays."""
        if not self._open:
            raise InputError("this tied demand is not open; call set inside its with block")
        self._tie.hold(_written(demand))

    @property
    def ended(self) -> str | None:
        """Why the daemon has ended this demand, or None. `set` ties a new one."""
        return self._tie.ended
