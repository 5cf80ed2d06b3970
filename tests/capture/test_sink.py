"""Captures that are compressed, or that go on after their writer was stopped at any byte."""

import gzip
import resource

import pytest

from mcnode.capture.reader import Capture
from mcnode.capture.writer import CaptureFile
from tests.capture.traffic import BODIES, datagram, decoded, needs, pcap, sent, tool, written
from tests.support import invoke, mcnode

PAYLOAD = datagram(BODIES[2])
both = pytest.mark.parametrize("name", ["a.pcapng", "a.pcapng.gz"])


def add(path, *times, warn=pytest.fail):
    """Returns what the file held after each flush, which is what a kill then would leave."""
    stages = []
    with CaptureFile(path, ["n1"], warn, append=True) as file:
        for time in times:
            file(sent(PAYLOAD, time))
            file.flush()
            stages.append(path.read_bytes())
    return stages


def times(path):
    capture = Capture(str(path))
    return [packet.seen.time for packet in capture], list(capture.warnings())


def test_a_name_that_ends_in_gz_gives_the_same_capture_compressed(tmp_path):
    for name in ("a.pcapng", "a.pcapng.gz", "a.pcapng.gz", "a.GZ", "a.GZ"):
        invoke("simulate", "example:video", "--capture", tmp_path / name)
    plain, zipped = ((tmp_path / name).read_bytes() for name in ("a.pcapng", "a.pcapng.gz"))
    assert gzip.decompress(zipped) == plain == gzip.decompress((tmp_path / "a.GZ").read_bytes())
    assert len(zipped) < 0.7 * len(plain)


def test_another_gzipped_file_is_not_replaced(tmp_path):
    (path := tmp_path / "notes.gz").write_bytes(gzip.compress(b"notes"))
    assert "another kind" in invoke("simulate", "example:video", "--capture", path, status=2).stderr
    assert gzip.decompress(path.read_bytes()) == b"notes"


@both
def test_a_kill_loses_nothing_that_was_flushed(tmp_path, name):
    for count, stage in enumerate(add(tmp_path / name, 1, 2, 3), 1):
        (tmp_path / "left").write_bytes(stage)
        assert times(tmp_path / "left")[0] == [1, 2, 3][:count]


@both
def test_appending_after_a_tear_at_any_byte_keeps_every_whole_write(tmp_path, name):
    path = tmp_path / name
    stages = add(path, 1, 2) + add(path, 3, 4)
    whole = path.read_bytes()
    for size in range(len(stages[0]), len(whole) + 1):
        path.write_bytes(whole[:size])
        add(path, 9)
        kept = [time for time, stage in enumerate(stages, 1) if len(stage) <= size]
        assert times(path) == ([*kept, 9], []), size


@needs("tshark")
@both
def test_tshark_reads_across_a_kill_and_a_restart(tmp_path, name):
    path = tmp_path / name
    path.write_bytes(add(path, 1, 2, 3)[-1][:-9])
    add(path, 4)
    shown = tool("tshark", "-r", path, "-Tfields", "-eframe.time_epoch")
    assert list(map(float, shown.split())) == [1, 2, 4]


def test_a_capture_that_gzip_compressed_is_appended_to(tmp_path):
    plain = written(tmp_path / "a", [sent(PAYLOAD, time) for time in range(3000)])
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(plain.read_bytes()))
    add(path, 3000)
    assert times(path) == (list(range(3001)), [])


@both
@pytest.mark.parametrize("fault", ["pcap", "text", "other compression", "damaged", "zeros"])
def test_what_cannot_be_appended_to_is_kept_under_another_name(tmp_path, name, fault):
    path, warnings = tmp_path / name, []
    add(path, 1, 2, 3)
    sound = path.read_bytes()
    content = {
        "pcap": pcap([b"frame"]),
        "text": b"notes",
        "other compression": (gzip.decompress if name.endswith("gz") else gzip.compress)(sound),
        "damaged": sound[:30] + bytes(40) + sound[70:],
        "zeros": sound + bytes(4096),
    }[fault]
    for number in (1, 2):
        path.write_bytes(content)
        add(path, 9, warn=warnings.append)
        assert f"kept as {name}.{number}" in warnings.pop()
        assert (tmp_path / f"{name}.{number}").read_bytes() == content
        assert times(path) == ([9], [])


def test_a_compressed_capture_that_cannot_grow_keeps_its_whole_writes(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    path = tmp_path / "a.gz"
    done = mcnode("simulate", "example:video", "--delay", 200, "--capture", path, preexec_fn=limit)
    assert done.stderr.count("the capture has stopped") == 1
    before = decoded(path)
    add(path, 99)
    assert before and decoded(path)[:-1] == before and times(path)[1] == []
