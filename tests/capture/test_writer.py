import resource
import subprocess
import sys
from pathlib import Path

import pytest

from mcnode import Faults, InputError, load
from mcnode.capture.reader import Capture
from mcnode.capture.writer import CaptureFile
from mcnode.wire.packets import name_id
from tests.capture.traffic import BODIES, datagram, decoded, needs, record, sent, tool, written
from tests.support import mcnode

SEEN = sent(datagram(BODIES[2]))


def test_datagrams_come_back_with_their_times_addresses_and_drops(tmp_path):
    _, traffic = record(load("example:two-level"), faults=Faults(loss=0.3), seed=1)
    back = [packet.seen for packet in Capture(str(written(tmp_path / "a", traffic)))]
    assert [seen[1:] for seen in back] == [seen[1:] for seen in traffic]
    assert [s.time for s in back] == pytest.approx([s.time for s in traffic], abs=1e-6)
    assert any(seen.dropped for seen in back)


def test_names_are_known_without_any_hello(tmp_path):
    capture = Capture(str(written(tmp_path / "a", [SEEN], ["n1", "vidéo", "line\nbreak"])))
    assert len(list(capture)) == 1
    assert capture.names[name_id("line\nbreak")] == "line\nbreak"


@needs("tshark")
def test_tshark_finds_sound_ip_and_udp_headers(tmp_path):
    ends = [("127.0.0.1", "127.0.0.2"), ("::1", "::1"), ("::", "::ffff:127.0.0.1")]
    traffic = [SEEN._replace(source=(a, 40001), destination=(b, 40002)) for a, b in ends]
    checks = ["-oip.check_checksum:TRUE", "-oudp.check_checksum:TRUE", "-Tfields"]
    fields = ["-eip.checksum.status", "-eudp.checksum.status", "-eip.dst", "-eipv6.dst"]
    output = tool("tshark", "-r", written(tmp_path / "a", traffic), *checks, *fields)
    assert output.splitlines() == ["1\t1\t127.0.0.2\t", "\t1\t\t::1", "1\t1\t127.0.0.1\t"]


def test_a_testbed_gives_one_ordered_file_with_each_datagram_once(tmp_path):
    path = tmp_path / "run.pcapng"
    mcnode("testbed", "example:two-level", "--capture", path, "--duplicate", 0.5, "--loss", 0.1)
    packets = decoded(path)
    times = [packet["time"] for packet in packets]
    assert times == sorted(times)
    assert len({(p["sender"], p["recipient"], p["sequence"]) for p in packets}) == len(packets)
    assert {packet["sender"] for packet in packets} == {"s", "n1", "n2", "n3", "n4", "n5"}


def test_a_killed_writer_leaves_a_readable_file(tmp_path):
    program = f"""
import os, pathlib
from mcnode.capture.writer import CaptureFile
from mcnode.model.trace import Seen
file = CaptureFile(pathlib.Path({str(tmp_path / "a")!r}), [], print)
for _ in range(1000):
    file({SEEN!r})
os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == -9
    capture = Capture(str(tmp_path / "a"))
    assert len(list(capture)) > 500
    assert not list(capture.warnings())


def test_a_file_that_cannot_grow_ends_the_capture_on_a_whole_frame_but_not_the_run(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    done = mcnode("simulate", "example:video", "--capture", tmp_path / "a", preexec_fn=limit)
    assert done.stderr.count("the capture has stopped") == 1 and "Converged" in done.stdout
    capture = Capture(str(tmp_path / "a"))
    assert list(capture) and not list(capture.warnings())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_warns_once():
    warnings = []
    with CaptureFile(Path("/dev/full"), ["n1"], warnings.append) as file:
        file(SEEN)
        file.learn(["n2"])
    assert len(warnings) == 1 and "No space left" in warnings[0]


def test_a_missing_folder_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="folder that exists"):
        CaptureFile(tmp_path / "no" / "a", [], pytest.fail)
