"""Captures that the real tools made of a loopback testbed, on that testbed's ports alone."""

import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager

import pytest

from tests.capture.traffic import analyzed, needs, tool
from tests.fleet import free_ports
from tests.support import mcnode_json, rates

pytestmark = [
    needs("tcpdump", "editcap", "mergecap"),
    pytest.mark.skipif(sys.platform != "linux", reason="-i lo and -i any are Linux's"),
]

NODES = 10
WAYS = {
    "lo": ["-i", "lo"],
    "any": ["-i", "any"],
    "cooked": ["-i", "any", "-y", "LINUX_SLL", "--time-stamp-precision=nano"],
}
END = b"the testbed has ended"


@contextmanager
def tcpdump(path, options, base):
    ports = f"udp and host 127.0.0.1 and portrange {base}-{base + NODES - 1}"
    command = ["tcpdump", *options, "--immediate-mode", "-s", "2000", "-U", "-w", "-", ports]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        content = bytearray()

        def collect():
            while END not in content and (more := process.stdout.read1()):
                content.extend(more)

        reader = threading.Thread(target=collect)
        try:
            if not any(b"listening on" in line for line in process.stderr):
                pytest.skip("tcpdump may not capture here")
            reader.start()
            yield
            reader.join(60)
        finally:
            process.terminate()
        path.write_bytes(content)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, base = tmp_path_factory.mktemp("tcpdump"), free_ports(NODES)[0]
    with ExitStack() as stack:
        for name, options in WAYS.items():
            stack.enter_context(tcpdump(folder / name, options, base))
        own = ["--capture", folder / "own", "--processes", 3, "--duplicate", 0.1]
        result = mcnode_json("testbed", "example:nine-nodes", "--base-port", base, *own)
        with socket.socket(type=socket.SOCK_DGRAM) as marker:
            marker.bind(("127.0.0.1", base))
            marker.sendto(END, marker.getsockname())
    return folder, result


def assert_gives(path, result):
    analysis = analyzed(path)
    assert rates(analysis) == rates(result) and analysis["view"] == "whole"
    for node, receiver in result["groups"]["video"]["receivers"].items():
        near = {"interval": pytest.approx(receiver["interval"], rel=1e-5)}
        assert analysis["groups"]["video"]["receivers"][node] == receiver | near
    return analysis


@pytest.mark.parametrize("name", [*WAYS, "own"])
def test_a_capture_gives_the_rates_that_the_run_printed(run, name):
    assert_gives(run[0] / name, run[1])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("lo", "-F pcapng"),
        ("any", "-F nsecpcap"),
        ("lo", "-F modpcap"),
        ("lo", "-C 14 -L -T rawip"),
        ("cooked", "-s 200"),
        ("own", "-F pcap"),
        ("own", "-F pcapng -t 1000"),
    ],
)
def test_so_does_a_conversion_by_editcap(run, tmp_path, name, options):
    tool("editcap", *options.split(), run[0] / name, tmp_path / "out")
    assert_gives(tmp_path / "out", run[1])


@pytest.mark.parametrize("options", [[], ["-a"]])
def test_a_merge_of_them_all_counts_each_datagram_once(run, tmp_path, options):
    folder, result = run
    tool("mergecap", *options, "-w", tmp_path / "out", *(folder / n for n in (*WAYS, "own")))
    merged, own = assert_gives(tmp_path / "out", result), analyzed(folder / "own")
    assert merged["stats"]["duplicates"] >= 3 * own["stats"]["packets"]
    assert merged["stats"]["retransmissions"] == own["stats"]["retransmissions"]
