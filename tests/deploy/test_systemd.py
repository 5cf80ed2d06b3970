import os
import re
import shlex
import shutil
import stat
import subprocess

import pytest

from tests.support import ROOT, invoke

PLAYBOOK = ROOT / "examples" / "playbook.yml"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def output(*command, **options):
    done = subprocess.run(
        command, capture_output=True, text=True, stdin=subprocess.DEVNULL, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def out(tmp_path):
    scenario = invoke("examples", "two-users").stdout.replace('"b"', '"São Paulo"')
    scenario = scenario.replace("\nb =", '\n"São Paulo" =') + "[nodes]\n"
    for port, node in enumerate(["s", "j", "a", '"São Paulo"'], 7440):
        scenario += f'{node} = {{ address = "127.0.0.1:{port}" }}\n'
    (tmp_path / "scenario.toml").write_text(scenario)
    invoke("deploy", tmp_path / "scenario.toml", "--out", tmp_path / "out")
    return tmp_path / "out"


@needs("systemd-analyze")
def test_the_unit_verifies_and_is_hardened(out):
    unit = out / "mcnode@.service"
    assert output("systemd-analyze", "verify", unit) == ""
    report = output("systemd-analyze", "security", "--offline=true", unit)
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.0


def test_the_units_own_command_lines_are_accepted(out):
    unit = (out / "mcnode@.service").read_text().replace("\\\n", "")
    commands = re.findall(r"^Exec\w+=/usr/bin/env mcnode (.*)", unit, re.MULTILINE)
    assert len(commands) == 2
    for command in commands:
        command = re.sub(r"(/etc|%S|%t)/mcnode/%i|\$\{CREDENTIALS_DIRECTORY}", f"{out}/j", command)
        words = shlex.split(command.replace("$MCNODE_OPTIONS", "--check"))
        assert "is valid" in invoke(*words).stdout


@needs("ansible-playbook")
def test_the_playbook_places_each_nodes_files(out, tmp_path):
    root = tmp_path / "root"
    scratch = {f"ANSIBLE_{part}": str(tmp_path / part) for part in ("HOME", "REMOTE_TMP")}
    options = {"env": os.environ | scratch | {"LC_ALL": "C.UTF-8"}}
    command = "ansible-playbook", "-i", out / "inventory.json", PLAYBOOK
    output(*command, "--syntax-check", **options)
    settings = f"mcnode_root={root} ansible_become=false"
    output(*command, "--tags", "files", "-e", settings, **options)

    assert (root / "etc/systemd/system/mcnode@.service").is_file()
    folders = list((root / "etc/mcnode").iterdir())
    assert len(folders) == 4
    for folder in folders:
        assert stat.S_IMODE((folder / "keys.toml").stat().st_mode) == 0o600
        assert "is valid" in invoke("run", folder, "--check").stdout
