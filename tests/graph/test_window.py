"""The live graph against a naive model."""

import math
import random
from collections import Counter
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from connectors.errors import InputError
from connectors.events import EventBatch, Kind
from streamd.compute.serialization import materialize
from streamd.graph import memory, saving
from streamd.graph.frozen import snapshot_of
from streamd.graph.layout import CORE, RELAY, WATCHED
from streamd.graph.names import NUMBERS
from streamd.graph.window import Graph


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(memory, "_PIECE_ROWS", 17)


def saved(graph):
    return materialize(saving.saving(graph.freeze()))


class Model:
    """A list of transfers, filtered anew after every event."""

    def __init__(self, window, cap):
        self.window, self.cap = window, cap
        self.rows, self.clock, self.late = [], -math.inf, 0

    def apply(self, kind, source, target, weight, time):
        if time <= self.clock - self.window:
            self.late += 1
            return
        self.clock = max(self.clock, time)
        if kind == Kind.DELETE:
            self.rows = [r for r in self.rows if r[:2] != (source, target) or r[3] > time]
        elif kind == Kind.DELETE_NODE:
            self.rows = [r for r in self.rows if source not in r[:2] or r[3] > time]
        else:
            self.rows.append((source, target, weight, time))
        self.rows = [r for r in self.rows if r[3] > self.clock - self.window][-self.cap :]


def random_events(rng, count, names, drift=40):
    now = 0.0
    for step in range(count):
        now += rng.choice([0, 0, 1, 1, 2, 150 * (rng.random() < 0.02)])
        kind = rng.choices([Kind.TRANSFER, Kind.DELETE, Kind.DELETE_NODE], [30, 3, 1])[0]
        # Names drift, so that old ones are freed, and a hub outgrows its ring many times.
        source, target = (
            "hub" if rng.random() < 0.1 else f"node-é-{step // drift + rng.randrange(names)}"
            for _ in range(2)
        )
        weight = rng.choice([1.0, 0.1, 1e18, 0.0, -2.5, rng.random()])
        yield kind, source, target, weight, now - rng.choice([0, 0, 0, 5, 70])


def as_batch(events, ids=None):
    kind, source, target, weight, time = zip(*events, strict=True)
    return EventBatch.of_edges(source, target, weight, time, id=ids, kind=kind)


def pairs_of(snapshot):
    names = snapshot.names.to_pylist()
    columns = snapshot.sources(), snapshot.indices, snapshot.weight, snapshot.count
    return {(names[s], names[t]): (w, c) for s, t, w, c in zip(*columns, strict=True)}


def assert_same(graph, model):
    edges = [row for row in model.rows if row[0] != row[1]]
    names = {name for row in edges for name in row[:2]}
    counts = Counter(row[:2] for row in edges)
    assert (graph.nodes, graph.edges, graph.transfers) == (len(names), len(counts), len(edges))
    assert graph.weight == math.fsum(row[2] for row in edges)
    assert graph.counters.late == model.late
    snapshot = graph.snapshot()
    assert pairs_of(snapshot) == {
        pair: (pytest.approx(math.fsum(r[2] for r in edges if r[:2] == pair)), count)
        for pair, count in counts.items()
    }
    core = nx.k_core(nx.Graph(row[:2] for row in edges if row[2] >= 0), 2)
    for name, retained in zip(snapshot.names.to_pylist(), snapshot.retained, strict=True):
        node = graph.find(name)
        own = [row for row in model.rows if name in row[:2]]
        found = graph.describe(graph.transfers_at(node, 10**6))
        assert [(t.source, t.target, t.weight, t.time) for t in found] == own
        assert retained == pytest.approx(sum(row[2] for row in own if row[0] == row[1]))
        assert bool(graph.flags([node])[0] & CORE) == (name in core)


