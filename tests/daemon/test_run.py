import json
import os
import re
import signal
import socket
import subprocess
import urllib.request
from dataclasses import replace
from pathlib import Path

import pytest

from mcnode import Host, Link, Log, Scenario, load
from tests.fleet import PATIENCE, free_ports, on_loopback, repriced, with_receivers
from tests.support import MCNODE, assert_same_rates, invoke, mcnode, mcnode_json, rates

NODES = ["s", "j", "a", "b"]


@pytest.fixture
def scenario(fleet):
    scenario = on_loopback(load("example:two-users"))
    fleet.deploy(scenario)
    return scenario


def port_of(scenario, node):
    return int(scenario.hosts[node].address.rpartition(":")[2])


def test_check_reads_the_files_and_starts_nothing(fleet, scenario):
    done = mcnode("run", fleet.out / "j" / "node.toml", "--check")
    assert 'node "j"' in done.stdout and "3 neighbours" in done.stdout
    assert sorted(path.name for path in (fleet.out / "j").iterdir()) == ["keys.toml", "node.toml"]


def test_a_port_in_use_names_cause_and_cure(fleet, scenario):
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", port_of(scenario, "a")))
        error = mcnode("run", fleet.out / "a", status=1).stderr
    assert f"127.0.0.1:{port_of(scenario, 'a')} (Address already in use); stop what" in error


def test_a_mismatched_key_is_named_in_the_log_and_by_status(fleet, scenario):
    text = (fleet.out / "a" / "keys.toml").read_text()
    fleet.edit("a", re.search(r'\nj = \["(\w+)"', text)[1], "ab" * 32, "keys.toml")
    fleet.start(*NODES)
    entry = fleet.daemons["j"].expect(event="dropped", reason="bad_mac", neighbour="a")
    assert "keys do not match; copy both sides' keys" in entry["message"]
    assert '"j" and "a" have keys that do not match' in fleet.ctl("status", status=3).stderr


def test_a_wrong_operator_key_gets_no_answer(fleet, scenario):
    text = (fleet.out / "j" / "keys.toml").read_text()
    fleet.edit("j", re.search(r'operator = \["(\w+)"', text)[1], "ab" * 32, "keys.toml")
    fleet.start("j")
    error = fleet.ctl("set-price", "j", "a", 5, "--patience", 0.5, status=1).stderr
    assert "not acknowledged" in error and "keys do not match operator.toml" in error
    fleet.daemons["j"].expect(event="dropped", reason="bad_mac")
    assert not (fleet.out / "j" / "state.json").exists()


def test_without_keys_only_loopback_is_allowed_unasked(fleet):
    scenario = on_loopback(load("example:two-users"))
    fleet.deploy(scenario, "--no-keys")
    fleet.start(*NODES)
    assert_same_rates(fleet.result(), scenario)
    fleet.edit("a", "keys = false", 'keys = false\nlisten = "0.0.0.0:7447"')
    assert "--insecure" in mcnode("run", fleet.out / "a", "--check", status=2).stderr
    mcnode("run", fleet.out / "a", "--check", "--insecure")


def test_a_bad_file_leaves_the_running_configuration_in_force(fleet, scenario):
    fleet.start(*NODES)
    before = fleet.result()
    fleet.edit("a", "weight", "wieght")
    (entry,) = fleet.reload("a", expect="reload_failed")
    assert 'unknown key "wieght" (did you mean "weight"?)' in entry["message"]
    assert rates(fleet.result()) == rates(before)


def test_receivers_join_and_leave_by_reload(fleet, scenario):
    fleet.start(*NODES)
    host = Host(f"127.0.0.1:{free_ports(1)[0]}")
    links = [*scenario.links, Link("j", "c", price=0.5)]
    wider = Scenario(links, scenario.groups, hosts=scenario.hosts | {"c": host})
    changed = with_receivers(wider, c=Log(weight=9), b=None, j=Log(weight=2))
    assert '(stop their daemons and delete their folders): "b"' in fleet.deploy(changed).stdout
    fleet.start("c")
    fleet.reload("j")
    assert_same_rates(fleet.result(), changed)


def test_keys_rotate_in_three_steps_without_a_dropped_packet(fleet, scenario):
    def keys():
        return set(re.findall("[0-9a-f]{64}", (fleet.out / "j" / "keys.toml").read_text()))

    old = keys()
    fleet.start(*NODES)
    for step in (1, 2, 3):
        assert f"step {step} of 3" in fleet.deploy(scenario, "--rotate-keys").stdout
        fleet.reload("j")
        fleet.ctl("set-price", "j", "a", step)
        assert_same_rates(fleet.result(), repriced(scenario, "j", "a", step))
        lagging = fleet.ctl_json("status", status=3)["problems"]
        assert sorted(line[1] for line in lagging if "other keys" in line) == ["a", "b", "s"]
        fleet.reload("s", "a", "b")
    assert len(keys()) == len(old) and keys().isdisjoint(old)
    nodes = fleet.ctl_json("status")["nodes"].values()
    assert not any("bad_mac" in node["counters"]["drops"] for node in nodes)


