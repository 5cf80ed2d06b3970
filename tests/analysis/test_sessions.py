from random import Random

from mcnode.analysis.sessions import Numbering


def test_numbers_in_any_order_are_new_once_and_gaps_are_counted():
    random, numbering, seen = Random(1), Numbering(), set()
    for _ in range(600):
        number = random.randint(100, 500)
        assert numbering.add(number) == (number not in seen)
        seen.add(number)
        assert numbering.missed == max(seen) - min(seen) + 1 - len(seen)


def test_a_vast_gap_is_counted_and_its_latest_numbers_can_still_come():
    numbering = Numbering()
    assert all(map(numbering.add, (1, 2**63, 2**63 - 1)))
    assert numbering.missed == 2**63 - 3
