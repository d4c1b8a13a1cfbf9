"""When a recompute is due, what it holds, and what it carries over."""

import math

import numpy as np
import pytest

from connectors.errors import InputError
from connectors.events import EventBatch, Kind
from streamd.centrality.markov import sketch
from streamd.centrality.markov.centrality import markov_centrality
from streamd.centrality.options import Options
from streamd.compute.serialization import materialize
from streamd.graph.layout import RELAY
from streamd.graph.window import Graph
from streamd.recompute.recomputer import Recomputer
from tests.support import markov as oracle
from tests.support.graphs import batch_of, clique, config, graph_of, names, ring


def recomputer_of(settings, **options):
    return Recomputer(settings.recompute, settings.methods, **options)


def recompute(recomputer, graph, *arguments):
    recomputer.end(recomputer.begin(graph, *arguments)())
    return recomputer.analysis


def restarted(recomputer, settings, **options):
    saved = {name: array.copy() for name, array in materialize(recomputer.freeze()()).items()}
    assert all(array.ndim == 1 and array.dtype != object for array in saved.values())
    again = recomputer_of(settings, **options)
    again.load(saved)
    return again


def same(first, second):
    first, second = materialize(first.saved()), materialize(second.saved())
    return first.keys() == second.keys() and all(
        first[name].tobytes() == second[name].tobytes() for name in first
    )


def pay(graph, count, time):
    graph.apply(batch_of([(f"a{time}-{n}", f"b{time}-{n}", 1.0, time) for n in range(count)]))


def test_it_is_due_only_when_time_has_passed_and_the_graph_has_changed():
    settings = config(recompute__interval="100s", recompute__change=0.1)
    graph, recomputer = Graph(), recomputer_of(settings)
    assert not recomputer.due(graph)
    pay(graph, 100, time=0)
    assert recomputer.due(graph)
    recompute(recomputer, graph)
    assert not recomputer.stale(graph)
    pay(graph, 50, time=99)
    assert recomputer.stale(graph) and not recomputer.due(graph)
    pay(graph, 50, time=100)
    assert recomputer.due(graph)
    recompute(recomputer, graph)
    recomputer = restarted(recomputer, settings)
    pay(graph, 19, time=5000)
    assert not recomputer.due(graph)
    pay(graph, 1, time=5001)
    assert recomputer.due(graph)


def test_a_replay_waits_for_far_more_change_than_the_daemon():
    graph, live, replay = Graph(), recomputer_of(config(), live=True), recomputer_of(config())
    pay(graph, 1000, time=0)
    recompute(live, graph), recompute(replay, graph)
    pay(graph, 10, time=600)
    assert live.due(graph) and not replay.due(graph)
    pay(graph, 700, time=601)
    assert replay.due(graph)


@pytest.mark.parametrize("off", [{"recompute__periodic": False}, {"recompute__interval": "all"}])
def test_periodic_recomputes_can_be_turned_off(off):
    graph, recomputer = Graph(), recomputer_of(config(**off), live=True)
    pay(graph, 500, time=0)
    assert not recomputer.due(graph)
    assert recomputer_of(config(), live=True).due(graph)


def test_a_job_sees_the_graph_as_it_began_and_a_failed_one_is_not_retried_at_once():
    graph, recomputer = Graph(), recomputer_of(config(), live=True)
    pay(graph, 3, time=0)
    job = recomputer.begin(graph)
    pay(graph, 3, time=1)
    assert recomputer.running and not recomputer.due(graph)
    assert (len(analysis := job()), analysis.time) == (6, 0)
    assert restarted(recomputer, config(), live=True).due(graph)
    recomputer.abandon()
    assert recomputer.analysis is None and not recomputer.due(graph)
    pay(graph, 3, time=600)
    assert recomputer.due(graph)


def test_nodes_are_ranked_and_found_by_name_and_relays_are_left_out():
    coinjoin = batch_of(
        [(payer, "tx:t") for payer in names("in", 11)]
        + [("tx:t", payee) for payee in names("out", 11)]
    )
    graph = graph_of([("hub", "é"), ("hub", "b"), ("hub", "a")], coinjoin)
    graph.mark(["tx:t"], RELAY)
    analysis = recompute(recomputer_of(config()), graph)
    spread = 1 + math.log2(11) / 2
    assert analysis.top("markov", 2) == [
        ("in0", pytest.approx(spread)),
        ("in1", pytest.approx(spread)),
    ]
    assert analysis.top("markov", 3, offset=11) == [("hub", 2.0), ("a", 0.0), ("b", 0.0)]
    ranks = [analysis.rank("markov", analysis.find(name)) for name in ("in7", "hub", "é", "tx:t")]
    assert ranks == [1, 12, 13, 0]
    assert len(analysis.ranking("markov")) == len(analysis) - 1
    assert analysis.clusters["absorption"].ids[analysis.find("tx:t")] == -1
    assert analysis.find("nobody") == analysis.find("\ud800") == -1


