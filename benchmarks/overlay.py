"""A simulated overlay that stays up, so that its prices can be changed."""

from dataclasses import replace
from random import Random

from mcnode import Faults, Scenario
from mcnode.model.config import NodeConfig, Timers, node_configs
from mcnode.model.messages import Method
from mcnode.model.trace import Tap
from mcnode.testbed.simulator import Simulator


def configs_of(scenario: Scenario, method: Method = Method.SWEEP) -> dict[str, NodeConfig]:
    """With a hold time so long that no keep-alive falls within a measurement."""
    keys, timers = (bytes(32),), Timers(hold=1e6, min_repeat=5, first_repeat=5)
    return node_configs(scenario, lambda *_: keys, method=method, tolerance=1e-6, timers=timers)


class LiveOverlay:
    def __init__(self, scenario: Scenario, tap: Tap | None = None) -> None:
        self._overlay = Simulator(configs_of(scenario), Faults(), Random(0), tap)
        self._settle()

    def split(self) -> int:
        """Split for the first time, and return how many datagrams that took."""
        before = self._overlay.tally().datagrams
        self._overlay.release()
        return self._settle() - before

    def set_price(self, parent: str, child: str, price: float) -> int:
        """Returns how many datagrams it took to reach the new optimum."""
        before, node = self._overlay.tally().datagrams, self._overlay.nodes[parent]
        prices = {**node.config.prices, child: price}
        node.reconfigure(replace(node.config, prices=prices), self._overlay.now)
        self._overlay.flush(parent)
        total = self._settle()
        assert self._overlay.sources_settled()
        return total - before

    def _settle(self) -> int:
        end = self._overlay.now + 1
        while self._overlay.now < end:
            self._overlay.run(end)
        return self._overlay.tally().datagrams
