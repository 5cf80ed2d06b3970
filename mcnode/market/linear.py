"""The linear systems of a Newton step: within the trees, and between the links.

Only this file uses scipy, and it loads it late, so that no other command pays for that.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from mcnode.market.routes import Routes, sums
from mcnode.model.floats import Floats

Solver: TypeAlias = Callable[[Floats], Floats]

_ALWAYS_DENSE, _FEW_LINKS = 1200, 500
# Links that the same trees cross make the matrix singular, but for these additions to its diagonal.
_RIDGE, _WIDE_RIDGE = 1e-13, 1e-10


class Springs:
    """To first order a tree is a system of springs, with rates as lengths and prices as forces.

    A leaf's rate falls by its `give` for each unit that it is charged. A run falls behind its
    parent by its `looseness` for each unit by which its share falls. Only sums of positive numbers
    occur in combining them, so stiff and soft springs may be any number of decades apart.
    """

    def __init__(self, routes: Routes, give: Floats, looseness: Floats) -> None:
        self._levels, self.give = routes.levels, give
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


class Gram:
    """Finds the changes in link prices that take given amounts off the loads.

    The matrix is G'G plus a diagonal. G has a row for each run, with an entry for each link at or
    below it: the part of that link's price that reaches the run, times the root of its give.
    """

    def __init__(self, routes: Routes) -> None:
        rows, columns = [routes.user], [routes.link]
        self._climbs = []
        while (going := np.flatnonzero(rows[-1] >= routes.roots)).size:
            self._climbs.append((going, rows[-1][going]))
            columns.append(columns[-1][going])
            rows.append(routes.parent[rows[-1][going]])
        row = np.concatenate(rows)
        self._uses, self._order = len(routes.user), np.argsort(row, kind="stable")
        self._row, self._column = row[self._order], np.concatenate(columns)[self._order]
        counts = np.unique(row, return_counts=True)[1]
        self._starts, self._shape = np.append(0, np.cumsum(counts)), (len(counts), len(routes.sold))
        self._dense = min(self._shape) <= _ALWAYS_DENSE

    def factor(self, springs: Springs, own: Floats) -> Solver:
        """`own` is the diagonal: how much each link's slack gives."""
        from scipy.sparse import csr_array

        parts = [np.ones(self._uses)]
        for going, runs in self._climbs:
            parts.append(parts[-1][going] * springs.passed[runs])
        entry = np.concatenate(parts)[self._order] * np.sqrt(springs.alone)[self._row]
        # With a unit diagonal, prices that are decades apart all keep their digits.
        scale = 1 / np.sqrt(own + sums(self._column, entry * entry, len(own)))
        g = csr_array((entry * scale[self._column], self._column, self._starts), self._shape)
        own = own * scale * scale
        runs_count, links = self._shape
        if not self._dense:
            solve = self._sparse(g, own)
        elif links > max(1.3 * runs_count, _FEW_LINKS):
            solve = _among_runs(g, own)
        else:
            solve = _cholesky(g.T @ g, own + _RIDGE)
        return lambda right: scale * solve(scale * right)

    def _sparse(self, g: Any, own: Floats) -> Solver:
        """Keep runs and links both as unknowns, so that a large tree makes no dense block."""
        from scipy.sparse import block_array, diags_array, eye_array
        from scipy.sparse.linalg import splu

        runs, links = self._shape
        own = own + _WIDE_RIDGE
        whole = block_array([[diags_array(own), g.T], [g, -eye_array(runs)]], format="csc")
        factors = splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        self._dense = factors.nnz > min(runs, links) ** 2 / 8
        return _refined(g, own, lambda right: factors.solve(np.pad(right, (0, runs)))[:links])


def _cholesky(matrix: Any, diagonal: Floats) -> Solver:
    from scipy.linalg.lapack import dpotrf, dpotrs

    dense = matrix.toarray(order="F")
    dense.flat[:: len(diagonal) + 1] += diagonal
    factors, _ = dpotrf(dense, lower=True, overwrite_a=True, clean=False)
    return lambda right: dpotrs(factors, right, lower=True)[0]


def _among_runs(g: Any, own: Floats) -> Solver:
    """By Woodbury's identity, for when there are fewer runs than links."""
    own = own + _WIDE_RIDGE
    eased = g.copy()
    eased.data /= own[g.indices]
    solve, back = _cholesky(eased @ g.T, np.ones(g.shape[0])), eased.T
    return _refined(g, own, lambda right: right / own - back @ solve(eased @ right))


def _refined(g: Any, own: Floats, solve: Solver) -> Solver:
    """Dividing by a tiny diagonal loses digits, which a second pass wins back."""

    def twice(right: Floats) -> Floats:
        rough = solve(right)
        return rough + solve(right - own * rough - g.T @ (g @ rough))

    return twice
