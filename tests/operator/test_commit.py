from random import Random

from mcnode import (
    Faults,
    load,
)
from mcnode.model.config import Timers, node_configs
from mcnode.model.messages import Method
from mcnode.operator.machine import Call, Operator
from mcnode.testbed.simulator import Simulator


def test_an_auctioneer_that_dies_after_one_commit_leaves_every_node_on_the_new_prices():
    scenario, random = load("example:two-users"), Random(0)
    configs = node_configs(
        scenario, lambda *_: (bytes(32),), method=Method.SWEEP, tolerance=1e-6, timers=Timers()
    )
    operator = Operator({name: c.operator_keys for name, c in configs.items()}, Timers(), random)
    overlay = Simulator(configs, Faults(), random, operator=operator)
    prices = {"s": {"j": 7.0}, "j": {"a": 8.0, "b": 9.0}}

    def procedure():
        trial = {"do": "trial", "auction": 5, "tolerance": 1e-6, "lease": 30}
        yield Call({node: trial | {"prices": own} for node, own in prices.items()}, 5)
        yield Call({"s": {"do": "commit", "auction": 5, "prices": prices["s"]}}, 5)

    overlay.release()
    operator.begin(procedure(), overlay.now)
    while overlay.now < 100:
        overlay.run(100)
    assert {node: overlay.nodes[node].status()["prices"] for node in prices} == prices
