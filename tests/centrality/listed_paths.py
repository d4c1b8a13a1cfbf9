"""Twisted sampling the slow way: every path, one by one."""

import math
import random

import networkx as nx

from tests.support.networks import awkward_graph


def signed_graph(seed):
    graph, rng = awkward_graph(seed, distrust=0.3), random.Random(seed)
    graph.add_weighted_edges_from([(0, 1, -2.0), (1, 2, 3.0)])
    risk = {node: rng.choice([0, 0.5, rng.uniform(-1, 2)]) for node in graph if node != 4}
    nx.set_node_attributes(graph, risk | {0: 0.25, 1: 1.0, 2: 2.0}, "risk")
    return graph


def edges_of(graph, direction, signed, weighting):
    """The weight of each (source, target, sign)."""
    edges = {}
    for u, v, weight in graph.edges(data="weight"):
        views = {"directed": [(u, v)], "reversed": [(v, u)], "undirected": [(u, v), (v, u)]}
        for pair in views[direction] if u != v and (signed or weight > 0) else ():
            key = (*pair, 1 if weight > 0 else -1)
            edges[key] = edges.get(key, 0) + abs(weight) if weighting == "amount" else 1
    return edges


def base_paths(graph, edges, sampler):
    """Nodes, signs and probability of each path, by examples 1 to 3 of the paper."""
    total = sum(edges.values())
    sent = {node: sum(w for (u, _, _), w in edges.items() if u == node) for node in graph}
    if sampler == "pagerank":
        chain = nx.MultiDiGraph((u, v, {"weight": w}) for (u, v, _), w in edges.items())
        chain.add_nodes_from(graph)
        rank = nx.pagerank(chain, tol=1e-14, max_iter=1000)
        for (u, v, sign), weight in edges.items():
            yield (u, v), (sign,), rank[u] * 0.85 * weight / sent[u]
        for u in graph:
            for v in graph:
                yield (u, v), (0,), rank[u] * (0.15 if sent[u] else 1) / len(graph)
        return
    for (u, v, sign), weight in edges.items():
        goes_on = 0.3 if sampler == "walk" and sent[v] else 0
        yield (u, v), (sign,), (1 - goes_on) * weight / total
        for (middle, w, other), onward in edges.items():
            if middle == v:
                yield (u, v, w), (sign, other), goes_on * weight / total * onward / sent[v]


def twisted_paths(graph, theta, direction, sampler, weighting="none"):
    """Nodes, measures and twisted probability of each path. `theta` is keyed by measure."""
    edges = edges_of(graph, direction, bool({"influence", "trust"} & set(theta)), weighting)
    paths = []
    for nodes, signs, base in base_paths(graph, edges, sampler):
        topic = min(graph.nodes[node].get("risk", 0) for node in nodes)
        measures = {"influence": math.prod(signs), "trust": min(signs), "topic": topic}
        twist = math.exp(sum(theta[name] * measures[name] for name in theta))
        paths.append((nodes, measures, base * twist))
    total = sum(weight for _, _, weight in paths)
    return [(nodes, measures, weight / total) for nodes, measures, weight in paths]
