from collections import Counter
from itertools import combinations, permutations

import networkx as nx
import pytest
from scipy.stats import entropy

import streamd
from tests.support.networks import awkward_graph, public_graph, seen


def check_against(graph, simple, cliques):
    extra = Counter()
    for clique in cliques:
        extra.update(dict.fromkeys(permutations(clique, 2), len(clique) * (len(clique) > 2)))
    links = {u: [1 + extra[u, v] for v in simple[u]] for u in simple}
    assert streamd.clique_centrality(graph) == {u: sum(links[u]) for u in simple}
    expected = {u: entropy(links[u] or [1], base=10) for u in simple}
    assert streamd.density_centrality(graph) == pytest.approx(expected, abs=1e-11)


@pytest.mark.parametrize("seed", range(10))
def test_scores_agree_with_trying_every_subset(seed):
    graph = awkward_graph(seed, size=7)
    simple = nx.Graph(list(seen(graph, "undirected")))
    simple.add_nodes_from(graph)
    subsets = (set(nodes) for size in range(1, 8) for nodes in combinations(simple, size))
    complete = [s for s in subsets if all(simple.has_edge(*pair) for pair in combinations(s, 2))]
    check_against(graph, simple, [s for s in complete if not any(s < other for other in complete)])


def test_neighbourhoods_wider_than_one_machine_word():
    graph = nx.gnp_random_graph(160, 0.05, seed=1)
    graph.add_edges_from(combinations(range(140), 2))
    graph.remove_edges_from([(0, 70), (1, 139), (64, 65), (65, 128)])
    check_against(graph, graph, nx.find_cliques(graph))


def test_karate_gives_the_papers_scores():
    scores = streamd.density_centrality(public_graph("karate"))
    assert list(scores)[:3] == [1, 34, 33]
    assert list(scores.values())[:3] == pytest.approx([1.1036, 1.0802, 0.9535], abs=5e-5)


def test_a_clique_explosion_is_cut_short_and_spares_the_rest_of_the_graph():
    graph = nx.complete_multipartite_graph(*[3] * 30)  # 3 ** 30 maximal cliques
    nx.add_cycle(graph, "abc")
    scores = streamd.clique_centrality(graph, budget=10**6)
    assert scores.truncated
    assert "density.budget" in scores.notes[0]
    assert scores["a"] == 8
    assert streamd.cdce_clusters(graph, budget=10**6).truncated
    with pytest.raises(streamd.InputError, match="too many maximal cliques"):
        streamd.density_centrality(graph, budget=10**6, exact=True)
