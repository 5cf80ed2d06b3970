"""A deploy folder on this machine, and the playbook that takes it to the guest."""

import json
import os
import re
import subprocess
import sys

from tests.support import ROOT, invoke

SCENARIO = """
links = [{{ from = "s", to = "j", price = {price}, capacity = {capacity} }}]

[groups.talk]
source = "s"
receivers = {{ j = {{ utility = "log", weight = {weight} }} }}
{more}
[nodes]
s = {{ address = "127.0.0.1:7440" }}
j = {{ address = "127.0.0.1:{port}" }}
"""
LAYERED = """
[groups.video]
source = "s"
layers = [1, 2]
receivers = { j = { utility = "layers", values = [100, 300] } }
"""
FOLLOW = """
import json, math, socket, sys
sock = socket.socket(socket.AF_UNIX)
sock.connect("/run/mcnode/j/rates.sock")
for line in map(json.loads, sock.makefile()):
    print(line, flush=True)
    if line["group"] == "talk" and not line["stale"]:
        if math.isclose(line["rate"] or 0, float(sys.argv[1]), rel_tol=1e-3):
            sys.exit()
sys.exit("the daemon ended")
"""


def build_wheel(source, folder):
    command = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir"]
    subprocess.run([*command, folder, source], check=True)
    (wheel,) = folder.glob("*.whl")
    return wheel


class Site:
    def __init__(self, guest, folder, wheel):
        self.guest, self.folder, self.out, self.wheel = guest, folder, folder / "out", wheel
        self.values = {"price": 2, "capacity": 10, "weight": 6, "port": 7441, "more": ""}

    def deploy(self, *options, **values):
        """Earlier values stay. The guest gets a copy of the folder, for `ctl`."""
        self.values |= values
        (self.folder / "net.toml").write_text(SCENARIO.format(**self.values))
        invoke("deploy", self.folder / "net.toml", "--out", self.out, *options)
        self.guest.put(self.out, "site")

    def play(self, *options, fails=False, **variables):
        """The names of the tasks that changed something, or the output of a run that must fail."""
        variables |= {"ansible_connection": "ssh", "ansible_user": "root"}
        settings = {
            "HOME": self.folder / "ansible",
            "SSH_ARGS": f"-F {self.guest.config}",
            "SSH_TRANSFER_METHOD": "piped",
            "PYTHON_INTERPRETER": "/usr/bin/python3",
            "PIPELINING": "true",
            "TIMEOUT": "30",
        }
        command = ["ansible-playbook", "-i", self.out / "inventory.json", *options]
        done = subprocess.run(
            [*command, ROOT / "examples/playbook.yml", "-e", json.dumps(variables, default=str)],
            env=os.environ
            | {f"ANSIBLE_{name}": str(value) for name, value in settings.items()}
            | {"LC_ALL": "C.UTF-8"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert bool(done.returncode) == fails, done.stdout
        tasks = done.stdout.split("\nTASK [")[1:]
        changed = [task.partition("]")[0] for task in tasks if re.search(r"(?m)^changed", task)]
        return done.stdout if fails else changed

    def ctl(self, words):
        return self.guest.run(f"mcnode ctl site/operator.toml {words}")

    def expect(self, rate):
        """Wait until `j` has that rate in `talk`. The script starts far sooner than mcnode does."""
        self.guest.run(f"timeout 120 python3 -S - {rate}", FOLLOW.encode())

    def pids(self, *units):
        pids = [int(self.guest.show(unit, "MainPID")) for unit in units or ("mcnode@s", "mcnode@j")]
        assert all(pids), f"one is not running: {pids}"
        return pids
