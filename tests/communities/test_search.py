import networkx as nx
import pytest

from connectors.errors import InputError
from connectors.events import Kind
from streamd.communities.search import circles_around, find_communities
from streamd.graph.layout import SERVICE, WATCHED
from tests.support.graphs import batch_of, clique, config, graph_of, names, ring, transaction

CROWD = list(nx.relabel_nodes(nx.random_regular_graph(6, 400, seed=1), str).edges)


def member_sets(graph, cycles=False, **settings):
    return {c.members for c in find_communities(graph, config(**settings).detection, cycles=cycles)}


def only(graph, cycles=False):
    (community,) = find_communities(graph, config().detection, cycles=cycles)
    return community


def test_groups_are_found_exactly_amid_a_crowd():
    ties = [("d0", "1"), ("2", "d3"), ("r0", "3"), ("r2", "4"), ("r4", "leaf")]
    graph = graph_of(CROWD, clique(names("d", 6)), ring(names("r", 8), laps=3), ties)
    assert member_sets(graph) == {tuple(names("d", 6)), tuple(names("r", 8))}


def test_groups_that_one_pair_ties_are_two():
    graph = graph_of(clique(names("a", 5)), clique(names("b", 4)), [("a0", "b0")])
    assert member_sets(graph) == {tuple(names("a", 5)), tuple(names("b", 4))}


def test_trees_trap_the_literal_walker_but_are_no_communities():
    star, chain = [("hub", leaf) for leaf in names("s", 6)], nx.utils.pairwise(names("c", 6))
    graph = graph_of(star * 3, list(chain))
    assert member_sets(graph) == set()
    literal = member_sets(graph, walker__algorithm="literal")
    assert {("hub", *names("s", 6)), tuple(names("c", 6))} <= literal
    assert tuple(names("c", 6)) in member_sets(graph, walker__two_core=False)


def test_one_transaction_makes_no_community():
    assert member_sets(graph_of(transaction("t", names("a", 4), names("b", 4)))) == set()


def test_addresses_that_spend_together_are_a_wallet_and_rank_low():
    spends = [transaction(f"t{n}", ["a", "b"], [f"x{n}", "a"], time=n) for n in range(3)]
    wallet, circle = sorted(
        find_communities(graph_of(*spends, ring(names("r", 4), laps=2)), config().detection),
        key=lambda community: community.members,
    )
    assert (wallet.shape, wallet.circulates) == ("wallet", False)
    assert wallet.score < circle.score / 3


def test_a_relay_is_never_a_member_and_a_mix_is_no_ring():
    mixes = [
        batch_of([("a", f"tx:{n}"), ("b", f"tx:{n}"), (f"tx:{n}", "c")], Kind.COINJOIN)
        for n in range(4)
    ]
    assert member_sets(graph_of(*mixes, [("c", "a")]), cycles=True) == set()


def test_a_service_is_never_a_member():
    graph = graph_of(clique(names("d", 6)))
    graph.mark(["d5"], SERVICE)
    assert member_sets(graph) == {tuple(names("d", 5))}


def test_size_limits_hold():
    graph = graph_of(clique(names("a", 3)), clique(names("b", 5)), clique(names("c", 9)))
    assert member_sets(graph, walker__min_size=4, walker__max_size=6) == {tuple(names("b", 5))}


@pytest.mark.parametrize(
    ("shape", "transfers"),
    [
        ("ring", ring(names("n", 5), laps=3)),
        ("cycle", ring(names("n", 5))),
        ("dense", clique(names("n", 5))),
        ("scatter-gather", [edge for m in names("m", 4) for edge in (("in", m), (m, "out"))]),
        (
            "hub",
            [edge for n in "1234" for edge in (("h", f"a{n}"), ("h", f"b{n}"), (f"a{n}", f"b{n}"))],
        ),
        ("mesh", [("a", "b"), ("b", "c"), ("a", "c")]),
    ],
)
def test_shapes(shape, transfers):
    assert only(graph_of(transfers)).shape == shape


def test_the_score_is_the_weighted_sum_of_its_parts():
    graph = graph_of(ring(names("r", 4), loss=0.02, step=6 * 3600), [("r0", "thief", 100.0)])
    graph.mark(["thief"], WATCHED)
    community = only(graph)
    parts = community.parts
    assert (parts.cohesion, parts.returned) == pytest.approx((8 / 9, 0.98**3), abs=1e-4)
    assert (parts.speed, parts.watchlist) == (0.5, 0.5)
    expected = 0.25 * 8 / 9 + 0.4 * 0.98**3 + 0.1 * parts.volume + 0.1 * 0.5 + 0.15 * 0.5
    assert community.score == pytest.approx(expected, abs=1e-3)
    assert "94% of the money came back" in community.reason
    assert [(t.source, t.target, t.weight, t.time) for t in community.evidence] == ring(
        names("r", 4), loss=0.02, step=6 * 3600
    )


def test_results_do_not_depend_on_threads():
    groups = [clique(names(f"g{n}-", 5)) for n in range(150)]
    graph = graph_of(CROWD, *groups, [(f"g{n}-0", str(n)) for n in range(150)])
    one, two = (find_communities(graph, config(threads=threads).detection) for threads in (1, 2))
    assert one == two
    assert len(one) == 150


def test_circles_around_a_node_hold_it():
    graph = graph_of(
        CROWD, clique(names("a", 5)), clique(names("b", 5)), [("a0", "1"), ("b0", "2")]
    )
    assert [c.members for c in circles_around(graph, "a2", config().detection)] == [
        tuple(names("a", 5))
    ]
    with pytest.raises(InputError, match='no node "nobody"'):
        circles_around(graph, "nobody", config().detection)


def test_a_node_in_no_group_still_has_circles():
    circles = circles_around(
        graph_of([("hub", leaf) for leaf in names("s", 4)]), "s0", config().detection
    )
    assert circles[0].members == ("hub", *names("s", 4))
