import random
from itertools import pairwise

import pytest

from streamd.web.drawing.folding import fold


def layers(*sizes, seed=0):
    """Each address of a layer is paid 1 by one of the layer before."""
    chance = random.Random(seed)
    names = [[f"{depth}-{n}" for n in range(size)] for depth, size in enumerate(sizes)]
    pairs = {}
    for payers, payees in pairwise(names):
        pairs |= {(chance.choice(payers), payee): (1.0, 1) for payee in payees}
        pairs |= {(payer, chance.choice(payees)): (1.0, 1) for payer in payers}
    return pairs


@pytest.mark.parametrize(
    "sizes", [(1, 3, 2), (2, 40, 300, 900), (30, 1), (1,) * 60, (3, *[50] * 30)]
)
def test_a_case_goes_from_left_to_right_and_every_address_is_drawn_or_counted(sizes):
    pairs = layers(*sizes)
    case = fold(pairs, [f"0-{n}" for n in range(sizes[0])], (), ())
    assert len(case.places) - len(case.groups) + sum(map(len, case.groups.values())) == sum(sizes)
    assert len(case.places) <= 40
    assert all(case.places[source][0] < case.places[target][0] for source, target in case.links)
    assert {name for link in case.links for name in link} == case.places.keys()
    last = len(case.captions) - 1
    into_last = sum(w for (_, to), (w, _) in case.pairs.items() if case.places[to][0] == last)
    assert into_last == sum(to.startswith(f"{len(sizes) - 1}-") for _, to in pairs)


def test_a_source_that_mostly_passes_money_on_is_drawn_among_the_hops():
    pairs = {("a", "b"): (90.0, 1), ("c", "b"): (5.0, 1), ("b", "d"): (110.0, 1)}
    places = fold(pairs, ["a", "b"], (), ()).places
    assert {name: x for name, (x, _) in places.items()} == {"a": 0, "c": 0, "b": 1, "d": 2}


def test_a_labelled_address_is_not_folded_however_small():
    pairs = {("source", f"end-{n}"): (float(n), 1) for n in range(1, 200)}
    assert {"end-1", "end-199"} <= fold(pairs, ["source"], (), {"end-1"}).places.keys()
