import json
import stat
import tomllib
from dataclasses import replace

import pytest

from mcnode import Group, Host, Link, Log, Scenario, load, save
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
