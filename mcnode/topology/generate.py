"""Seeded trees of any size. A shape is a rule for dividing receivers among a junction's links."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise

from mcnode.files.document import as_choice
from mcnode.model.errors import InputError
from mcnode.model.limits import MAX_NODES, check_kind, check_port
from mcnode.model.scenario import Group, Host, Link, Scenario
from mcnode.topology.audience import add_audience, add_layers
from mcnode.topology.demand import UTILITIES
from mcnode.topology.dice import Dice, check_whole, rounded

MAX_RECEIVERS = MAX_NODES // 2
_LAST_PORT = 65535


def _balanced(receivers: int, fan_out: int, dice: Dice) -> list[int]:
    each, extra = divmod(receivers, fan_out)
    return [each + (branch < extra) for branch in range(min(fan_out, receivers))]


def _random(receivers: int, fan_out: int, dice: Dice) -> list[int]:
    cuts = dice.sample(range(1, receivers), 1 + dice.below(min(fan_out, receivers) - 1))
    return [end - start for start, end in pairwise([0, *sorted(cuts), receivers])]


def _star(receivers: int, fan_out: int, dice: Dice) -> list[int]:
    return [1] * receivers


def _comb(receivers: int, fan_out: int, dice: Dice) -> list[int]:
    teeth = min(fan_out, receivers) - 1
    return [1] * teeth + [receivers - teeth]


SHAPES: dict[str, Callable[[int, int, Dice], list[int]]] = {
    "balanced": _balanced,
    "random": _random,
    "star": _star,
    "comb": _comb,
}


def generate(
    shape: str = "balanced",
    receivers: int = 8,
    *,
    seed: int = 0,
    fan_out: int = 2,
    utilities: str = "smooth",
    capacities: bool = False,
    base_port: int | None = None,
    unit: str | None = None,
    layers: Iterable[float | str] = (),
    changes: float = 0.0,
    duration: float | None = None,
    absent: float = 0.0,
) -> Scenario:
    """A seeded tree, as `mcnode generate` makes it.

    It has one group, `g`. Its source `n0` has one link, and its receivers are the leaves.
    """
    divide = SHAPES[as_choice("shape", shape, SHAPES)]
    new_utility = UTILITIES[as_choice("utilities", utilities, UTILITIES)]
    receivers = check_whole("receivers", receivers, 1, MAX_RECEIVERS)
    fan_out, seed = check_whole("the fan-out", fan_out, 2), check_whole("seed", seed)
    check_kind("capacities", capacities, bool, "True or False")
    forks, prices, speeds, tastes = (
        Dice(seed, purpose) for purpose in ("shape", "price", "capacity", "utility")
    )
    links, members = [], {}
    queue = [("n0", receivers)]
    for number, (parent, below) in enumerate(queue, 1):
        node = f"n{number}"
        branches = divide(below, fan_out, forks) if below > 1 else []
        price = _price(prices, below - max(branches, default=0), below / receivers)
        capacity = _capacity(speeds, below) if capacities else math.inf
        links.append(Link(parent, node, price=price, capacity=capacity))
        queue += [(node, count) for count in branches]
        if not branches:
            members[node] = new_utility(tastes)
    hosts = {} if base_port is None else _loopback(len(links) + 1, base_port)
    scenario = Scenario(links, {"g": Group("n0", members)}, hosts=hosts, unit=unit)
    scenario = add_layers(scenario, layers, seed=seed)
    return add_audience(scenario, changes=changes, duration=duration, absent=absent, seed=seed)


def _price(dice: Dice, joining: int, fraction: float) -> float:
    """A price that no receiver can bear alone, so that they share the link.

    It grows with the receivers `joining` from outside the largest branch: counting all those below
    would price a deep comb out. A few links are dear, more so where a small `fraction` of the
    receivers is left, and these cut the tree into splitting trees of all sizes.
    """
    dear = dice.between(4, 16) if dice.fraction() < 0.15 else 1
    return rounded(joining * dice.between(0.1, 0.6) * dear * (1 - math.log2(fraction) / 4))


def _capacity(dice: Dice, below: int) -> float:
    """Trunks are wider on average, yet a bottleneck can turn up at any level."""
    return rounded(dice.between(1, 8) * (1 + below.bit_length()) / 2)


def _loopback(nodes: int, base_port: int) -> dict[str, Host]:
    if check_port("base_port", base_port) > _LAST_PORT + 1 - nodes:
        raise InputError(
            f"{nodes:,} nodes do not fit the ports from {base_port} to {_LAST_PORT}; "
            "give a lower base port, or fewer receivers"
        )
    return {f"n{number}": Host(f"127.0.0.1:{base_port + number}") for number in range(nodes)}
