"""What a receiver tells an auctioneer besides its rate."""

import math

from mcnode.model.utility import Utility

NUDGE = 1e-7


def sensitivity(utility: Utility, price: float) -> float:
    """How fast demand falls as the price rises."""
    step = price * NUDGE
    if step == 0:
        return 0.0
    slope = (utility.demand(price - step) - utility.demand(price + step)) / (2 * step)
    return slope if 0 < slope < math.inf else 0.0
