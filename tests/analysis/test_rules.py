"""A capture with one packet altered names that packet's frame."""

import pytest

from mcnode.analysis.audit import MOST_VIOLATIONS
from mcnode.model.messages import Step
from mcnode.wire.packets import DemandInterval, Reset, name_id
from tests.capture.traffic import (
    altered,
    analysis_of,
    analyzed,
    around,
    broken,
    dearer,
    example,
    find,
    scaled,
    sent,
    written,
)
from tests.support import invoke


def answers(traffic, sender=None):
    def wanted(header, body):
        return isinstance(body, DemandInterval) and (not sender or header.sender == name_id(sender))

    return find(traffic, wanted)


def shares_to(traffic, node):
    def wanted(header, body):
        share = isinstance(body, Reset) and body.question.step is Step.SHARE
        return share and header.recipient == name_id(node)

    return find(traffic, wanted)


@pytest.mark.parametrize("ends", [(1.001, 1.001), (0.999, 0.999), (0.999, 1.001)])
@pytest.mark.parametrize(("name", "method"), [("nine-nodes", "sweep"), ("two-users", "bisection")])
def test_whichever_final_interval_is_altered_its_frame_is_named(name, method, ends):
    _, traffic = example(name, method)
    finals = find(traffic, lambda _, body: isinstance(body, DemandInterval) and body.answer.final)
    assert len(finals) > 5
    for index in finals:
        assert broken(altered(traffic, index, scaled(*ends)), index), index


def test_a_streamed_interval_that_widens_names_the_one_before():
    _, traffic = example("two-level", "bisection")
    *_, before, index, _ = answers(traffic, "n5")
    (violation,) = analysis_of(altered(traffic, index, scaled(0.5, 1))).violations
    assert (violation.rule, violation.frames) == ("nested", (index + 1, before + 1))


def test_an_answer_to_a_reset_that_was_never_sent():
    _, traffic = example("two-level")
    index = answers(traffic, "n1")[1]
    forged = altered(traffic, index, lambda header, body: (header._replace(number=99), body))
    assert broken(forged, index) == {"reset"}


def test_a_repeat_may_not_change_the_question():
    _, traffic = example("two-level")
    (index,) = shares_to(traffic, "n1")
    again = altered(traffic, index, lambda h, b: dearer(h._replace(sequence=h.sequence + 1), b))
    assert broken([*traffic, again[index]], len(traffic)) == {"reset"}


@pytest.mark.parametrize("view", [("n3",), ("n3", "n5")])
def test_shares_that_do_not_add_up_are_found_even_from_the_junctions_host_alone(view):
    traffic = around(example("two-level")[1], *view)
    (index,) = shares_to(traffic, "n2")
    assert broken(altered(traffic, index, dearer), index) == {"shares"}


def test_shares_that_fall_short_under_bisection():
    _, traffic = example("two-users", "bisection")
    index = find(traffic, lambda _, body: isinstance(body, Reset))[0]
    assert broken(altered(traffic, index, dearer), index) == {"shares"}


def test_the_command_names_the_frame_and_exits_1(tmp_path):
    _, traffic = example("two-level")
    index = answers(traffic, "n1")[0]
    path = written(tmp_path / "a", altered(traffic, index, scaled(2, 2)))
    (violation,) = analyzed(path, status=1)["violations"]
    assert violation["frames"][0] == index + 1
    assert (violation["rule"], violation["sender"], violation["group"]) == ("bids", "n1", "video")
    assert f"frame {index + 1} (with " in invoke("analyze", path, status=1).stdout


def test_a_flood_of_violations_is_counted_but_not_kept():
    analysis = analysis_of([sent(b"MCND\1\1")] * (MOST_VIOLATIONS + 5))
    assert len(analysis.violations) == MOST_VIOLATIONS == analysis.violation_count - 5
    assert {each.rule for each in analysis.violations} == {"malformed"}
