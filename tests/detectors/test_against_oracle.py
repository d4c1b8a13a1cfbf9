"""The laundering detectors against their definitions, worked out by brute force.

The oracle sees only the real payments. The engine also gets returned cents and strangers' dust.
"""

import math
import random
from collections import Counter
from itertools import count

import pytest

from streamd import thresholds
from tests.support.laundering import DAY, Outcome, decoded, traffic, with_noise

DETECTORS = ("layering", "chain", "scatter_gather", "gather_scatter", "fan_in", "fan_out")


def random_tree(draw, prefix, start):
    """Money spreads from one source. Each payee keeps some, divides it, or pays the gatherer."""
    fresh, rows = (f"{prefix}-{n}" for n in count()), []
    gathers, divides = draw.choice([0, 0.2, 0.9]), draw.choice([0, 0.4])
    due = [(f"{prefix}-source", draw.uniform(2e4, 1e5), 0) for _ in range(draw.randint(1, 4))]
    while due:
        payer, amount, depth = due.pop(draw.randrange(len(due)))
        is_last = depth > 0 and draw.random() < gathers
        payee = f"{prefix}-gatherer" if is_last else next(fresh)
        rows.append((payer, payee, amount, start + 600 * len(rows)))
        kept = draw.choice([0, 0.0001, 0.01, 0.1, 0.1, 0.22, 0.4, 1])
        if not is_last and depth < 4 and kept < 1:
            parts = [draw.uniform(1, 5) for _ in range(1 + (draw.random() < divides))]
            due += [(payee, (1 - kept) * amount * part / sum(parts), depth + 1) for part in parts]
    return rows


def is_layering(rows):
    """Whether the payer of the last row is in one now."""
    payer_of = {payee: payer for payer, payee, *_ in rows}
    got = {payee: amount for _, payee, amount, _ in rows}
    paid = {name: [(row[2], row[1]) for row in rows if row[0] == name] for name, *_ in rows}
    total = {name: sum(amount for amount, _ in paid[name]) for name in paid}
    conduits = {name for name in paid if name in got and total[name] >= 0.8 * got[name]}

    def source_of(name):
        return source_of(payer_of[name]) if name in conduits else name

    if rows[-1][0] not in conduits:
        return False
    source = source_of(rows[-1][0])
    tree = [name for name in conduits if source_of(name) == source]
    divided = sum(len(paid[name]) > 1 for name in tree)
    weight = len(tree) + sum(payer_of[name] in conduits for name in tree)
    is_gathered = not divided and len({paid[name][0][1] for name in tree}) == 1
    payees = len({payee for _, payee in paid[source]})
    return weight >= 5 and payees + divided >= 2 and not is_gathered


def in_layerings(rows):
    """All its money is fresh, so a layering grows into the whole tree."""
    is_found = any(is_layering(rows[:end]) for end in range(1, len(rows) + 1))
    return {name for row in rows for name in row[:2]} if is_found else set()


def paths(rows, hops):
    """Every run of that many transfers in which each is within a quarter of the one before."""
    found = [[row] for row in rows]
    for _ in range(hops - 1):
        found = [
            [*path, row]
            for path in found
            for row in rows
            if row[0] == path[-1][1] and abs(row[2] - path[-1][2]) <= path[-1][2] / 4
        ]
    return [[path[0][0], *(row[1] for row in path)] for path in found]


def in_chains(rows):
    return {name for path in paths(rows, 4) for name in path}


def in_scatter_gathers(rows):
    ways = {tuple(path) for path in paths(rows, 2)}
    between = Counter((source, sink) for source, _, sink in ways)
    return {name for way in ways if between[way[0], way[2]] >= 3 for name in way}


@pytest.mark.parametrize(
    ("detector", "oracle"),
    [("layering", in_layerings), ("chain", in_chains), ("scatter_gather", in_scatter_gathers)],
)
def test_a_detector_names_what_its_definition_does(detector, oracle, monkeypatch):
    monkeypatch.setattr(thresholds, "LAYERING_CHANCE", math.inf)  # the oracle knows only shapes
    draw = random.Random(0)
    trees = [random_tree(draw, f"t{n}", DAY + 1800 * n) for n in range(80)]
    expected = [oracle(rows) for rows in trees]
    assert 3 <= sum(map(bool, expected)) <= 60
    only = {f"detectors__{name}__enabled": name == detector for name in DETECTORS}
    only |= {"cycles__enabled": False, "walker__tours_per_node": 0}
    payments = with_noise([row for rows in trees for row in rows])
    outcome = Outcome(decoded(traffic(20_000, seconds=60), payments), **only)
    assert {name for flow in outcome.flows for name in flow.members} == set().union(*expected)