def test_an_acknowledged_price_outlasts_a_kill_until_the_file_changes(fleet, scenario):
    fleet.start(*NODES)
    fleet.ctl("set-price", "s", "j", 7)
    fleet.daemons["s"].stop(signal.SIGKILL)
    fleet.start("s")
    assert_same_rates(fleet.result(), repriced(scenario, "s", "j", 7))
    fleet.deploy(repriced(scenario, "s", "j", 5))
    fleet.reload("s")
    assert_same_rates(fleet.result(), repriced(scenario, "s", "j", 5))


def test_a_price_that_cannot_be_stored_is_refused(fleet, scenario):
    fleet.start("s", options=["--state", fleet.folder / "absent" / "state.json"])
    assert '"event": "state"' in fleet.daemons["s"].lines[0]
    assert "cannot write it" in fleet.ctl("set-price", "s", "j", 7, status=1).stderr
    status = fleet.ctl_json("status", "--patience", 1, status=3)
    assert status["nodes"]["s"]["prices"] == {"j": scenario.link("s", "j").price}
    assert status["unreachable"] == ["j", "a", "b"]


def test_watch_and_follow_stream_a_change(fleet, scenario):
    fleet.start(*NODES)
    watch = fleet.spawn("ctl", fleet.out / "operator.toml", "watch")
    follow = fleet.spawn("follow", fleet.out / "a")
    first = watch.expect(type="receiver", node="a")["rate"]
    follow.expect(rate=first, stale=False)
    fleet.ctl("set-price", "j", "a", 9)
    (expected,) = (rate for (_, node), rate in rates(fleet.result()).items() if node == "a")
    assert expected != first
    watch.expect(type="link", to="a", price=9)
    assert watch.expect(type="receiver", node="a")["rate"] == expected
    follow.expect(rate=expected)
    assert watch.stop(signal.SIGINT) == 0
    assert sum('"type": "node"' in line for line in watch.lines) == len(NODES)
    assert json.loads(mcnode("follow", fleet.out / "a", "--once").stdout)["rate"] == expected


def test_watch_follows_a_new_member_and_the_loss_of_the_source(fleet, scenario):
    fleet.start(*NODES)
    watch = fleet.spawn("ctl", fleet.out / "operator.toml", "watch", "--patience", 1)
    watch.expect(type="group", converged=True)
    hosts = {**scenario.hosts, "c": Host(f"127.0.0.1:{free_ports(1)[0]}")}
    wider = replace(scenario, links=[*scenario.links, Link("j", "c", price=1)], hosts=hosts)
    fleet.deploy(with_receivers(wider, c=Log()))
    fleet.start("c")
    assert '"j" has other neighbours than' in fleet.ctl("status", status=3).stderr
    fleet.reload("j")
    assert watch.expect(type="receiver", node="c", missing=False)["rate"] == pytest.approx(1)
    fleet.daemons["s"].stop()
    watch.expect(type="node", node="s", reachable=False)
    watch.expect(type="receiver", node="c", missing=True)


def test_follow_says_why_it_waits(fleet, scenario):
    fleet.start("j")
    assert "not a receiver" in fleet.spawn("follow", fleet.out / "j").expect_line(bool)


def test_metrics_are_served_on_loopback(fleet, scenario):
    (port,) = free_ports(1, kind=socket.SOCK_STREAM)
    fleet.start("s", "j", "b")
    fleet.start("a", options=["--metrics", port])
    entry = fleet.daemons["a"].expect(event="rate")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}/metrics", timeout=PATIENCE) as response:
        text = response.read().decode()
    assert f'mcnode_rate{{group="{entry["group"]}"}} {entry["rate"]}' in text
    assert f'mcnode_neighbour_up{{group="{entry["group"]}",neighbour="j"}} 1.0' in text
    assert re.search(r'^mcnode_epochs_total{group="video"} [1-9]', text, re.MULTILINE)
    age = re.search(r'^mcnode_rate_age_seconds{group="video"} (.*)', text, re.MULTILINE)
    assert float(age[1]) > 0
    query = "name[]=mcnode_rate&name[]=mcnode_epochs_total&name[]=process_open_fds"
    with opener.open(f"http://127.0.0.1:{port}/metrics?{query}", timeout=PATIENCE) as response:
        names = re.findall(r"^\w+", response.read().decode(), re.MULTILINE)
    assert set(names) | {"process_open_fds"} == set(re.findall(r"=(\w+)", query))


def test_a_killed_daemon_leaves_a_readable_capture(fleet, scenario):
    path = fleet.folder / "j.pcapng"
    fleet.start("s", "a", "b")
    fleet.start("j", options=["--capture", path])
    result = fleet.result()
    fleet.daemons["j"].stop(signal.SIGKILL)
    lines = mcnode("decode", path, "--json", "--keys", fleet.out).stdout.splitlines()
    assert {"Reset", "DemandInterval", "Request"} <= {json.loads(line)["type"] for line in lines}
    assert rates(mcnode_json("analyze", path)) == rates(result)

    before = path.read_bytes()
    fleet.start("j", options=["--capture", path])
    fleet.daemons["j"].expect(event="neighbour", state="up")
    fleet.daemons["j"].stop()
    assert path.read_bytes().startswith(before)
    assert len(invoke("decode", path, "--json").stdout.splitlines()) > len(lines)


