import json
from dataclasses import replace

import pytest

from mcnode import Group, Link, Log, Scenario, generate, load, simulate, solve
from mcnode.report import json_text
from mcnode.solver import reference

NAMES = [f'"é\\%{n}\n' for n in range(120)]
ODD = Scenario(
    [Link("s", n, price=1) for n in NAMES], {"%": Group("s", dict.fromkeys(NAMES, Log()))}
)


@pytest.mark.parametrize(
    "make",
    [
        lambda: reference.solve(generate("random", 150, capacities=True, utilities="mixed"), 1e-6),
        lambda: solve(generate("random", 150, layers=[1, 2], changes=2, absent=0.1)),
        lambda: solve(ODD),
        lambda: solve(load("example:video"), market=True, compare=True),
        lambda: simulate(generate("star", 120, capacities=True), until="signs"),
        lambda: replace(solve(ODD), groups={}, links=[]),
    ],
)
def test_the_pieces_are_the_text_of_to_json(make, monkeypatch):
    monkeypatch.setattr(json_text, "_BATCH", 50)
    result = make()
    assert "".join(json_text.pieces(result, {})) == result.to_json()
    assert json.loads("".join(json_text.pieces(result, {"more": [1]})))["more"] == [1]
