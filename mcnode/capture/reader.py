"""The mcnode packets of a capture file, with an account of whatever else it held."""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from io import BufferedReader
from pathlib import Path
from typing import cast

from mcnode.capture.frames import Frame, Frames
from mcnode.capture.layers import LINK_TYPES, udp_datagram
from mcnode.capture.names import Names
from mcnode.capture.packet import NO_KEYS, Keyring, Packet, dissect
from mcnode.model.errors import InputError, at, printable
from mcnode.model.trace import Seen
from mcnode.wire.layout import MAGIC
from mcnode.wire.packets import Hello

STANDARD_INPUT = "-"
# Link, IPv6 and UDP headers end before this, so a frame cut later shows whether it is mcnode's.
_LONGEST_HEADERS = 80


class Capture:
    """Iterate once, in constant memory. The counts are complete when that has ended."""

    def __init__(self, path: str, keyring: Keyring = NO_KEYS) -> None:
        self._path, self._keyring = path, keyring
        self.label = "standard input" if path == STANDARD_INPUT else printable(path)
        self.names = Names(keyring.names)
        self.frames = self.packets = self.cut = 0
        self._cut_off = False
        self._stubs = 0
        self._unknown_links: Counter[int] = Counter()

    def __iter__(self) -> Iterator[Packet]:
        with at(self.label), self._open() as stream:
            frames = Frames(stream, self.names.learn)
            for frame in frames:
                if packet := self._packet(frame):
                    self.packets += 1
                    self.cut += packet.cut
                    yield packet
            self.frames, self._cut_off = frames.count, frames.cut_off

    @property
    def skipped(self) -> int:
        return self.frames - self.packets

    def warnings(self) -> Iterator[str]:
        if self._cut_off:
            yield f"the file is cut off after frame {self.frames:,}; all before that was read."
        if self.cut or self._stubs:
            yield (
                f"a short snap length, or IP fragmentation, cut {self.cut + self._stubs:,} of the "
                "frames; capture with tcpdump -s 0 to see them whole."
            )
        for link_type, count in self._unknown_links.items():
            yield (
                f"link type {link_type} cannot be read, which skips {count:,} of the frames; "
                "capture on an Ethernet or loopback interface, or with tcpdump -i any."
            )

    def _open(self) -> AbstractContextManager[BufferedReader]:
        if self._path == STANDARD_INPUT:
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("nothing is piped in; try: tcpdump -U -w - udp | mcnode decode -")
            return nullcontext(cast(BufferedReader, sys.stdin.buffer))
        try:
            return Path(self._path).open("rb")
        except OSError as error:
            raise InputError(f"cannot read it ({error.strerror}); check the path") from None

    def _packet(self, frame: Frame) -> Packet | None:
        if frame.link_type not in LINK_TYPES:
            self._unknown_links[frame.link_type] += 1
            return None
        if MAGIC not in frame.data:  # This spares other traffic a parse.
            self._stubs += len(frame.data) < min(frame.length, _LONGEST_HEADERS)
            return None
        datagram = udp_datagram(frame)
        if datagram is None or not datagram.data.startswith(MAGIC):
            return None
        seen = Seen(frame.time, datagram.source, datagram.destination, datagram.data, frame.dropped)
        packet = dissect(frame.number, seen, datagram.length, self._keyring)
        if packet.header and isinstance(packet.body, Hello):
            self.names.hear(packet.header, packet.body)
        return packet
