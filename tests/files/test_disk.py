import codecs
import os
import stat

import pytest

from mcnode import InputError, McnodeError
from mcnode.files.disk import bundled, decode_text, read_bytes, write_atomically

TEXT = "name = 'São Paulo'\nnext = '東京'\n"


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")),
        *(TEXT.encode(name) for name in ("utf-16-le", "utf-16-be")),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        codecs.BOM_UTF8 * 2 + TEXT.encode(),
        *(TEXT.replace("\n", end).encode() for end in ("\r\n", "\r", "\r\r\n")),
        TEXT.encode() + b"\x1a",
    ],
    ids=lambda data: f"{data[:4].hex()}-{len(data)}",
)
def test_marks_encodings_and_line_ends_do_not_change_the_text(data):
    assert decode_text(data) == TEXT


def test_a_code_page_is_read_only_when_it_is_declared():
    data = "one\nZürich\n".encode("cp1252")
    assert decode_text(data, "cp1252") == "one\nZürich\n"
    with pytest.raises(InputError, match=r"line 2 is not UTF-8 \(byte 0xfc\); save"):
        decode_text(data)
    with pytest.raises(InputError, match='encoding "klingon" is unknown'):
        decode_text(data, "klingon")


def test_a_workbook_is_named_as_one():
    with pytest.raises(InputError, match="workbook"):
        decode_text(b"PK\x03\x04\x14\x00")


@pytest.mark.parametrize("name", ["absent", "."])
def test_an_unreadable_path_is_bad_input(tmp_path, name):
    with pytest.raises(InputError, match="cannot read it"):
        read_bytes(tmp_path / name)


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "scenario.toml"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(McnodeError, match=r"scenario\.toml: cannot write it \(No space"):
        write_atomically(path, "new")
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {path.name: "old"}


def test_a_private_file_stays_private_when_it_is_replaced(tmp_path):
    path = tmp_path / "private"
    write_atomically(path, "first", mode=0o600)
    write_atomically(path, "second")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("second", 0o600)


def test_writing_through_a_symbolic_link_keeps_the_link(tmp_path):
    (tmp_path / "link").symlink_to("target")
    write_atomically(tmp_path / "link", b"new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "target").read_bytes() == b"new"


def test_bundled_examples_are_found():
    assert (bundled("examples") / "two-level.toml").is_file()
