import json
import shutil
import stat
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from mcnode import Group, Host, Link, LinkEvent, Log, Log1p, Scenario, load, save
from mcnode.files.keyring import find_keys
from mcnode.files.node_file import read_site
from mcnode.files.operator_file import read_operator_file
from tests.fleet import repriced, with_receivers
from tests.support import invoke

NINE = load("example:nine-nodes")
HOSTILE = ["../up", "/etc/x", ".", "..", "a/b", "-rf", "operator.toml", "{{ 7*7 }}", "%i", "x\ny"]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "inner" / "out"


@pytest.fixture
def deploy(tmp_path, out):
    def run(scenario, *options, status=0):
        save(scenario, tmp_path / "scenario.toml")
        return invoke("deploy", tmp_path / "scenario.toml", "--out", out, *options, status=status)

    return run


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def star(names):
    hosts = {name: Host(f"127.0.0.1:{7000 + n}") for n, name in enumerate(["s", *names])}
    group = Group("s", dict.fromkeys(names, Log()))
    return Scenario([Link("s", name, price=1) for name in names], {"g": group}, hosts=hosts)


def test_a_node_gets_only_what_it_may_know(deploy, out):
    deploy(NINE)
    n3, n5 = read_site(out / "n3" / "node.toml"), read_site(out / "n5" / "node.toml")
    assert n3.config.prices == {"n5": 0.5, "n6": 1, "n7": 2}
    assert set(n3.neighbours) == set(n3.config.keys) == {"n1", "n5", "n6", "n7"}
    assert n5.config.roles["video"].utility == Log(weight=14) and not n5.config.prices
    assert n3.config.keys["n5"] == n5.config.keys["n3"] != n3.config.keys["n6"]
    holders = {path.parent.name for path, data in snapshot(out).items() if b"weight" in data}
    assert holders == set(NINE.groups["video"].receivers)


def test_the_operator_holds_no_key_of_a_pair(deploy, out):
    deploy(NINE)
    assert {len(holders) for holders in find_keys(out / "operator.toml")} == {1}
    assert read_operator_file(out / "operator.toml").tree_links() == NINE.tree_links()


def test_every_file_with_a_key_is_private(deploy, out):
    deploy(NINE)
    secrets = [key.hex().encode() for keys in find_keys(out).values() for key in keys]
    files = [path for path, data in snapshot(out).items() if any(s in data for s in secrets)]
    assert len(files) == 12
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}


def test_deploying_again_keeps_keys_and_options(deploy, out):
    deploy(NINE, "--hold", 9, "--method", "bisection")
    before = snapshot(out)
    assert "0 files created, 0 updated" in deploy(NINE).stdout
    assert snapshot(out) == before
    keys = find_keys(out)
    (out / "n5" / "keys.toml").unlink()
    (out / "n3" / "keys.toml").unlink()
    deploy(NINE)
    (out / "deploy.json").unlink()
    deploy(NINE, "--hold", 9, "--method", "bisection")
    assert find_keys(out) == keys


def test_a_local_edit_is_kept_and_never_silently_replaced(deploy, out):
    deploy(NINE)
    path = out / "n5" / "node.toml"
    edit = path.read_text().replace("14.0", "15")
    path.write_text(edit)
    assert 'Kept as edited: "n5/node.toml"' in deploy(repriced(NINE, "s", "n1", 9)).stdout

    before, changed = snapshot(out), with_receivers(NINE, n5=Log(weight=1))
    assert 'local edits to "n5/node.toml"' in deploy(changed, status=2).stderr
    assert snapshot(out) == before
    deploy(changed, "--force")
    assert read_site(path).config.roles["video"].utility == Log(weight=1)
    assert (out / "n5" / "node.toml.edited-1").read_text() == edit


