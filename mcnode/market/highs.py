"""HiGHS, for the integer programs that layers give rise to."""

import contextlib
import ctypes
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcnode.model.floats import Floats, Indices


class Optimum(NamedTuple):
    x: Floats | None
    """The best that was found, if anything was."""
    bound: float
    proven: bool


class Program:
    """Maximise the worth of variables from 0 to 1, under rows that each have an upper limit."""

    def __init__(self) -> None:
        self._worth: list[Floats] = []
        self._whole: list[bool] = []
        self._limits: list[float] = []
        self._entries: list[tuple[np.ndarray, ...]] = []

    def variables(self, worth: Floats, *, whole: bool) -> Indices:
        self._worth.append(worth.ravel())
        self._whole += [whole] * worth.size
        return np.arange(len(self._whole) - worth.size, len(self._whole)).reshape(worth.shape)

    def rows(self, limits: Floats) -> Indices:
        self._limits += limits.tolist()
        return np.arange(len(self._limits) - len(limits), len(self._limits))

    def add(self, rows: ArrayLike, variables: ArrayLike, factors: ArrayLike) -> None:
        self._entries.append(tuple(map(np.ravel, np.broadcast_arrays(rows, variables, factors))))

    def maximise(self, *, gap: float, seconds: float, nodes: int | None = None) -> Optimum:
        from scipy.optimize import milp  # It takes half a second to load.
        from scipy.sparse import coo_array

        worth = np.concatenate(self._worth)
        if not worth.any():
            return Optimum(np.zeros(len(worth)), 0.0, True)
        # HiGHS's tolerances are absolute, and values come in any unit.
        unit = float(np.abs(worth).max()) / 1e4
        rows, columns, factors = map(np.concatenate, zip(*self._entries, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)
        matrix = coo_array((factors, places), shape=(len(self._limits), len(worth)))
        with _hushed():
            found = milp(
                -worth / unit,
                integrality=self._whole,
                bounds=(0, 1),
                constraints=(matrix, -np.inf, self._limits),
                options={"mip_rel_gap": gap, "time_limit": seconds, "node_limit": nodes},
            )
        bound = np.inf if found.mip_dual_bound is None else -found.mip_dual_bound * unit
        return Optimum(found.x, bound, found.status == 0)


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """Some releases of HiGHS print a line of debugging, which would land in a JSON result."""
    with contextlib.ExitStack() as undo:
        with contextlib.suppress(OSError), Path(os.devnull).open("wb") as nowhere:
            output = os.dup(1)
            undo.callback(os.close, output)
            undo.callback(os.dup2, output, 1)
            undo.callback(ctypes.CDLL(None).fflush, None)
            os.dup2(nowhere.fileno(), 1)
        yield
