from connectors.events import Kind
from streamd.engine import Engine
from streamd.graph.layout import MEMBER
from tests.support.graphs import batch_of, clique, config, names, ring


def engine_with(**settings):
    return Engine(config(**settings), inline_recompute=False)


def feed(engine, transfers, kind=Kind.TRANSFER):
    """The last state of each community that the transfers changed."""
    findings = [engine.ingest(batch_of(transfers, kind)), engine.close_tick()]
    return {c.id: c for part in findings for c in part.communities}


def story(community):
    return [(change.what, change.size) for change in community.history]


def test_a_ring_keeps_its_id_from_its_first_lap_on():
    engine, hops = engine_with(), ring(names("r", 5), laps=3)
    (chain,) = feed(engine, hops[:4]).values()
    first, closed = feed(engine, hops[4:5]).values()
    assert (chain.shape, closed.id, closed.status) == ("chain", chain.id, "merged")
    assert closed.history[-1].other == first.id
    (later,) = feed(engine, hops[5:]).values()
    assert (first.shape, later.shape) == ("cycle", "ring")
    assert (later.id, later.first_seen, later.transfers) == (first.id, hops[4][3], 15)


def test_a_group_grows_shrinks_and_dissolves_under_one_id():
    engine = engine_with()
    (label,) = feed(engine, clique(names("d", 5)))
    assert feed(engine, [(m, "new", 1.0, 100) for m in names("d", 4)]).keys() == {label}
    feed(engine, [("d0", "d0", 0.0, 200)], Kind.DELETE_NODE)
    (last,) = feed(
        engine, [(m, m, 0.0, 300) for m in ("d1", "d2", "d3")], Kind.DELETE_NODE
    ).values()
    assert (last.id, last.status) == (label, "dissolved")
    assert story(last) == [("formed", 5), ("grew", 6), ("shrank", 5), ("dissolved", 5)]
    assert engine.communities() == []


def test_groups_merge_into_the_older_and_split_again():
    engine, left, right = engine_with(), names("a", 4), names("b", 4)
    (older,) = feed(engine, clique(left))
    (younger,) = feed(engine, clique(right, start=100))
    ties = [(a, b, 3.0**n, 200) for n, a in enumerate(left) for b in right]
    merged = feed(engine, ties)
    assert (merged[younger].status, merged[younger].history[-1].other) == ("merged", older)
    assert merged[older].members == (*left, *right)
    halves = feed(engine, [(a, b, 0.0, 300) for a, b, _, _ in ties], Kind.DELETE)
    assert {c.members for c in halves.values()} == {tuple(left), tuple(right)}
    assert {c.history[-1].what for c in halves.values()} == {"split"}
    assert {c.history[-1].other for c in halves.values()} == halves.keys()
    assert older in halves


def test_an_expired_community_leaves_the_ranking_with_its_full_evidence():
    engine, group = engine_with(window="1h"), clique(names("d", 6))
    (label,) = feed(engine, [(a, b, w, 60 * t) for a, b, w, t in group])
    last = feed(engine, [("x", "y", 1.0, 3600 + 60 * minute) for minute in range(20)])[label]
    assert (last.status, last.members, len(last.evidence)) == (
        "dissolved",
        tuple(names("d", 6)),
        15,
    )
    assert "shrank" in dict(story(last))
    assert engine.communities() == []
    assert not (engine.graph.adjacency.nodes["flags"] & MEMBER).any()


def test_the_weakest_is_displaced_from_a_full_ranking():
    engine = engine_with(walker__top_n=2)
    (weak,) = feed(engine, clique(names("w", 3)))
    changed = feed(engine, ring(names("r", 4), start=100) + ring(names("s", 4), start=600))
    assert changed[weak].status == "displaced"
    assert [c.shape for c in engine.communities()] == ["cycle", "cycle"]


def test_round_trips_that_share_their_way_are_one_community():
    noise = [(m, f"{m}-{n}", 1.0, 0) for m in "abcde" for n in range(9)]
    engine = engine_with(detectors__fan_out__enabled=False)
    (label,) = feed(engine, noise + ring(list("abcd")))
    changed = feed(engine, ring(list("abce"), start=1000, amount=5000))
    assert changed.keys() == {label}
    assert changed[label].members == tuple("abcde")


def test_shedding_skips_tours_and_the_sweep_makes_up_for_them():
    engine = engine_with()
    engine.shedding = True
    assert feed(engine, clique(names("d", 5))) == {}
    assert (engine.summary().tours, engine.tours_shed > 0) == (0, True)
    assert [c.members for c in engine.walk_idle().communities] == [tuple(names("d", 5))]


def test_a_ring_that_comes_back_is_recognised_though_a_member_has_changed():
    engine, members = engine_with(window="1d"), names("r", 10)
    (first,) = [c for c in feed(engine, ring(members, laps=2)).values() if c.circulates]
    assert feed(engine, [("x", "y", 1.0, 2e5)])[first.id].status == "dissolved"
    engine = Engine.restore(engine.freeze()(), engine.config)
    feed(
        engine,
        ring(["new", *members[1:]], 2, start=3e5) + ring(names("other", 10), 2, start=4e5 - 9e4),
    )
    assert {c.members[0]: c.previous for c in engine.communities()} == {
        "new": first.id,
        "other0": None,
    }


def test_money_that_goes_round_five_times_is_counted_once():
    (group,) = [
        c for c in feed(engine_with(), ring(list("abcd"), laps=5, loss=0)).values() if c.circulates
    ]
    assert (group.principal, group.volume) == (100, 2000)
    assert group.reason.startswith(
        "4 addresses passed an amount of 100 along a ring in 20 transfers"
    )