def test_a_full_disk_stops_the_capture_and_not_the_daemon(fleet, scenario):
    if not Path("/dev/full").exists():
        pytest.skip("this host has no /dev/full")
    fleet.start(*NODES, options=["--capture", "/dev/full"])
    assert_same_rates(fleet.result(), scenario)
    assert "the capture has stopped" in "".join(fleet.daemons["j"].lines)


@pytest.mark.parametrize("abstract", [False, True])
def test_systemd_hears_of_readiness_watchdog_reload_and_stop(fleet, scenario, abstract):
    name = f"@mcnode-test-{os.getpid()}" if abstract else str(fleet.folder / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(name.replace("@", "\0", abstract))
        systemd.settimeout(PATIENCE)

        def expect(word):
            while word not in (fields := systemd.recv(4096).decode().split("\n")):
                assert fields == ["WATCHDOG=1"] or word == "WATCHDOG=1"
            return fields

        credential = fleet.folder / "credential"
        (fleet.out / "a" / "keys.toml").rename(credential)
        credential.chmod(0o440)
        environment = os.environ | {"NOTIFY_SOCKET": name, "WATCHDOG_USEC": "900000"}
        fleet.start("a", options=["--keys", credential], env=environment)
        assert expect("READY=1")[1].startswith("STATUS=listening on")
        expect("WATCHDOG=1")
        expect("WATCHDOG=1")
        fleet.daemons["a"].process.send_signal(signal.SIGHUP)
        assert expect("RELOADING=1")[1].startswith("MONOTONIC_USEC=")
        assert expect("READY=1")[1] == "STATUS=reloaded"
        fleet.daemons["a"].process.terminate()
        expect("STOPPING=1")
    assert fleet.daemons["a"].process.wait(PATIENCE) == 0
    assert not (fleet.out / "a" / "rates.sock").exists()


def test_journald_lines_carry_a_priority_and_cannot_be_forged(fleet):
    base = load("example:two-users")
    forged = replace(base, groups={"g\n<0>forged": next(iter(base.groups.values()))})
    fleet.deploy(on_loopback(forged))
    fleet.start("s", "j", "b")
    daemon = fleet.spawn("run", fleet.out / "a", "--log-format", "journald")
    assert daemon.expect_line(lambda line: "rate" in line).startswith('<6>group "g\\n<0>forged"')


def test_reload_waits_for_the_outcome_and_needs_no_keys(fleet, scenario):
    def reload(*options, node="a", status=0):
        ignored = "--keys", "absent", "--metrics", "nonsense", "--state", "absent"
        words = "run", fleet.out / node / "node.toml", "--reload", "--socket", place
        return invoke(*words, *ignored, *options, status=status).output

    place = fleet.folder / "rates.sock"
    assert "cannot connect" in reload(status=1)
    fleet.start("a", options=["--socket", place])
    assert "is reloaded" in reload()
    fleet.daemons["a"].expect(event="reloaded")
    assert "another file" in reload(node="b", status=2)
    fleet.edit("a", "weight", "wieght")
    assert "configuration stays: " in (error := reload(status=2)) and "wieght" in error
    fleet.edit("a", "wieght", "weight")
    assert "can be reloaded" in reload("--check")
    fleet.edit("a", f":{port_of(scenario, 'a')}", f":{free_ports(1)[0]}")
    assert "restart the daemon" in reload("--check", status=2)
    assert "restart the daemon" in reload(status=2)
    fleet.daemons["a"].stop()
    assert sum('"event": "reload' in line for line in fleet.daemons["a"].lines) == 3


def test_keys_may_name_a_folder_which_a_keyless_node_ignores(fleet, scenario):
    (credentials := fleet.folder / "credentials").mkdir()
    check = "run", fleet.out / "a", "--check", "--keys", credentials
    assert "credentials/keys.toml: this key file is missing" in invoke(*check, status=2).stderr
    (fleet.out / "a" / "keys.toml").rename(credentials / "keys.toml")
    invoke(*check)
    fleet.edit("a", 'keys = "keys.toml"', "keys = false")
    (credentials / "keys.toml").write_text("")
    invoke(*check)


@pytest.mark.parametrize("words", [["absent.toml"], ["absent.toml", "--no-such-option"]])
def test_a_fatal_error_reaches_the_journal_at_priority_3(tmp_path, words):
    with (tmp_path / "journal").open("w+") as journal:
        found = os.fstat(journal.fileno())
        environment = os.environ | {"JOURNAL_STREAM": f"{found.st_dev}:{found.st_ino}"}
        assert subprocess.call([*MCNODE, "run", *words], stderr=journal, env=environment) == 2
    assert re.fullmatch("<3>Error: .*\n", (tmp_path / "journal").read_text())
