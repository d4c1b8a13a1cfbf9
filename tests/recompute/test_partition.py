"""Cluster ids from one recompute to the next."""

import numpy as np

from streamd.findings.results import Clusters
from streamd.graph.name_index import rising_order, stable_order
from streamd.recompute.analysis import Merge, identify


def named(labels, earlier, next_id=100):
    return identify(Clusters(np.array(labels, np.int64)), np.array(earlier, np.int64), next_id)


def test_a_cluster_keeps_its_id_while_members_come_and_go():
    partition, next_id = named([1, 1, 1, 0, 0, 0, -1], [7, 7, -1, 7, 9, 9, -1])
    assert partition.ids.tolist() == [7, 7, 7, 9, 9, 9, -1]
    assert (partition.merges, next_id) == ((), 100)


def test_the_larger_part_of_a_split_keeps_the_id_and_the_other_gets_a_new_one():
    partition, next_id = named([0, 1, 1, 2], [5, 5, 5, -1])
    assert (partition.ids.tolist(), next_id) == ([100, 5, 5, 101], 102)


def test_a_merge_takes_the_id_of_its_largest_part_and_is_reported_by_size():
    earlier = [3, 4, 1, 1, 2, 2, 2, -1, 8, 8, 8]
    partition, _ = named([0, 0, 1, 1, 1, 1, 1, 1, 1, 2, 2], earlier)
    assert partition.merges == (Merge(2, 7, (2, 1), (3, 2)), Merge(3, 2, (3, 4), (1, 1)))
    assert (partition.by_size.tolist(), partition.sizes.tolist()) == ([2, 3, 8], [7, 2, 2])
    assert partition.members(8).tolist() == [9, 10]
    assert [partition.size(unknown) for unknown in (1, -1, 10**30)] == [0, 0, 0]


def test_an_empty_window_has_no_clusters():
    assert named([], [])[0].by_size.tolist() == named([-1], [-1])[0].sizes.tolist() == []


def test_the_fast_sorts_agree_with_numpy():
    rng = np.random.default_rng(0)
    for high in (0, 1, 2**63):
        keys = rng.integers(0, 300, 5000).astype(np.uint64) + np.uint64(high)
        keys[::7] >>= np.uint64(5)
        assert (stable_order(keys) == np.argsort(keys, kind="stable")).all()
    scores = rng.choice([np.nan, -np.inf, -2.5, -0.0, 0.0, 1.0, 1 + 2e-16, 7e300], 5000)
    expected = np.argsort(scores, kind="stable")[: np.count_nonzero(~np.isnan(scores))]
    assert (rising_order(scores) == expected).all()


def test_keys_that_differ_only_in_their_low_bits_are_ordered_across_stretches(monkeypatch):
    monkeypatch.setattr("streamd.graph.name_index._STRETCH", 7)
    high, low = np.random.default_rng(0).integers(16, size=(2, 500)).astype(np.uint64)
    keys = high << np.uint64(60) | low
    assert (stable_order(keys) == np.argsort(keys, kind="stable")).all()
