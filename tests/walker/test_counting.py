import random
from collections import Counter

import pytest

from streamd.walker.literal import merge_tours
from streamd.walker.settings import WalkerSettings
from streamd.walker.similar import SimilarSets, key_of
from streamd.walker.sketch import CountMin
from tests.support.graphs import names


def test_the_sketch_never_undercounts_and_seldom_overcounts():
    draw, sketch, truth = random.Random(1), CountMin(), Counter()
    for _ in range(10_000):
        key, hits = key_of([str(draw.randrange(5000))]), draw.randint(1, 3)
        sketch.add(key, hits)
        truth[key] += hits
    errors = [sketch.estimate(key) - count for key, count in truth.items()]
    assert min(errors) == 0
    assert sum(error > 0 for error in errors) < 5


def test_counts_halve_with_each_half_life():
    sketch = CountMin()
    sketch.age(5, half_life=10)
    sketch.add(7, 40)
    sketch.age(9, half_life=10)
    assert sketch.estimate(7) == 40
    sketch.age(35, half_life=10)
    assert sketch.estimate(7) == 5


def test_a_flood_of_single_sets_confirms_none():
    sketch = CountMin()
    assert max(sketch.add(key_of([str(number)]), 1) for number in range(100_000)) <= 2


def test_similar_sets_are_found_and_dissimilar_ones_are_not():
    index = SimilarSets(0.5)
    for group in range(200):
        index.add(f"{group}", frozenset(names(f"{group}-", 9)))
    at_half = [frozenset([*names(f"{g}-", 6), "x", "y", "z"]) for g in range(200)]
    below = [frozenset([*names(f"{g}-", 5), "x", "y", "z"]) for g in range(200)]
    assert sum(index.like(probe) == [f"{g}"] for g, probe in enumerate(at_half)) >= 185
    assert not any(map(index.like, below))


@pytest.mark.parametrize("bucket", ["minhash", "frequent"])
def test_tours_in_one_bucket_add_their_frequencies(bucket):
    tours = [Counter("aaabbbccd"), Counter("xxyyzz"), Counter("aabbccd"), Counter("pq")]
    merged = merge_tours(tours, WalkerSettings(bucket=bucket))
    assert [(b.tours, b.visits) for b in merged] == [(2, tours[0] + tours[2]), (1, tours[1])]
