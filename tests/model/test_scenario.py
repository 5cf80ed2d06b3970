import pytest

from mcnode import Group, InputError, Link, Log, Scenario, Table
from mcnode.model.scenario import check_bounded

DIAMOND = [Link(*ends, price=1) for ends in ("sa", "sb", "bc", "ac", "cd", "cs", "sx")]


def scenario(links=DIAMOND, source="s", receivers="d", utility=None, tree=None):
    members = dict.fromkeys(receivers, utility or Log())
    return Scenario(links, {"g": Group(source, members, tree=tree)})


def test_routes_are_breadth_first_and_lead_only_to_receivers():
    assert scenario().trees["g"] == {"a": "s", "c": "a", "d": "c"}


def test_ties_between_routes_go_by_the_order_of_links():
    assert scenario(DIAMOND[::-1]).trees["g"] == {"b": "s", "c": "b", "d": "c"}


def test_a_given_tree_overrules_the_routes_and_is_pruned():
    given = scenario(tree={"d": "c", "c": "b", "b": "s", "x": "s"})
    assert list(given.trees["g"].items()) == [("b", "s"), ("c", "b"), ("d", "c")]
    assert given.tree_nodes() == set("sbcd")


def test_a_node_can_have_another_role_in_each_group():
    groups = {"out": Group("s", {"c": Log()}), "back": Group("c", {"s": Log(), "a": Log()})}
    assert Scenario(DIAMOND, groups).tree_links() == {("s", "a"), ("a", "c"), ("c", "s")}


def test_a_chain_deeper_than_the_recursion_limit_is_routed():
    tree = {f"n{n + 1}": f"n{n}" for n in range(5000)}
    links = [Link(parent, child) for child, parent in tree.items()]
    assert scenario(links, "n0", ["n5000"], tree=tree).trees["g"] == tree


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"links": [*DIAMOND, Link("s", "a")]}, 'link 8 repeats the link from "s" to "a"'),
        ({"source": "S"}, r'source "S" is on no link.*did you mean "s"'),
        ({"source": "x"}, 'receiver "d" is unreachable.*directed'),
        ({"receivers": ""}, "no receivers"),
        ({"receivers": "s"}, "is also a receiver"),
        ({"utility": "log"}, "needs a utility"),
        ({"tree": {"a": "s"}}, "unreachable.*add entries to tree"),
        ({"tree": {"s": "c"}}, "cycle"),
        ({"tree": {"d": "c", "c": "a", "a": "c"}}, "tree has a cycle"),
        ({"tree": {"d": "s"}}, 'link from "s" to "d" that is not in links'),
    ],
)
def test_an_unsound_scenario_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        scenario(**changes)


@pytest.mark.parametrize(
    ("link", "market", "cure"),
    [(Link("s", "d", capacity=1), False, "--market"), (Link("s", "d", price=1), True, "capacity")],
)
def test_prices_bound_a_split_and_capacities_a_market(link, market, cure):
    check_bounded(scenario([link]), market=not market)
    with pytest.raises(InputError, match=f'receiver "d" is unbounded.*{cure}'):
        check_bounded(scenario([link]), market=market)


def test_only_a_receiver_with_no_limit_of_its_own_is_unbounded_on_a_free_path():
    members = {"a": Log(max_rate=2), "b": Table([(0, 2), (1, 1)]), "c": Log()}
    free = Scenario([Link("s", node) for node in members], {"g": Group("s", members)})
    with pytest.raises(InputError, match='receiver "c" is unbounded'):
        check_bounded(free)
