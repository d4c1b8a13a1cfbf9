"""What an exposure alert says: one sentence, and beside it where each part of the money is."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from connectors.events import RELAY_PREFIX
from connectors.wording import amount, counted
from streamd.findings.records import Fate, Held, Part
from streamd.graph.window import Graph
from streamd.tracing.exposure.whereabouts import Places, Whereabouts
from streamd.tracing.records import RULES, UNSEEN, End
from streamd.tracing.watchlist import Watchlist

_NAMED = 3
# For each reason to stop: its name, and what is said of one place and of several.
_ENDS: dict[End, tuple[Fate, str, str]] = {
    "service": ("at_services", "reached the service {}", "reached {:,} services"),
    "hub": ("at_likely_services", "reached the likely service {}", "reached {:,} likely services"),
    "": ("resting", "rests at {}", "rests at {:,} addresses"),
    "limit": ("not_followed", "was followed only to {}", "was followed only to {:,} addresses"),
    "unseen": ("unseen", "is unseen from {} on", "is unseen from {:,} contracts on"),
}
_TELLING_SHARE = 0.1  # a smaller part at services is left to the breakdown


def sentence(money: Whereabouts, watchlist: Watchlist, graph: Graph) -> str:
    """How much left the sources, and the part that matters: at services, or else the largest."""
    payers = f"watched address {watchlist.title(money.hauls[0].source)}"
    if others := len(set(map(graph.address_of, money.sources))) - 1:
        payers += f" and {counted(others, 'other')}"
    text = f"{_listed(((it.amount, it.source) for it in money.hauls), graph)} left {payers}"
    text += " down a peel chain" if money.is_peel_chain else ""
    if not money.places:
        return f"{text}."
    shares = {end: sum(it.share for it in money.places if it.end == end) for end in _ENDS}
    services: tuple[End, ...] = ("service", "hub")
    telling = (end for end in services if shares[end] >= _TELLING_SHARE)
    end = next(telling, max(shares, key=shares.__getitem__))
    places, (_, one, several) = [it for it in money.places if it.end == end], _ENDS[end]
    names = {graph.address_of(place.name) for it in places for place in it.largest}
    size = len(names) + sum(it.size - len(it.largest) for it in places)
    fate = several.format(size) if size > 1 else one.format(watchlist.title(_node(places[0])))
    return f"{text}; {_listed(((it.amount, _node(it)) for it in places), graph)} {fate}."


def _node(places: Places) -> str:
    return places.largest[0].name


def _listed(amounts: Iterable[tuple[float, str]], graph: Graph) -> str:
    """Amounts, each in the asset of the node beside it."""
    texts = [amount(value, graph.unit_of(node)) for value, node in amounts]
    if len(texts) > _NAMED:
        texts[_NAMED - 1 :] = [f"{len(texts) - _NAMED + 1} more assets"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))


def breakdown(money: Whereabouts, named: int = _NAMED) -> tuple[Part, ...]:
    """A part for each fate and asset."""
    parts = []
    for end, (fate, _, _) in _ENDS.items():
        for it in (places for places in money.places if places.end == end):
            largest = tuple(Held(place.name, place.amount) for place in it.largest[:named])
            parts.append(Part(fate, it.amount, it.size, largest, _node(it)))
    for haul in money.hauls:
        lost: dict[Fate, float] = {
            "fees": haul.fees,
            "no_address": haul.no_address,
            "diluted": haul.unfollowed,
        }
        parts += [Part(fate, value, node=haul.source) for fate, value in lost.items() if value]
    return tuple(parts)


def remarks(money: Whereabouts) -> Iterator[str]:
    """What the figures rest on."""
    yield f"The money was {RULES[money.rule]}."
    yield from money.conversions
    if any(it.end == "unseen" for it in money.places):
        yield f"A part {UNSEEN}."
    if any(t.target.startswith(RELAY_PREFIX) for place in money.largest[:1] for t in place.path):
        yield "The largest part went through a transaction that joins many payers."
    if money.unfunded:
        more = counted(money.unfunded, "more address", "more addresses")
        yield f"Its go-betweens paid {more} from funds that the input does not show."