@pytest.mark.parametrize("seed", range(24))
def test_graph_agrees_with_a_naive_model(seed):
    rng = random.Random(seed)
    window, cap = rng.choice([60, 200, math.inf]), rng.choice([25, 90, 10**6])
    graph, model = Graph(window, cap), Model(window, cap)
    events = list(random_events(rng, 900, names=rng.choice([6, 30, 90])))
    while events:
        size = rng.choice([1, 7, 60])
        batch, events = events[:size], events[size:]
        graph.apply(as_batch(batch))
        for event in batch:
            model.apply(*event)
        assert_same(graph, model)
        if rng.random() < 0.1:
            graph = Graph.restore(saved(graph), window, cap)


@pytest.mark.parametrize("seed", range(4))
def test_pairs_of_busy_nodes_are_counted_as_they_grow_busy_and_calm_again(seed):
    rng = random.Random(seed)
    graph, model, most = Graph(300), Model(300, 10**6), 0
    events = list(random_events(rng, 1500, names=5, drift=200))
    for start in range(0, len(events), 20):
        graph.apply(as_batch(events[start : start + 20]))
        for event in events[start : start + 20]:
            model.apply(*event)
        assert_same(graph, model)
        most = max(most, graph._scalars.busy_pairs)
    graph.apply(EventBatch.of_edges("a", "b", time=1e9))
    assert (most > 10, graph._scalars.busy_pairs) == (True, 0)


@pytest.mark.parametrize("seed", range(6))
def test_saved_bytes_depend_on_neither_batch_size_nor_restarts(seed):
    rng = random.Random(seed)
    events = list(random_events(rng, 1500, names=8))
    log = as_batch(events, ids=[f"id{rng.randrange(9)}" * rng.randrange(2) for _ in events])
    cap = rng.choice([40, 10**6])
    at_once, piecemeal = Graph(200, cap), Graph(200, cap)
    at_once.apply(log)
    for start in range(0, len(log), 13):
        piecemeal.apply(log.slice(start, start + 13))
        if rng.random() < 0.1:
            piecemeal = Graph.restore(saved(piecemeal), 200, cap)
    first, second = (
        {name: array.tobytes() for name, array in saved(graph).items()}
        for graph in (at_once, piecemeal)
    )
    assert first == second


def test_a_frozen_graph_ignores_what_comes_later():
    graph = Graph(100)
    events = list(random_events(random.Random(1), 3000, names=20))
    graph.apply(as_batch(events[:500]))
    frozen, before = graph.freeze(), pairs_of(graph.snapshot())
    for start in range(500, 3000, 50):
        graph.apply(as_batch(events[start : start + 50]))
    assert pairs_of(snapshot_of(frozen)) == before != pairs_of(graph.snapshot())


def test_expired_nodes_and_ids_give_their_memory_back():
    graph, sizes = Graph(1000), []
    for start in range(0, 60_000, 500):
        times = np.arange(start, start + 500)
        names = [[f"{side}{time:08}" for time in times] for side in ("a", "b", "id")]
        graph.apply(EventBatch.of_edges(names[0], names[1], 1.0, times, id=names[2]))
        storage = graph._storage
        arrays = [
            *storage.names,
            *storage.arrays.log,
            storage.payment_table.text,
            storage.arrays.pairs,
        ]
        sizes.append(sum(array.nbytes for array in arrays) + storage.arrays.adjacency.free[-1])
    assert storage.names.used[NUMBERS] == 2 * (1000 + 500)
    assert max(sizes[60:]) <= max(sizes[:60])


def in_block(height, key, *payments, time=0.0):
    source, target, ids = zip(*payments, strict=True)
    batch = EventBatch.of_edges(source, target, 1.0, time, id=ids, kind=Kind.TRANSACTION)
    size = len(batch)
    return replace(batch, height=np.full(size, height), block=np.full(size, key, np.uint64))


def test_a_transaction_counts_once_in_the_window_and_again_after_it():
    graph = Graph(100)
    for time in (0, 50, 99):
        graph.apply(in_block(-1, 0, ("a", "b", "t1"), time=time))
    assert (graph.transfers, graph.counters.duplicates) == (1, 2)
    graph.apply(EventBatch.of_edges(["x"], ["y"], time=200))
    graph.apply(in_block(-1, 0, ("a", "b", "t1"), time=201))
    assert (graph.transfers, graph.counters.duplicates) == (2, 2)


