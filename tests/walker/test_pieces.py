import networkx as nx
import numpy as np
import pytest

from streamd.walker.pieces import LABEL, ROWS, label_pieces


@pytest.mark.parametrize("cut_bridges", [False, True])
def test_pieces_are_the_components_with_or_without_bridges(cut_bridges):
    for seed in range(200):
        graph = nx.gnm_random_graph(14, 10 + seed % 10, seed=seed)
        forest = np.empty((ROWS, 14), np.int32)
        label_pieces(nx.to_numpy_array(graph, dtype=np.int32), 14, cut_bridges, forest)
        graph.remove_edges_from(list(nx.bridges(graph)) if cut_bridges else [])
        pieces = {frozenset(np.flatnonzero(forest[LABEL] == label)) for label in forest[LABEL]}
        assert pieces == set(map(frozenset, nx.connected_components(graph)))
