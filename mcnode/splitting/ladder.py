"""Ladders: the rates at which a window of rates is sampled. They are the same on every host."""

import math
from functools import lru_cache

import numpy as np

from mcnode.model.floats import Floats, to_bits
from mcnode.model.messages import CELLS, EVERYTHING, RUNGS, Window

_STEPS = np.arange(RUNGS, dtype=np.int64)
# Powers of two from 2^-55 to 2^70. Rates outside them are found too, with two more sweeps.
_FIRST = np.array([0.0, *(2.0**exponent for exponent in range(-55, 71)), math.inf])


@lru_cache(maxsize=256)
def rungs(window: Window) -> Floats:
    """The window's ends and 126 rates between them, evenly spaced in their bit patterns."""
    if window == EVERYTHING:
        rates = _FIRST
    else:
        low, high = map(to_bits, window)
        whole, rest = divmod(high - low, CELLS)
        rates = (low + whole * _STEPS + rest * _STEPS // CELLS).view(np.float64)
    rates.flags.writeable = False
    return rates


def cell_window(window: Window, cell: int) -> Window:
    rates = rungs(window)
    return rates.item(cell), rates.item(cell + 1)


def rungs_above(bids: Floats, price: float) -> int:
    """How many rungs are worth more than the price. Demand lies just past the last of them."""
    return int(np.count_nonzero(bids > price))


def demand_bounds(window: Window, bids: Floats, price: float) -> Window:
    """The cell where demand at `price` lies, or the side of the window on which it lies."""
    above, rates = rungs_above(bids, price), rungs(window)
    return (
        rates.item(above - 1) if above else 0.0,
        rates.item(above) if above < RUNGS else math.inf,
    )
