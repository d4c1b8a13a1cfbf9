from collections import Counter

import networkx as nx
import pytest
from scipy.stats import entropy

import streamd
from tests.support.networks import awkward_graph, groups, public_graph, seen

TABLE_2 = {
    "karate": 0.372,
    "dolphins": 0.527,
    "polbooks": 0.52,
    "jazz": 0.44,
    "polblogs": 0.43,
    "football": 0.577,
    "power": 0.767,
    "pgp": 0.84,
}


def plain_cdce(graph, seeds, cores):
    """The reading in docs/methods/density.md, with votes by strength. Ties go by node order."""
    pairs, cliques = seen(graph, "undirected"), nx.find_cliques(nx.Graph(graph))
    cliques = [set(clique) for clique in cliques if len(clique) > 2]
    links = {
        u: {v: 1 + sum(len(c) for c in cliques if {u, v} <= c) for v in graph if (u, v) in pairs}
        for u in graph
    }
    measure = {"density": lambda w: round(entropy(w or [1]), 9), "clique": sum, "degree": len}[
        seeds
    ]
    value = {u: measure(list(links[u].values())) for u in graph}
    order, label = sorted(graph, key=lambda u: -value[u]), {}
    for u in order:
        most = max(links[u].values(), default=0)
        closest = [v for v in links[u] if links[u][v] == most]
        if all(value[v] <= value[u] for v in closest):
            label[u] = label.get(closest[0], u) if cores and closest else u
            label |= {v: label[u] for v in links[u] if cores and links[u][v] > 0.9 * most}
    before = None
    while label != before:
        before = dict(label)
        for u in order:
            votes = Counter()
            for v in (v for v in links[u] if v in label):
                votes[label[v]] += links[u][v]
            if votes and max(votes.values()) > votes[label.get(u)]:
                label[u] = max(votes, key=votes.get)
    return label


@pytest.mark.parametrize("cores", [True, False])
@pytest.mark.parametrize("seeds", ["density", "clique", "degree"])
def test_clusters_agree_with_a_plain_transcription(seeds, cores):
    for seed in range(8):
        graph = awkward_graph(seed, size=30, density=0.07)
        found = streamd.cdce_clusters(graph, seeds=seeds, cores=cores, votes="strength")
        assert groups(found) == groups(plain_cdce(graph, seeds, cores))


@pytest.mark.parametrize("name", TABLE_2)
def test_modularity_is_near_the_papers(name):
    graph = public_graph(name)
    found = streamd.cdce_clusters(graph)
    assert found.figures["modularity"] == pytest.approx(
        nx.community.modularity(graph, groups(found))
    )
    assert found.figures["modularity"] == pytest.approx(TABLE_2[name], abs=0.03)


def test_a_relay_joins_its_addresses_but_is_not_listed():
    graph = nx.star_graph(["tx", "a", "b", "c"])
    graph.nodes["tx"]["relay"] = True
    assert streamd.cdce_clusters(graph) == {"a": 1, "b": 1, "c": 1}
