import random

from connectors.own import OwnAddresses
from connectors.tags import Tag
from streamd.graph.reading import Role
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Noted, Watchlist
from tests.support.graphs import graph_of

CHECKSUMMED = "0x" + "aB" * 20


def test_a_service_is_watched_only_if_it_is_accused_of_a_crime():
    tags = [Tag("a", category="user"), Tag("b", category="Exchange")]
    tags.append(Tag("c", category="mixing service", abuse="scam"))
    watchlist = Watchlist(WatchSettings(addresses=("d",), services=("e",)), tags)
    assert (watchlist.watched, watchlist.services) == (("a", "c", "d"), ("b", "c", "e"))
    attributes = watchlist.node_attributes()
    assert attributes["watched"] == {"a": 1, "c": 1, "d": 1}
    assert attributes["scam"] == attributes["mixing_service"] == {"c": 1}


def test_case_matters_only_where_the_address_format_says_so():
    watchlist = Watchlist(WatchSettings(), [Tag(CHECKSUMMED), Tag("1Abc")])
    assert set(watchlist.watched) == {CHECKSUMMED, CHECKSUMMED.lower(), "1Abc"}


def test_another_tag_clears_a_watched_address_unless_one_accuses_it():
    tags = [Tag("a"), Tag("a", category="victim", watch=False), Tag("b", category="exchange")]
    tags += [Tag("b", abuse="sanction"), Tag("c", category="mixer"), Tag("c", abuse="sanction")]
    lists = Watchlist(WatchSettings(), tags)
    assert [*map(lists.risk_of, "abc")] == ["", "sanctions", "sanctions"]
    assert [*map(lists.category_of, "abcd")] == ["victim", "sanctions", "sanctions", ""]
    assert lists.counts() == (3, 3, 2, 2, 0) and lists.has_risky
    assert not Watchlist(WatchSettings(), tags[:3]).has_risky


def test_after_any_changes_the_roles_are_those_of_a_fresh_start():
    draw, token = random.Random(0), "@0x" + "7" * 40
    names = [address + asset for address in "abcde" for asset in ("", token)]
    kinds = ["", "exchange", "mixer", "victim", "coinjoin"]
    graph = graph_of([(name, "z" + name[1:]) for name in names])
    lists, labels, added = Watchlist(WatchSettings()), {}, {}
    lists.mark(graph)

    def some_tag(name):
        return Tag(name, category=draw.choice(kinds), watch=draw.choice([None, True, False]))

    for _ in range(150):
        name, choice, is_removed = draw.choice(names), draw.random(), draw.random() < 0.5
        if choice < 0.3:
            tags, own = map(some_tag, draw.sample(names, 4)), OwnAddresses.of(draw.sample(names, 3))
            lists.replace(lists.prepare(lists.settings, tags, own))
        elif choice < 0.65:
            labels[name] = None if is_removed else some_tag(name)
            lists.set_labels({name: labels[name]})
        else:
            added[name] = None if is_removed else "ann"
            lists.ours.note(name, added[name])
            lists.ours.mark_noted([name])
        ours = OwnAddresses.of({name: it for name, it in added.items() if it})
        noted = Noted([*filter(None, labels.values())], ours)
        fresh = Watchlist(lists.settings, lists.tags, own=lists.ours.listed, noted=noted)
        assert (lists.counts(), lists.watched) == (fresh.counts(), fresh.watched)
        scratch = graph_of([(name, "z" + name[1:]) for name in names])
        lists.mark_present(scratch)
        for role, has in (
            (Role.WATCHED, fresh.is_watched),
            (Role.SERVICE, fresh.is_service),
            (Role.RISKY, fresh.is_risky),
            (Role.OWN, fresh.is_own),
        ):
            for each in (graph, scratch):
                assert each.has_role(each.find_all(names), role).tolist() == [*map(has, names)]
