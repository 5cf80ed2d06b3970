"""The commands of docs/streaming.md, with the real ffmpeg."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from mcnode import load, save
from tests.fleet import PATIENCE, free_ports
from tests.relay.streams import placed
from tests.support import ROOT
from tests.test_manual import blocks, pattern

MEASURED = re.compile(r"(?m)^(.* → \S+ +\d+) +[\d.]+$")


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
def test_the_test_picture_arrives_in_different_qualities(tmp_path):
    save(placed(load("example:layers")), tmp_path / "layers.toml")
    firsts = {thousand: free_ports(6)[0] for thousand in "567"}
    text = re.sub(
        r"(?<=127\.0\.0\.1:)([567])00(\d)",
        lambda port: str(firsts[port[1]] + int(port[2]) - 4),
        (ROOT / "docs" / "streaming.md").read_text("utf-8"),
    ).replace("deploy example:layers", "deploy layers.toml")
    steps = [
        re.split(r"(?<!\\)\n", step, maxsplit=1)
        for language, body in blocks(text)
        if language == "console"
        for step in re.split(r"(?m)^\$ ", body)[1:]
    ]
    script = ["set -e", "trap 'kill $(jobs -p) || true; wait' EXIT"]
    script += [f"{command}\nprintf '\\0'" for command, _ in steps]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with subprocess.Popen(
        ["bash", "-c", "\n".join(script)],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "PYTHONUTF8": "1"},
        stdout=subprocess.PIPE,
        encoding="utf-8",
        start_new_session=True,
    ) as shell:
        try:
            output, _ = shell.communicate(timeout=PATIENCE)
        except BaseException:
            os.killpg(shell.pid, signal.SIGKILL)
            raise
    assert shell.returncode == 0
    for (command, shown), printed in zip(steps, output.split("\0")[:-1], strict=True):
        shown, printed = (MEASURED.sub(r"\1", each) for each in (shown, printed))
        assert re.fullmatch(pattern(shown), printed), f"{command} printed:\n{printed}"
    assert "640,360\n\x00160,90\n" in output
    logs = {node: (tmp_path / f"{node}-relay.log").read_text() for node in ("router", "studio")}
    assert 'layer 3 to "tv"' in logs["router"] and 'layer 3 to "phone"' not in logs["router"]
    assert "runs at" not in logs["studio"]