def test_an_empty_window_has_an_analysis_that_survives_a_restart():
    recomputer = recomputer_of(config())
    analysis = recompute(recomputer, Graph())
    assert (analysis.top("markov", 5), analysis.find("a")) == ([], -1)
    assert same(restarted(recomputer, config()).analysis, analysis)
    assert len(recompute(recomputer, graph_of([("a", "b")]))) == 2


def test_several_methods_run_and_one_that_does_not_apply_is_noted():
    methods = ["clique", "influence", "markov", "topic"]
    settings = config(
        recompute__centralities=methods, recompute__clusterings=["cdce", "absorption"]
    )
    recomputer, graph = (
        recomputer_of(settings),
        graph_of(clique(names("a", 5)), ring(names("r", 4))),
    )
    analysis = recompute(recomputer, graph, (), {"watched": dict.fromkeys(names("a", 3), 1.0)})
    assert list(analysis.scores) == ["clique", "markov", "topic"]
    assert list(analysis.clusters) == ["cdce", "absorption"]
    assert list(analysis.failures) == ["influence"]
    assert any(note.startswith("influence: ") for note in analysis.notes)
    assert same(restarted(recomputer, settings).analysis, analysis)


def test_a_window_past_the_limit_is_read_from_its_latest_transfers_and_says_so():
    settings, graph = config(recompute__max_edges=3), Graph()
    recomputer = recomputer_of(settings)
    pay(graph, 3, 0)
    assert not recompute(recomputer, graph).scope
    pay(graph, 3, 1)
    analysis = recompute(recomputer, graph)
    assert sorted(analysis.names.to_pylist()) == [f"{end}1-{n}" for end in "ab" for n in range(3)]
    assert "latest 3 of the window's 6" in restarted(recomputer, settings).analysis.notes[0]


def test_a_restart_with_other_methods_makes_a_recompute_due():
    recomputer, graph = recomputer_of(config(), live=True), Graph()
    pay(graph, 3, 0)
    recompute(recomputer, graph)
    assert not restarted(recomputer, config(), live=True).due(graph)
    assert restarted(recomputer, config(recompute__centralities=["flow"]), live=True).due(graph)


def test_a_method_may_be_named_only_once():
    with pytest.raises(InputError, match="twice"):
        config(recompute__centralities=["markov", "markov"])


def test_clusters_keep_their_ids_across_renumbering_and_restarts_and_merges_are_reported():
    settings = config(absorption__top=0)
    graph = graph_of([("old", "x")], [("a", "b"), ("b", "a"), ("c", "d"), ("d", "c")])
    recomputer = recomputer_of(settings)
    first = recompute(recomputer, graph)
    ids = {name: first.clusters["absorption"].ids[first.find(name)] for name in ("a", "c", "old")}
    graph.apply(batch_of([("old", "old")], Kind.DELETE_NODE))
    graph.apply(batch_of([("p", "q")]))
    recomputer = restarted(recomputer, settings)
    second = recompute(recomputer, graph)
    now = dict(zip(second.names.to_pylist(), second.clusters["absorption"].ids, strict=True))
    assert (now["a"], now["d"]) == (ids["a"], ids["c"])
    assert now["p"] not in ids.values()
    assert second.positions_in(first).tolist() == [2, 3, 4, 5, -1, -1]
    graph.apply(batch_of([(u, v) for u in "abcd" for v in "abcd" if u != v]))
    (merge,) = recompute(recomputer, graph).clusters["absorption"].merges
    assert (set(merge.parts), merge.size) == ({ids["a"], ids["c"]}, 4)


