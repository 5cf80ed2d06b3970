"""How the time and memory of `decode` and `analyze` grow with a capture's length.

    python benchmarks/decode_scaling.py [PACKETS]

The traffic is that of one overlay whose link price keeps changing, so every packet is new.
"""

import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from random import Random

from mcnode import load
from mcnode.capture.writer import CaptureFile
from mcnode.model.config import Timers, node_configs
from mcnode.model.messages import Method
from mcnode.model.trace import Seen
from mcnode.testbed.faults import Faults
from mcnode.testbed.simulator import Simulator

KEY = bytes(32)
COMMANDS = (["decode"], ["decode", "--json"], ["analyze"])


def write_capture(path: Path, packets: int) -> int:
    """Write whole splits until there are that many packets, and return how many there are."""
    scenario, random, count = load("example:nine-nodes"), Random(0), 0
    configs = node_configs(
        scenario, lambda *_: (KEY,), method=Method.SWEEP, tolerance=1e-6, timers=Timers()
    )
    with CaptureFile(path, configs, sys.exit) as file:

        def tap(seen: Seen) -> None:
            nonlocal count
            count += 1
            file(seen)

        overlay = Simulator(configs, Faults(), random, tap)
        overlay.release()
        while count < packets:
            prices = {child: random.uniform(0.2, 2) for child in configs["n6"].prices}
            overlay.nodes["n6"].reconfigure(replace(configs["n6"], prices=prices), overlay.now)
            overlay.flush("n6")
            end = overlay.now + 1
            while overlay.now < end:
                overlay.run(end)
    return count


def measure(command: list[str], path: Path) -> tuple[float, float]:
    """A command's processor seconds, and its peak memory in MiB."""
    arguments = [sys.executable, "-m", "mcnode", *command, str(path)]
    process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{' '.join(arguments)} ended with status {process.returncode}")
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / unit


def main() -> None:
    packets = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.pcapng") for name in ("tiny", "short", "long")]
        counts = list(map(write_capture, paths, (1, packets, 10 * packets)))
        print(f"{'command':<14} {'packets':>9} {'CPU s':>7} {'less start-up':>14} {'peak MiB':>9}")
        for command in COMMANDS:
            start_up, _ = measure(command, paths[0])
            for count, path in zip(counts[1:], paths[1:], strict=True):
                seconds, memory = measure(command, path)
                figures = f"{count:>9,} {seconds:>7.2f} {seconds - start_up:>14.2f} {memory:>9.1f}"
                print(f"{' '.join(command):<14} {figures}", flush=True)


if __name__ == "__main__":
    main()
