import re
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from scipy.sparse import coo_matrix, csr_array

import streamd
from streamd import InputError
from streamd.recompute.methods import CENTRALITIES, CLUSTERINGS
from tests.centrality.listed_paths import signed_graph
from tests.support.environment import ROOT
from tests.support.networks import groups

FUNCTIONS = [f"{name}_centrality" for name in CENTRALITIES] + [f"{n}_clusters" for n in CLUSTERINGS]


def test_importing_the_package_loads_nothing_heavy():
    code = "import streamd, sys; print({'numpy', 'numba', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_every_export_exists_and_is_documented():
    page = (ROOT / "docs" / "library.md").read_text()
    for name in streamd.__all__:
        assert callable(getattr(streamd, name))
        assert f"`{name}" in page


def test_the_examples_in_the_manual_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "payments.csv").write_text("source,target,weight,time\na,b,10,1\nb,c,4,2\n")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "library.md").read_text(), re.S)
    exec("\n".join(examples), {})
    promised = re.findall(r"print\(.*\)  # (.*)", "\n".join(examples))
    assert promised
    assert set(promised) <= set(capsys.readouterr().out.splitlines())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_method_keeps_the_callers_keys_and_agrees_on_a_matrix(name):
    graph, method = nx.convert_node_labels_to_integers(signed_graph(1)), getattr(streamd, name)
    risk = {"risk": nx.get_node_attributes(graph, "risk")}
    by_matrix = method(nx.to_scipy_sparse_array(graph), attributes=risk)
    keys = {0: "1", 2: ("a", 2), 3: frozenset({3})}  # beside the number 1
    by_graph = method(nx.relabel_nodes(graph, keys))
    expected = {keys.get(node, node): value for node, value in by_matrix.items()}
    if name.endswith("clusters"):
        assert groups(by_graph) == groups(expected)
    else:
        assert by_graph == pytest.approx(expected)
        assert list(by_graph.values()) == sorted(by_graph.values(), reverse=True)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("graph", [nx.Graph(), nx.empty_graph(2), nx.DiGraph([(0, 0)])], ids=str)
def test_a_graph_without_edges_gets_a_value_for_each_node_or_a_clear_refusal(name, graph):
    if len(graph) and name.startswith(("influence", "trust", "topic")):
        with pytest.raises(InputError, match="edge"):
            getattr(streamd, name)(graph)
    else:
        found = getattr(streamd, name)(graph)
        assert set(found) == set(graph)
        assert np.isfinite(list(found.values())).all()


def test_parallel_edges_add_up_in_every_kind_of_graph():
    edges = [(0, 1, 1.0), (0, 1, 2.0), (0, 2, 1.0)]
    multi, own = nx.MultiDiGraph(), streamd.Graph()
    multi.add_weighted_edges_from(edges, weight="btc")
    source, target, weight = zip(*edges, strict=True)
    own.apply(streamd.EventBatch.of_edges(map(str, source), map(str, target), weight))
    matrix = coo_matrix((weight, (source, target)), shape=(3, 3))
    assert streamd.trace(multi, 0, weight="btc") == {1: 0.75, 2: 0.25}
    assert streamd.trace(multi, 0, weighting="count") == pytest.approx(
        {0: 1 / 3, 1: 4 / 9, 2: 2 / 9}
    )
    assert streamd.trace(matrix, 0) == streamd.trace(matrix.toarray(), 0) == {1: 0.75, 2: 0.25}
    assert streamd.trace(own, "0") == {"1": 0.75, "2": 0.25}
    assert matrix.nnz == 3


def test_communities_come_back_under_the_callers_keys():
    graph = nx.connected_caveman_graph(6, 6)
    caves = {frozenset(range(start, start + 6)) for start in range(0, 36, 6)}
    assert {frozenset(found.members) for found in streamd.find_communities(graph)} == caves
    assert set(streamd.find_communities(graph, around=3)[0].members) == set(range(6))


def test_reading_a_file_warns_of_refused_records(tmp_path):
    (tmp_path / "log.csv").write_text("source,target,weight\na,b,1\nb,c,lots\nc,d,2\n")
    with pytest.warns(UserWarning, match="line 3"):
        assert streamd.read_graph(tmp_path / "log.csv").edges == 2


@pytest.mark.parametrize(
    ("graph", "options", "complaint"),
    [
        ([(0, 1)], {}, "not list"),
        (csr_array((2, 3)), {}, "must be square"),
        (np.array([[0, np.nan], [1, 0]]), {}, "finite"),
        (nx.Graph([(0, 1, {"weight": "3"})]), {}, "not a number"),
        (nx.path_graph(2), {"prun": 0.1}, "did you mean flow.prune"),
        (nx.path_graph(2), {"prune": 7}, "flow.prune"),
        (nx.path_graph(2), {"direction": "up"}, "direction must be"),
        (nx.path_graph([5, 6]), {}, "no node 0"),
    ],
)
def test_bad_arguments_are_named(graph, options, complaint):
    with pytest.raises(InputError, match=complaint):
        streamd.trace(graph, 0, **options)
