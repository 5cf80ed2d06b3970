import math
from random import Random

import numpy as np
import pytest

from mcnode import Alpha, Custom, Exp, Log, Log1p, Table
from mcnode.model.utility import stack
from tests.support import random_utility

STEPPED = Table([(0, 4), (1, 3), (1, 2), (3, 1)])


@pytest.mark.parametrize(
    ("utility", "demands"),
    [
        (Log(weight=6), {0: math.inf, 3: 2, 1e-320: math.inf}),
        (Log(weight=6, max_rate=1.5), {0: 1.5, 3: 1.5, 6: 1}),
        (Log1p(weight=6, scale=2), {0: math.inf, 1: 4, 3: 0, 4: 0}),
        (Alpha(weight=8, alpha=3), {0: math.inf, 1: 2}),
        (Alpha(alpha=0.01), {1e-100: math.inf, 1e100: 0}),
        (Exp(weight=6, scale=2), {0: math.inf, 3 / math.e: 2, 3: 0, 4: 0}),
        (STEPPED, {0: 3, 1.5: 2, 2.5: 1, 3.5: 0.5, 4: 0}),
        (Custom(lambda rate: 4 / rate), {0: math.inf, 2: 2}),
    ],
)
def test_demand(utility, demands):
    assert {price: utility.demand(price) for price in demands} == pytest.approx(demands, abs=0)
    assert utility.demand(-0.0) == demands.get(0, math.inf)


def test_a_stack_agrees_with_its_utilities_one_by_one():
    random = Random(0)
    utilities = [random_utility(random) for _ in range(100)] + [Custom(lambda rate: 1 / rate)]
    points = np.array([[random.choice([0, 0.1, 1, 2.5, 40])] for _ in utilities], dtype=float)
    for rows, stacked in stack(utilities):
        pairs = [(utilities[row], points[row]) for row in rows]
        demands = [utility.demand(price.item()) for utility, price in pairs]
        marginals = [utility.marginal(rate).item() for utility, rate in pairs]
        assert stacked.demand(points[rows])[:, 0] == pytest.approx(demands, rel=1e-12)
        assert stacked.marginal(points[rows])[:, 0] == pytest.approx(marginals, rel=1e-12)