def test_no_name_escapes_the_folder_or_meets_another(deploy, out, tmp_path):
    names = [*HOSTILE, "A", "a", "São Paulo", "Sa\u0303o Paulo", "x" * 900]
    deploy(star(names))
    assert {path for path in snapshot(tmp_path) if out not in path.parents} == {
        tmp_path / "scenario.toml"
    }
    found = {read_site(path).config.name: path.parent.name for path in out.glob("*/node.toml")}
    assert found.keys() == {"s", *names}
    assert found["São Paulo"] == "São Paulo"
    (host,) = json.loads((out / "inventory.json").read_text())["mcnode"]["hosts"].values()
    instances = {node["instance"].lower() for node in host["mcnode_nodes"]}
    assert len(instances) == len(found)
    assert set("".join(instances)) <= set("abcdefghijklmnopqrstuvwxyz0123456789_.-")


@pytest.mark.parametrize(
    ("address", "message"),
    [
        (None, 'there is no address for "n2"'),
        ("127.0.0.1:7440", '"s" has address 127.0.0.1:7440 too'),
        ("2001:db8::1:7447", "write it like 192.0.2.1:7447, [2001:db8::1]:7447"),
        ("0.0.0.0:7447", "put a wildcard in listen"),
        ("host:70000", "give one from 1 to 65535"),
        ("10.0.0.256", "which is not an address"),
        ("{{ x }}:1", "which is not an address"),
    ],
)
def test_a_bad_address_is_refused_before_anything_is_written(deploy, out, address, message):
    hosts = {node: host for node, host in NINE.hosts.items() if node != "n2"}
    hosts |= {"n2": Host(address)} if address else {}
    assert message in deploy(replace(NINE, hosts=hosts), status=2).stderr
    assert not out.exists()


@pytest.mark.parametrize(
    ("host", "listen"),
    [
        (Host("edge.example.net"), "[::]:7447"),
        (Host("LOCALHOST:9"), "127.0.0.1:9"),
        (Host("[2001:DB8::1]:9"), "[2001:db8::1]:9"),
        (Host("192.0.2.1:9", listen="10.0.0.1:10"), "10.0.0.1:10"),
    ],
)
def test_where_a_node_listens(deploy, out, host, listen):
    deploy(replace(NINE, hosts=NINE.hosts | {"n2": host}))
    site = read_site(out / "n2" / "node.toml")
    assert str(site.listen) == listen
    seen_by_parent = tomllib.loads((out / "n1" / "node.toml").read_text())["neighbours"]["n2"]
    assert seen_by_parent["address"] == str(site.address)


def stamps(out):
    """Those in the nodes' files, which the operator's must repeat."""
    configs = [read_site(path).config for path in out.glob("*/node.toml")]
    found = {config.name: config.stamp for config in configs}
    assert found == read_operator_file(out / "operator.toml").stamps
    return found


@pytest.mark.parametrize(
    ("changed", "node"),
    [(repriced(NINE, "n3", "n5", 9), "n3"), (with_receivers(NINE, n5=Log(weight=1)), "n5")],
)
def test_a_stamp_changes_with_its_own_nodes_file_alone(deploy, out, changed, node):
    deploy(NINE)
    before = stamps(out)
    deploy(changed)
    assert [name for name, stamp in stamps(out).items() if stamp != before[name]] == [node]
    deploy(NINE, "--rotate-keys")
    assert stamps(out) == before


@pytest.mark.parametrize("keys", ["--keys", "--no-keys"])
def test_a_stamp_depends_on_a_secret_that_stays_in_the_record(deploy, out, keys):
    deploy(star(HOSTILE), keys)
    before, files = stamps(out), snapshot(out)
    record = json.loads((out / "deploy.json").read_text())
    (entry,) = (entry for entry in record["keys"] if not entry["holders"])
    assert [p.name for p in files if entry["keys"][0].encode() in files[p]] == ["deploy.json"]
    record["keys"].remove(entry)
    (out / "deploy.json").write_text(json.dumps(record))
    deploy(star(HOSTILE))
    assert not set(stamps(out).values()) & set(before.values())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_edited_file_keeps_its_stamps_and_gets_new_ones(deploy, out, encoding):
    deploy(NINE)
    before = stamps(out)
    for path in (out / "operator.toml", out / "n6" / "node.toml"):
        path.write_text(path.read_text() + "# mine", encoding, newline="\r\n")
    assert stamps(out) == before
    deploy(with_receivers(NINE, n5=Log(weight=1)))
    assert stamps(out)["n5"] != before["n5"]
    assert "# mine\n" in (out / "operator.toml").read_text()
    assert "0 files created, 0 updated" in deploy(with_receivers(NINE, n5=Log(weight=1))).stdout


