"""NetworkX graphs for the tests of whole-graph methods."""

import random

import networkx as nx

from tests.support.environment import data_file


def awkward_graph(seed, size=6, density=0.4, distrust=0.0):
    """Two random components with self-loops, a sink, and an isolated node."""
    rng, graph = random.Random(seed), nx.DiGraph()
    graph.add_nodes_from(rng.sample(range(size + 5), size + 5))
    pairs = [(u, v) for part in (range(size), range(size, size + 3)) for u in part for v in part]
    for u, v in [pair for pair in pairs if rng.random() < density] + [(0, size + 3)]:
        sign = -1 if u != v and rng.random() < distrust else 1
        graph.add_edge(u, v, weight=sign * rng.uniform(0.1, 9))
    return graph


def seen(graph, direction):
    """The weight of each ordered pair in a view, without self-loops."""
    weights = {}
    for u, v, weight in graph.edges(data="weight"):
        views = {"directed": [(u, v)], "reversed": [(v, u)], "undirected": [(u, v), (v, u)]}
        for pair in views[direction] if u != v else ():
            weights[pair] = weights.get(pair, 0) + weight
    return weights


def public_graph(name):
    lines = data_file(f"benchmarks/{name}.edges.csv").read_text().splitlines()
    return nx.parse_edgelist(lines[1:], delimiter=",", nodetype=int)


def groups(labels):
    """A clustering as a set of sets."""
    return set(map(frozenset, nx.utils.groups(labels).values()))
