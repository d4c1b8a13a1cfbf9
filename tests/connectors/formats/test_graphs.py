import io

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from connectors.errors import InputError


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_graphml, nx.write_gexf, nx.write_pajek])
@pytest.mark.parametrize("kind", [nx.DiGraph, nx.Graph, nx.MultiDiGraph])
def test_graph_files_agree_with_networkx(read, write, kind):
    graph, file = kind(), io.BytesIO()
    graph.add_weighted_edges_from([("Zoë & Co", "b", 1.5), ("b", "c", 2.0), ("b", "c", 3.0)])
    write(graph, file)
    assert sorted(read(file.getvalue()).rows) == sorted(graph.to_directed().edges(data="weight"))


def test_gml_with_a_repeated_edge_and_repeated_labels_is_read_by_id(read):
    nodes = 'node [ id 1 label "x" ] node [ id 2 label "x" graphics [ w 9 ] ]'
    text = f"graph [ directed 1 {nodes} {'edge [ source 1 target 2 value 4 ] ' * 2}]"
    assert read(text).rows == [("1", "2", 4)] * 2


def test_graphml_defaults_apply_and_entities_are_refused(read):
    text = (
        '<graphml><key id="k" for="edge" attr.name="weight"><default>5</default></key>'
        '<graph edgedefault="undirected"><edge source="a" target="b" directed="true"/></graph>'
        "</graphml>"
    )
    assert read(text).rows == [("a", "b", 5)]
    with pytest.raises(InputError, match="declares entities"):
        read('<!DOCTYPE graphml [<!ENTITY e "x">]>' + text)


def test_gexf_may_mix_directions_and_gives_times(read):
    edges = (
        '<edge source="1" target="2" weight="5" start="2024-03-01"/>'
        '<edge source="2" target="1" type="undirected" start="2024-03-02"/>'
    )
    result = read(
        '<gexf xmlns="http://gexf.net/1.3"><graph mode="dynamic" defaultedgetype="directed">'
        f'<nodes><node id="1" label="a"/><node id="2" label="b"/></nodes><edges>{edges}</edges>'
        "</graph></gexf>"
    )
    assert sorted(result.rows) == [("a", "b", 1), ("a", "b", 5), ("b", "a", 1)]
    assert result.times == [1709251200, 1709337600, 1709337600]


def test_every_section_of_a_pajek_file_is_read(read):
    text = '*Vertices 3\n1 "a b"\n% so\n*Arcs\n1 2 5\n\n*Edges\n2 3 4\n*Arcslist\n3 1\n'
    assert read(text).rows == [("a b", "2", 5), ("2", "3", 4), ("3", "2", 4), ("3", "a b", 1)]
    assert read("*vertices 2\n*matrix\n0 1.5\n0 0\n").rows == [("1", "2", 1.5)]


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
def test_matrix_market_gives_the_entries_from_1(read, form, symmetric):
    file = io.BytesIO()
    scipy.io.mmwrite(file, form([[0, 1.5, 0], [1.5, 0, 2], [0, 2 * symmetric, 0]]))
    expected = [("1", "2", 1.5), ("2", "1", 1.5), ("2", "3", 2)] + [("3", "2", 2)] * symmetric
    assert sorted(read(file.getvalue()).rows) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("%%MatrixMarket matrix coordinate real general\n3 3 2\n1 2 5\n", "ends early"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 99999999999\n1 2 5\n", "announces"),
        ("%%MatrixMarket matrix coordinate real general\n2 3 1\n1 2 5\n", "not a square"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 5,5\n", "line 3"),
        ("\x1b[32m%%MatrixMarket matrix coordinate real general\n2 2 1\n1 2 5\n", "Line 1"),
        ("*Vertices 2\n*Arcs\n1 2 lots\n", "malformed"),
        ('<gexf><graph><edges><edge source="a"', "ends early"),
    ],
)
def test_a_broken_graph_file_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
