import pytest

from mcnode.topology.speeds import speed_in


@pytest.mark.parametrize(
    ("label", "speed"),
    [
        ("< 10 Gbps", 10e9),
        ("2,5 Gbit/s", 2.5e9),
        ("155 Mbps to 1 Gbps", 1e9),
        ("3 x 10GE", 30e9),
        ("OC192/STM64", 9953.28e6),
        ("STM-1", 155.52e6),
        ("STM-16x2", 4976.64e6),
        ("10G x 4", 40e9),
        ("4800 bit/s", 4800),
        ("100M", 100e6),
        ("DS-3", 44.736e6),
        ("Dark fibre", None),
        ("Planned for 2012", None),
        ("10 GB/s", None),
    ],
)
def test_a_label_gives_the_highest_speed_that_it_names(label, speed):
    assert speed_in(label) == speed
