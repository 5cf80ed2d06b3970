"""The central solver holds its result as columns, which nobody should be able to tell."""

from dataclasses import asdict

import pytest

from mcnode import LinkResult, ReceiverResult, load, solve
from mcnode.model.result import link_results
from mcnode.solver import reference
from tests.support import random_scenario


@pytest.mark.parametrize("market", [False, True])
@pytest.mark.parametrize("source", [*range(6), "example:video", "example:layers"])
def test_links_summed_as_columns_are_those_summed_one_by_one(source, market):
    scenario = load(source) if isinstance(source, str) else random_scenario(source, capacities=True)
    result = reference.solve(scenario, 1e-6, market=market)
    assert result.links == link_results(scenario.links, result.groups, 1e-6, market=market)


def test_a_program_gets_real_lists_dicts_and_floats():
    result = solve(load("example:two-users"))
    group = result.groups["video"]
    assert [*map(type, (result.links, group.receivers, group.tree))] == [list, dict, dict]
    link, receiver = result.links[0], group.receivers["a"]
    assert (type(link), type(receiver)) == (LinkResult, ReceiverResult)
    assert {*map(type, (link.load, receiver.rate, *receiver.interval))} == {float}
    assert type(receiver.interval) is tuple and receiver.layers is None
    assert asdict(result)["groups"]["video"]["receivers"]["a"]["price"] == pytest.approx(3)
