from random import Random

from mcnode.analysis.sessions import Numbering


def test_numbers_in_any_order_are_new_once_and_gaps_are_counted():
    random, numbering, seen = Random(1), Numbering(), set()
    for _ in range(600):
        number = random.randint(100, 500)
        assert numbering.add(number) == (number not in seen)
        seen.add(number)
        assert numbering.missed == max(seen) - min(seen) + 1 - len(seen)
        first = random.randint(100, 500)
        assert numbering.whole(first, first + 2) == ({first, first + 1, first + 2} <= seen)


def test_a_vast_gap_is_counted_and_its_latest_numbers_can_still_come():
    numbering = Numbering()
    assert all(map(numbering.add, (1, 2**63, 2**63 - 1)))
    assert numbering.missed == 2**63 - 3


def test_gaps_too_old_to_keep_are_never_taken_for_seen():
    numbering = Numbering()
    for number in (1, 2, *range(4, 9000, 2), 8999):
        numbering.add(number)
    assert numbering.whole(1, 2) and numbering.whole(8998, 8999) and not numbering.whole(2, 4)
