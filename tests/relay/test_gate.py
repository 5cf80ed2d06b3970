import math

from hypothesis import given
from hypothesis import strategies as st

from mcnode.relay.gate import Gate


def test_a_layer_stops_at_once_and_comes_back_after_an_unbroken_hold_down():
    gate = Gate(5)
    gate.allocate(2, now=0)
    assert (gate.layers, gate.deadline) == (2, math.inf)
    for now, layers in [(1, 1), (2, 2), (6, 1), (6.5, 2), (8, 3)]:
        gate.allocate(layers, now)
        assert gate.layers == 1
    assert gate.deadline == 11.5
    gate.advance(11.5)
    assert (gate.layers, gate.deadline) == (3, math.inf)


def test_a_layer_that_has_never_passed_does_not_wait():
    gate = Gate(5)
    for layers in range(4):
        gate.allocate(layers, now=layers)
        assert gate.layers == layers


@given(st.lists(st.integers(0, 4), max_size=40))
def test_what_passes_follows_from_the_history(allocations):
    gate, passed = Gate(3), [0]
    for now, layers in enumerate(allocations):
        gate.allocate(layers, now)
        steady = min(allocations[max(now - 3, 0) : now + 1])
        assert steady <= gate.layers <= layers
        assert min(gate.layers, max(passed)) <= max(passed[-1], steady)
        passed.append(gate.layers)