@pytest.mark.parametrize(
    ("amount", "chosen", "ends"),
    [
        (25.5, {}, True),
        (25.5, {"recompute__end_at_likely_services": False}, False),
        (3, {}, False),  # a rating
        (3, {"recompute__end_at_likely_services": True}, True),
    ],
)
def test_walks_on_payments_end_at_an_address_that_behaves_as_a_service(amount, chosen, ends):
    customers = names("customer", 1023)
    graph = graph_of([("payer", "exchange", amount), *(("exchange", c, amount) for c in customers)])
    analysis = recompute(recomputer_of(config(**chosen)), graph)
    scores = analysis.scores["markov"].values[analysis.find_all(["payer", "exchange"])]
    # The payer stops or moves on, which is a bit; the exchange has 1,024 ends, which is ten.
    assert scores == pytest.approx([1, 0] if ends else [1 + 10 / 2, 10])
    assert any("1 likely service" in note for note in analysis.notes) == ends
    plain = markov_centrality(graph.snapshot(), config().markov, Options())
    assert plain.values.max() == pytest.approx(10)


class TestReuse:
    NODES, EDGES, STEP = 40_000, 100_000, 1000
    SETTINGS = config(recompute__clusterings=[], markov__samples=1024, markov__exact_top=0)

    @pytest.fixture(scope="class")
    @classmethod
    def start(cls):
        """The edges, and a recompute of the first of them."""
        edges = oracle.payments(cls.NODES, 2 * cls.EDGES).astype(str)
        recomputer = recomputer_of(cls.SETTINGS, live=True)
        recompute(recomputer, graph_of(EventBatch.of_edges(*edges[:, : cls.EDGES], time=0)))
        return edges, recomputer

    @pytest.fixture
    def sketches(self, monkeypatch):
        calls, estimate = [], sketch.estimate
        monkeypatch.setattr(sketch, "estimate", lambda *a: calls.append(1) or estimate(*a))
        return calls

    def grown(self, edges, steps):
        return graph_of(EventBatch.of_edges(*edges[:, : self.EDGES + steps * self.STEP], time=0))

    def test_a_small_change_needs_no_sampling_and_stays_close(self, start, sketches):
        edges, recomputer = start
        graph, recomputer = self.grown(edges, 1), restarted(recomputer, self.SETTINGS, live=True)
        payers = [*edges[0, self.EDGES : self.EDGES + 48], *edges[0, :48]]
        analysis = recompute(recomputer, graph, payers[:4])
        assert not sketches
        nodes, walk = analysis.find_all(payers), config(markov__samples=16).markov
        exact = markov_centrality(graph.snapshot(), walk, Options(watched=nodes)).values[nodes]
        errors = np.abs(analysis.scores["markov"].values[nodes] - exact)
        before = start[1].analysis
        stale = np.append(before.scores["markov"].values, 0)[before.find_all(payers)]
        assert errors[:4].max() < 1e-7
        assert errors.mean() < 0.1
        assert errors[4:48].mean() < np.abs(stale - exact)[4:48].mean() / 4

    def test_a_restart_changes_no_later_result(self, start):
        edges, recomputer = start
        steady = restarted(recomputer, self.SETTINGS, live=True)
        recompute(steady, self.grown(edges, 1))
        interrupted, graph = restarted(steady, self.SETTINGS, live=True), self.grown(edges, 2)
        assert same(recompute(steady, graph), recompute(interrupted, graph))

    @pytest.mark.parametrize(("steps", "changed"), [(8, {}), (1, {"seed": 1})])
    def test_much_change_or_other_settings_start_afresh(self, start, sketches, steps, changed):
        settings = config(
            recompute__clusterings=[], markov__samples=1024, markov__exact_top=0, **changed
        )
        recompute(restarted(start[1], settings, live=True), self.grown(start[0], steps))
        assert sketches == [1]


@pytest.mark.parametrize("both_ways", [False, True])
def test_the_default_methods_find_the_same_once_the_job_has_let_go_of_the_pairs(both_ways):
    edges = [
        (f"n{a}", f"n{b}", 1.0, 0) for a, b in np.random.default_rng(0).integers(60, size=(150, 2))
    ]
    graph = Graph()
    graph.apply(batch_of(edges + [(b, a, *rest) for a, b, *rest in edges] * both_ways))
    # Another method reads the pairs, so that the job keeps them.
    alone, beside = (
        recompute(recomputer_of(config(recompute__centralities=methods)), graph)
        for methods in (["markov"], ["markov", "path"])
    )
    assert alone.clusters["absorption"].ids.tolist() == beside.clusters["absorption"].ids.tolist()
    assert alone.top("markov", 60) == beside.top("markov", 60)
