"""A file of pcapng blocks, plain or gzipped, that can be read however its writer ends.

Each write ends on a whole block. With gzip it also ends on a sync marker, up to which everything
can be decompressed although the trailer is still to come.
"""

import contextlib
import os
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, count
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import NamedTuple

from mcnode.capture.pcapng import LARGEST_RECORD, Block
from mcnode.model.errors import printable

_GZIP = 16 + zlib.MAX_WBITS
_SYNC_MARKER = b"\0\0\xff\xff"
_EMPTY_LAST_BLOCK = b"\3\0"
_STEP = 1 << 14
_LONGEST_TEAR = 1 << 18
"""A longer tail is more than a torn write of datagrams leaves, and is not thrown away."""


class Sink:
    """Any method may raise OSError, after which the file is closed and holds whole writes."""

    def __init__(self, path: Path, warn: Callable[[str], None], *, append: bool) -> None:
        zipped = path.suffix.lower() == ".gz"
        self._deflater = zlib.compressobj(wbits=_GZIP) if zipped else None
        if append and path.is_file() and path.stat().st_size and not _mend(path, zipped=zipped):
            warn(
                f"{printable(str(path))}: the capture cannot be added to, as it is damaged or in "
                f"another format. It is kept as {printable(_set_aside(path).name)}."
            )
        self._file = path.open("ab" if append else "wb", buffering=0)

    @property
    def closed(self) -> bool:
        return self._file.closed

    def write(self, blocks: Sequence[bytes]) -> None:
        if self._deflater:
            data = self._deflater.compress(b"".join(blocks))
            blocks = [data + self._deflater.flush(zlib.Z_SYNC_FLUSH)]
        self._write(blocks)

    def close(self) -> None:
        if self._deflater:
            self._write([self._deflater.flush()])
        self._file.close()

    def _write(self, pieces: Sequence[bytes]) -> None:
        data, done = memoryview(b"".join(pieces)), 0
        try:
            while done < len(data):
                done += os.write(self._file.fileno(), data[done:])
        except OSError:
            whole = max(end for end in accumulate(map(len, pieces), initial=0) if end <= done)
            with contextlib.suppress(OSError), self._file:  # A pipe or a device cannot be cut.
                if whole < done:
                    self._file.truncate(self._file.tell() - done + whole)
            raise


class _Ending(NamedTuple):
    """A file is sound if it is cut to `size` bytes, and `trailer` is added."""

    size: int
    trailer: bytes = b""


class _Blocks:
    """Follows pcapng's framing, in the byte order that we write. ValueError means other data."""

    def __init__(self) -> None:
        self.torn = b""
        self._began = False

    def feed(self, more: bytes) -> None:
        data, at = self.torn + more, 0
        while at + 8 <= len(data):
            kind, size = struct.unpack_from("<II", data, at)
            self._began |= kind == Block.SECTION
            if not self._began or size % 4 or not 12 <= size <= LARGEST_RECORD:
                raise ValueError
            if at + size > len(data):
                break
            if data[at + size - 4 : at + size] != data[at + 4 : at + 8]:
                raise ValueError
            at += size
        self.torn = data[at:]


def _mend(path: Path, *, zipped: bool) -> bool:
    """Cut off a torn last write, and say whether a new section can now follow."""
    with path.open("r+b") as file:
        with mmap(file.fileno(), 0, access=ACCESS_READ) as content:
            size = len(content)
            try:
                ending = max(_gzip_endings(content) if zipped else _plain_endings(content))
            except (ValueError, zlib.error):
                return False
        if not ending.size or size - ending.size > _LONGEST_TEAR:
            return False
        file.truncate(ending.size)
        file.seek(ending.size)
        file.write(ending.trailer)
    return True


def _plain_endings(content: mmap) -> Iterator[_Ending]:
    blocks = _Blocks()
    while piece := content.read(_STEP):
        blocks.feed(piece)
        yield _Ending(content.tell() - len(blocks.torn))


def _gzip_endings(content: mmap) -> Iterator[_Ending]:
    blocks, at = _Blocks(), 0
    while at < len(content):
        inflater, checksum, length = zlib.decompressobj(_GZIP), 0, 0
        while at < len(content) and not inflater.eof:
            marker = content.find(_SYNC_MARKER, at, at + _STEP + len(_SYNC_MARKER))
            piece = content[at : at + _STEP if marker < 0 else marker + len(_SYNC_MARKER)]
            data = inflater.decompress(piece)
            blocks.feed(data)
            at += len(piece) - len(inflater.unused_data)
            checksum, length = zlib.crc32(data, checksum), (length + len(data)) % 2**32
            if inflater.eof and not blocks.torn:
                yield _Ending(at)
            elif marker >= 0 and length and not blocks.torn:
                yield _Ending(at, _EMPTY_LAST_BLOCK + struct.pack("<II", checksum, length))


def _set_aside(path: Path) -> Path:
    path = path.resolve()  # A link goes on pointing to where the capture is written.
    names = (path.with_name(f"{path.name}.{number}") for number in count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))
