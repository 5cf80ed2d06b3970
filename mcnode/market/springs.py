"""The linear system of a Newton step within the trees."""

import numpy as np

from mcnode.market.routes import Routes
from mcnode.model.floats import Floats


class Springs:
    """To first order a tree is a system of springs, with rates as lengths and prices as forces.

    A leaf's rate falls by its `give` for each unit that it is charged. A run falls behind its
    parent by its `looseness` for each unit by which its share falls. Only sums of positive numbers
    occur in combining them, so stiff and soft springs may be any number of decades apart.
    """

    def __init__(self, routes: Routes, give: Floats, looseness: Floats) -> None:
        self._levels, self.give, self.looseness = routes.levels, give, looseness
        self._stiffness = np.zeros(routes.count)
        for level in reversed(routes.levels):
            self._stiffness[level.runs] = stiffness = 1 / (give[level.runs] + looseness[level.runs])
            give[level.above] = 1 / level.total(stiffness)
        self.passed = give * self._stiffness
        """The part of a rise in a run's price that its parent comes to bear."""
        self.alone = self.passed * looseness
        """A run's give while its parent's rate is held still."""
        self.alone[: routes.roots] = give[: routes.roots]

    def settle(self, free: Floats, lag: Floats) -> tuple[Floats, Floats]:
        """The changes in rates and shares, from those in rates and slacks at unchanged shares."""
        rate, share = free.copy(), np.zeros(len(free))
        for level in reversed(self._levels):
            share[level.runs] = pull = rate[level.runs] + lag[level.runs]
            total = level.total(pull * self._stiffness[level.runs])
            rate[level.above] += self.give[level.above] * total
        for level in self._levels:
            change = share[level.runs]
            change -= rate[level.above][level.parent]
            change *= self._stiffness[level.runs]
            rate[level.runs] -= self.give[level.runs] * change
        return rate, share

    def whole_give(self) -> Floats:
        """How far each run's rate falls for each unit on its price, once its tree has settled."""
        whole = self.alone.copy()
        for level in self._levels:
            passed = self.passed[level.runs]
            whole[level.runs] += passed * (passed * whole[level.above][level.parent])
        return whole
