"""`decode` and `analyze` on the files of several hosts, or of a rotation."""

import json
import resource

import pytest

from mcnode.wire.packets import Reset
from tests.capture.traffic import altered, analyzed, around, decoded, example, find, written
from tests.support import invoke, mcnode, rates

RESULT, TRAFFIC = example("two-level")


def hosts(folder, traffic, skew=0.0):
    late = [seen._replace(time=seen.time + skew) for seen in around(traffic, "n3")]
    return written(folder / "n5.pcapng", around(traffic, "n5")), written(folder / "n3.gz", late)


def test_decode_merges_by_time_and_names_each_packets_file_and_frame(tmp_path):
    paths = hosts(tmp_path, TRAFFIC)
    merged = decoded(*paths)
    assert [p["time"] for p in merged] == sorted(p["time"] for p in merged)
    for path in paths:
        own = [(p["frame"], p["sequence"], p["sender_id"]) for p in decoded(path)]
        found = [p for p in merged if p["file"] == str(path)]
        assert [(p["frame"], p["sequence"], p["sender_id"]) for p in found] == own
    lines = invoke("decode", *paths).stdout.splitlines()
    assert [line.split()[:2] for line in lines] == [[p["file"], str(p["frame"])] for p in merged]
    assert "file" not in decoded(paths[0])[0]


@pytest.mark.parametrize("skew", [0, 0.003, -0.0005, 3600])
def test_two_hosts_views_make_the_whole_whatever_their_clocks(tmp_path, skew):
    later = [seen._replace(time=seen.time + 1) for seen in TRAFFIC]
    analysis = analyzed(*hosts(tmp_path, later, skew))
    assert analysis["view"] == "whole" and rates(analysis) == rates(RESULT)
    assert analysis["stats"]["duplicates"] == len(around(around(TRAFFIC, "n3"), "n5"))


def test_a_rotation_in_any_order_has_more_files_than_can_be_open(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24))

    traffic = [seen._replace(time=number) for number, seen in enumerate(TRAFFIC)]
    paths = [written(tmp_path / str(seen.time), [seen]) for seen in reversed(traffic)]
    assert len(paths) > 24
    done = mcnode("analyze", "--json", *paths, written(tmp_path / "idle", []), preexec_fn=limit)
    assert json.loads(done.stdout) == analyzed(written(tmp_path / "whole", traffic))
    crowd = mcnode("analyze", *[tmp_path / "whole"] * 30, preexec_fn=limit, status=2)
    assert "ulimit -n" in crowd.stderr


def test_a_violation_names_its_files_and_frames(tmp_path):
    index = find(TRAFFIC, lambda _, body: isinstance(body, Reset))[0]
    again = altered(
        TRAFFIC,
        index,
        lambda h, b: (h._replace(sequence=999), Reset(b.question._replace(price=77), 1, 1, 1.0)),
    )[index]
    paths = written(tmp_path / "a", TRAFFIC), written(tmp_path / "b<i>", [again._replace(time=9)])
    (violation,) = analyzed(*paths, status=1)["violations"]
    assert violation["frames"] == [1, index + 1]
    assert violation["files"] == [str(paths[1]), str(paths[0])]
    text = invoke("analyze", *paths, "--report", tmp_path / "r.html", status=1).stdout
    assert f"frame 1 of {paths[1]} (with {index + 1} of {paths[0]})" in text
    page = (tmp_path / "r.html").read_text()
    assert ">2:1<" in page and "b&lt;i&gt;" in page and "b<i>" not in page


def test_errors_and_warnings_name_the_file_at_fault(tmp_path):
    good = written(tmp_path / "good", TRAFFIC)
    (tmp_path / "torn").write_bytes(good.read_bytes()[:-9])
    (tmp_path / "text").write_text("links = []")
    assert "torn: the file is cut off" in invoke("decode", good, tmp_path / "torn").stderr
    for name in ("text", "absent"):
        done = invoke("decode", good, tmp_path / name, status=2)
        assert f"{name}: " in done.stderr and not done.stdout
    assert "only once" in invoke("decode", "-", "-", status=2).stderr
    spared = invoke("analyze", tmp_path / "torn", good, "--report", good, status=2)
    assert "would replace" in spared.stderr
