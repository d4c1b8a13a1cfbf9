from connectors.tags import Tag
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Watchlist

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
