"""Reading text as people save it, writing files atomically, and finding the bundled ones."""

import codecs
import os
import secrets
import stat
from pathlib import Path

from mcnode.model.errors import InputError, McnodeError, printable, quoted
from mcnode.model.limits import MAX_FILE_BYTES

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")  # Zip and xlsx, gzip, xls.


def read_bytes(path: Path) -> bytes:
    """A whole file of at most MAX_FILE_BYTES. Errors leave naming the file to the caller."""
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > MAX_FILE_BYTES
            data = b"" if too_large else file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it ({error.strerror}); check the path") from None
    if too_large or len(data) > MAX_FILE_BYTES:
        raise InputError(f"it is over the limit of {MAX_FILE_BYTES >> 20} MiB; use a smaller file")
    return data


def decode_text(data: bytes, declared: str = "utf-8") -> str:
    """Text with plain newlines, from UTF-8, UTF-16 or UTF-32. A code page is never guessed.

    `declared` is the encoding that the file names in its own text. A byte-order mark overrules it.
    """
    if data.startswith(_ARCHIVES):
        raise InputError("it is a workbook or an archive, not text; save it as text, or unpack it")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        unmarked = {(True, False): "utf-16-be", (False, True): "utf-16-le"}
        encoding = unmarked.get((data[:1] == b"\0", data[1:2] == b"\0"), declared)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"line {line} is not {encoding.upper()} (byte 0x{data[error.start]:02x}); "
            "save the file as UTF-8"
        ) from None
    except (LookupError, UnicodeError):
        raise InputError(
            f"its encoding {quoted(encoding)} is unknown; save the file as UTF-8"
        ) from None
    # Some Windows tools double the carriage return, and old ones end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\r\n", "\n")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    return decode_text(read_bytes(path))


def write_atomically(path: Path, content: str | bytes, *, mode: int | None = None) -> None:
    """Replace a file whole, or leave it as it was.

    `mode`, less the umask, holds from the start. Without it, a private file stays private.
    """
    data = content.encode() if isinstance(content, str) else content
    try:
        if mode is None:
            mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else 0o666
        if path.exists() and not path.is_file():
            path.write_bytes(data)  # A pipe or a device cannot be replaced.
        else:
            _replace(Path(os.path.realpath(path)), data, mode)
    except OSError as error:
        raise McnodeError(
            f"{printable(str(path))}: cannot write it ({error.strerror}); "
            "check that its folder exists, is writable and has room"
        ) from None


def _replace(path: Path, data: bytes, mode: int) -> None:
    draft = path.with_name(f".mcnode-{secrets.token_hex(6)}")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    if not hasattr(os, "O_DIRECTORY"):
        return  # Windows cannot open a folder.
    folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def bundled(folder: str) -> Path:
    """One of `examples`, `protocol` and `systemd`: inside a wheel, or beside a checkout."""
    package = Path(__file__).resolve().parent.parent
    installed = package / "bundled" / folder
    return installed if installed.is_dir() else package.parent / folder