def test_ids_come_back_as_they_were_whether_or_not_they_are_hashes():
    digits = "0123456789abcdef" * 4
    ids = [digits, digits.upper(), digits[1:], digits + "0", digits[1:] + "g", "é", ""]
    graph = Graph()
    graph.apply(EventBatch.of_edges("a" * 7, "b" * 7, id=ids))
    graph = Graph.restore(saved(graph))
    assert [transfer.id for transfer in graph.describe(graph.all_transfers())] == ids


def test_a_snapshot_can_take_only_the_latest_transfers():
    graph = Graph()
    graph.apply(EventBatch.of_edges("abbcbb", "bbcdbc", [1, 2, 4, 8, 16, 32]))
    latest = snapshot_of(graph.freeze(), 2)
    assert pairs_of(latest) == {("c", "d"): (8, 1), ("b", "c"): (32, 1)}
    assert latest.retained.tolist() == [0, 0, 16]


def test_edge_events_that_share_an_id_are_duplicates_only_if_equal():
    graph = Graph()
    graph.apply(EventBatch.of_edges("aaaa", "bcbb", [1, 1, 2, 1], id=["t"] * 4))
    assert pairs_of(graph.snapshot()) == {("a", "b"): (3, 2), ("a", "c"): (1, 1)}


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 2, 0, 3, 1)])
def test_a_two_block_reorganisation_leaves_the_winning_chain(order):
    blocks = [
        in_block(1, 11, ("a", "b", "orphan"), ("b", "c", "both")),
        in_block(2, 12, ("c", "d", "moves down"), ("d", "e", "orphan too")),
        in_block(1, 21, ("b", "c", "both"), ("c", "d", "moves down")),
        in_block(2, 22, ("e", "f", "new")),
    ]
    graph = Graph()
    graph.apply(EventBatch.concat([blocks[at] for at in order]))
    assert pairs_of(graph.snapshot()) == dict.fromkeys([("b", "c"), ("c", "d"), ("e", "f")], (1, 1))


def test_only_a_relayed_record_makes_a_relay():
    graph = Graph()
    kinds = [Kind.RELAYED, Kind.TRANSFER]
    graph.apply(EventBatch.of_edges(["a", "tx:lookalike"], ["tx:1", "b"], kind=kinds))
    flags = graph.flags(graph.find_all(["a", "tx:1", "tx:lookalike"]))
    assert list(flags & RELAY) == [0, RELAY, 0]


def test_a_mark_outlives_its_node():
    graph = Graph(10)
    graph.mark(["w"], WATCHED)
    assert graph.find("w") == -1
    for time, name in ((0, "w"), (50, "other"), (100, "w")):
        graph.apply(EventBatch.of_edges([name], ["x"], time=time))
    assert graph.flags([graph.find("w")])[0] & WATCHED


def test_attributes_reach_the_snapshot_with_their_latest_values():
    graph = Graph()
    edges = EventBatch.of_edges("aaab", "bbbc")
    graph.apply(replace(edges, attributes={"distance": np.array([1, 2, np.nan, np.nan])}))
    graph.apply(EventBatch.of_edges("aa", ["attribute:risk"] * 2, [5, 7], kind=Kind.ATTRIBUTES))
    snapshot = Graph.restore(saved(graph)).snapshot()
    assert snapshot.names.to_pylist() == ["a", "b", "c"]
    np.testing.assert_array_equal(snapshot.edge_attributes["distance"], [2, np.nan])
    np.testing.assert_array_equal(snapshot.node_attributes["risk"], [7, np.nan, np.nan])


def test_search_finds_names_by_prefix():
    graph = Graph()
    graph.apply(EventBatch.of_edges(["bc1qaaaaaaaaaa", "bc1qaaaaaaaaab"], ["bc", "1x"]))
    assert graph.search("bc1qaaaaaaaaa", 5) == ["bc1qaaaaaaaaaa", "bc1qaaaaaaaaab"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [((["a"], [""]), "name"), ((["a"], ["b"], math.nan), "finite"), (("ab", "c"), "each row")],
)
def test_a_malformed_batch_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        Graph().apply(EventBatch.of_edges(*columns))
