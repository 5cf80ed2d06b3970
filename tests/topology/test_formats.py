import sys

import pytest

from mcnode import InputError, McnodeError
from mcnode.topology import network

# As in the Topology Zoo: labels that repeat, parallel links with no flag, and a node on no link.
GML = """graph [
  label "A [small] net # 1"
  node [ id 0 label "Zürich" ]
  node [ id 1 label "Hub" ]
  node [ id 2 label "Hub" ]
  node [ id 3 label "Alone" ]
  edge [ source 0 target 1 LinkSpeedRaw 1e+10 ]
  edge [ source 0 target 1 LinkSpeed "2.5" LinkSpeedUnits "G" ]
  edge [ source 1 target 2 LinkLabel "OC-3 or T1" ]
]
"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="n" for="node" attr.name="label" attr.type="string"/>
<key id="r" for="edge" attr.name="LinkSpeedRaw" attr.type="double"/>
<key id="l" for="edge" attr.name="LinkLabel" attr.type="string"/>
<graph edgedefault="undirected">
<node id="0"><data key="n">Zürich</data></node>
<node id="1"><data key="n">Hub</data></node>
<node id="2"><data key="n">Hub</data></node>
<node id="3"><data key="n">Alone</data></node>
<edge id="e" source="0" target="1"><data key="r">1e10</data></edge>
<edge id="e" source="0" target="1"><data key="r">2500000000.0</data></edge>
<edge source="1" target="2"><data key="l">OC-3 or T1</data></edge>
</graph></graphml>
"""
ONE_WAY = {("Zürich", "Hub #1"): 12.5e9, ("Hub #1", "Hub #2"): 155.52e6}
BOTH_WAYS = ONE_WAY | {ends[::-1]: capacity for ends, capacity in ONE_WAY.items()}
FILES = {"net.gml": GML, "net.graphml": GRAPHML}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", FILES)
def test_repeated_labels_and_parallel_links_are_read(capacities, name, encoding):
    data = FILES[name].replace("\n", "\r\n").encode(encoding)
    assert capacities(data, name) == BOTH_WAYS
    assert capacities(data, "no-extension") == BOTH_WAYS


@pytest.mark.parametrize("name", FILES)
def test_each_repair_is_said(imported, name):
    notes = imported(FILES[name], name)[1]
    assert "2 nodes whose label is not unique" in notes
    assert "Merged the parallel links between 1 pair" in notes
    assert 'Left out 1 node on no link: "Alone"' in notes


def test_a_declared_code_page_and_an_entity_are_decoded(capacities):
    latin = GRAPHML.replace("utf-8", "ISO-8859-1").encode("latin-1")
    assert capacities(latin, "net.graphml") == BOTH_WAYS
    assert capacities(GML.replace("ü", "&#252;"), "net.gml") == BOTH_WAYS


def test_a_directed_graph_stays_directed(capacities):
    assert capacities(GML.replace("graph [", "graph [ directed 1"), "net.gml") == ONE_WAY
    assert capacities(GRAPHML.replace("undirected", "directed"), "net.graphml") == ONE_WAY


def test_an_edge_that_is_merely_called_e1_gets_no_speed(imported):
    notes = imported(GML.replace('LinkLabel "OC-3 or T1"', 'label "E1"'), "net.gml")[1]
    assert "Links without a capacity" in notes


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("net.gml", "target 2", "target 9", "undefined target 9"),
        ("net.gml", '"Alone"', '"Alone', "a quote is not closed"),
        ("net.gml", "]\n]", "]", "not valid GML"),
        ("net.gml", "1e+10", "-1", 'the link from "Zürich" to "Hub #1": LinkSpeedRaw is negative'),
        ("net.gml", "id 3", "a [ " * 1000, "line 6: it is nested over 32"),
        ("net.gml", "id 3", "id " + "9" * 5000, "line 6: a number is far too long"),
        ("net.graphml", 'target="2"', 'target="9"', 'line 13: an edge ends at "9"'),
        ("net.graphml", 'id="3"', 'id="2"', 'line 10: two nodes have the id "2"'),
        ("net.graphml", 'source="1" ', "", "line 13: <edge> has no source"),
        ("net.graphml", "</graphml>", "", "not valid XML"),
        ("net.graphml", "1e10", "fast", 'LinkSpeedRaw is "fast"'),
        ("net.graphml", "Alone", "<a>" * 1000, "line 10: it is nested over 32"),
        ("net.graphml", "?>", '?><!DOCTYPE graphml [<!ENTITY a "b">]>', "remove the DOCTYPE"),
    ],
    ids=lambda text: text[:20],
)
def test_a_broken_file_is_refused_with_its_cause(imported, name, old, new, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        imported(FILES[name].replace(old, new), name)


@pytest.mark.parametrize("name", [*FILES, "net.csv"])
def test_too_many_nodes_are_refused(imported, monkeypatch, name):
    monkeypatch.setattr(network, "MAX_TOPOLOGY_NODES", 3)
    with pytest.raises(InputError, match="over the limit of 3 nodes"):
        imported(FILES.get(name, "a,b\nc,d"), name)


@pytest.mark.parametrize("name", FILES)
def test_too_many_links_are_refused(imported, monkeypatch, name):
    monkeypatch.setattr(network, "MAX_TOPOLOGY_LINKS", 2)
    with pytest.raises(InputError, match="over the limit of 2 links"):
        imported(FILES[name], name)


def test_without_the_extra_csv_works_and_gml_says_what_to_install(capacities, monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    assert capacities("a,b,1")["a", "b"] == 1
    with pytest.raises(McnodeError, match=r"needs networkx.*\[topology\]"):
        capacities(GML, "net.gml")
