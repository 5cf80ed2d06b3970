"""Starting in unusual surroundings."""

import signal
import subprocess
import sys

import pytest

from tests.support import mcnode_json, rates

WITHOUT_POSIX = """
import os, signal, socket, sys
for name in "fcntl grp pwd pty resource termios tty".split():
    sys.modules[name] = None
for module, names in [
    (os, "fork register_at_fork geteuid getuid fchmod chown O_DIRECTORY O_PATH"),
    (signal, "SIGHUP SIGKILL SIGCHLD"),
    (socket, "AF_UNIX CMSG_SPACE SO_PEERCRED"),
]:
    for name in names.split():
        delattr(module, name)

import mcnode
from click.testing import CliRunner
from mcnode.cli.main import cli

def run(words, status=0):
    done = CliRunner().invoke(cli, words.split(), catch_exceptions=False)
    assert done.exit_code == status, (words, done.output)
    return done.output

assert mcnode.__version__ in run("--version")
assert "Needs a POSIX system" in run("--help")
assert "Converged" in run("solve example:two-users")
assert "Converged" in run("simulate example:two-users --capture x.pcapng --report x.html")
assert "Reset" in run("decode x.pcapng")
assert "Converged" in run("analyze x.pcapng")
assert "receivers" in run("generate --receivers 3")
open("x.csv", "w").write("from,to,capacity\\ns,a,5\\na,b,5\\n")
assert "receivers" in run("import x.csv")
for words in ["run x --check", "testbed example:two-users", "ctl x status", "follow x", "deploy x"]:
    assert "needs a POSIX system" in run(words, 1)
for call in [lambda: mcnode.set_demand("x", "g", None), lambda: mcnode.run_testbed(two)]:
    try:
        two = mcnode.load("example:two-users")
        call()
    except mcnode.McnodeError as error:
        print(error)
"""


def test_without_posix_the_portable_commands_work_and_the_rest_say_why_not(tmp_path):
    command = [sys.executable, "-c", WITHOUT_POSIX]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.count("needs a POSIX system") == 2, done.stderr


def test_a_testbed_runs_with_sigchld_ignored():
    def ignore():
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)

    result = mcnode_json("testbed", "example:two-users", preexec_fn=ignore)
    assert rates(result) == pytest.approx({("video", "a"): 2, ("video", "b"): 2})