def test_edits_to_an_earlier_releases_folder_are_kept(tmp_path):
    site = shutil.copytree(Path(__file__).parent / "data" / "version-1", tmp_path / "site")
    for path in (site / "operator.toml", *site.glob("*/keys.toml")):
        path.chmod(0o600)
    edited = [site / "a" / "node.toml", site / "operator.toml", site / "mcnode@.service"]
    for path in edited:
        with path.open("a") as file:
            file.write("# mine\n")
    before = [path.read_bytes() for path in edited]
    for _ in range(2):
        done = invoke("deploy", site / "scenario.toml", "--out", site)
        assert 'your edits keep "mcnode@.service" from being brought up to date' in done.stderr
        assert [path.read_bytes() for path in edited] == before
    assert read_site(site / "a" / "node.toml").config.stamp is None
    assert read_site(site / "j" / "node.toml").config.stamp
    invoke("deploy", site / "scenario.toml", "--out", site, "--force")
    assert len(stamps(site)) == 3 and "ExecStart" in edited[2].read_text()


@pytest.mark.parametrize(("hold", "seconds"), [(30, "10"), (10, "3.33"), (0.5, "3"), (1e9, "60")])
def test_the_watchdog_follows_hold(deploy, out, hold, seconds):
    deploy(NINE, "--hold", hold)
    assert f"\nWatchdogSec={seconds}\n" in (out / "mcnode@.service").read_text()


def test_events_are_ignored_with_a_word(deploy, out):
    eventful = replace(NINE, events=[LinkEvent(1, "n3", "n5", price=9)])
    assert "ignores the scenario's 1 event" in deploy(eventful).stderr
    assert read_site(out / "n3" / "node.toml").config.prices["n5"] == 0.5


def layered(**hosts):
    scenario = star(["a", "b"])
    groups = {"g": Group("s", {"b": Log()}), "v": Group("s", {"a": Log1p()}, layers=[1, 2])}
    return Scenario(scenario.links, groups, hosts=scenario.hosts | hosts)


def test_bisection_is_refused_for_layers(deploy, out):
    assert "--method sweep" in deploy(layered(), "--method", "bisection", status=2).stderr
    assert not out.exists()


@pytest.mark.parametrize(
    ("hosts", "message"),
    [
        ({"a": Host("127.0.0.1:64536")}, "port 65536, which is over 65535"),
        ({"b": Host("localhost:8001")}, 'port 8001, which node "b" has too'),
        ({"a": Host("127.0.0.1:9", relay_port=9)}, 'port 9, which node "a" has too'),
        ({"a": Host("127.0.0.1:9", relay_port=8000)}, 'which the relay of "s" has too'),
    ],
)
def test_a_relay_needs_a_port_of_its_own(deploy, out, hosts, message):
    error = deploy(layered(**hosts), status=2).stderr
    assert message in error and 'give "a" a free relay_port' in error
    assert not out.exists()


def test_only_nodes_of_layered_groups_need_a_relay(deploy, out):
    deploy(layered(b=Host("127.0.0.1:65000"), a=Host("127.0.0.2:8000")))
    (host,) = json.loads((out / "inventory.json").read_text())["mcnode"]["hosts"].values()
    assert {node["folder"] for node in host["mcnode_nodes"] if "layered" in node} == {"s", "a"}
