"""What an exposure alert says: one sentence, and beside it where each part of the money is."""

from __future__ import annotations

from collections.abc import Iterator

from connectors.events import RELAY_PREFIX
from connectors.wording import amount, counted
from streamd.findings.records import Fate, Held, Part
from streamd.tracing.exposure.whereabouts import Whereabouts
from streamd.tracing.records import RULES, End
from streamd.tracing.watchlist import Watchlist

_NAMED = 3
# For each reason to stop: its name, and what is said of one place and of several.
_ENDS: dict[End, tuple[Fate, str, str]] = {
    "service": ("at_services", "reached the service {}", "reached {:,} services"),
    "hub": ("at_likely_services", "reached the likely service {}", "reached {:,} likely services"),
    "": ("resting", "rests at {}", "rests at {:,} addresses"),
    "limit": ("not_followed", "was followed only to {}", "was followed only to {:,} addresses"),
}
_TELLING_SHARE = 0.1  # a smaller part at services is left to the breakdown


def sentence(money: Whereabouts, watchlist: Watchlist, unit: str) -> str:
    """How much left the sources, and the part that matters: at services, or else the largest."""
    payers = f"watched address {watchlist.title(money.sources[0])}"
    if others := len(money.sources) - 1:
        payers += f" and {counted(others, 'other')}"
    text = f"{amount(money.amount, unit)} left {payers}"
    text += " down a peel chain" if money.is_peel_chain else ""
    if not (places := money.places):
        return f"{text}."
    least = _TELLING_SHARE * money.amount
    services: tuple[End, ...] = ("service", "hub")
    end = next(
        (end for end in services if end in places and places[end].amount >= least),
        max((end for end in _ENDS if end in places), key=lambda end: places[end].amount),
    )
    (total, size, largest), (_, one, several) = places[end], _ENDS[end]
    fate = one.format(watchlist.title(largest[0].name)) if size == 1 else several.format(size)
    return f"{text}; {amount(total, unit)} {fate}."


def breakdown(money: Whereabouts) -> tuple[Part, ...]:
    """The parts add up to the amount."""
    parts = []
    for end, (fate, _, _) in _ENDS.items():
        if places := money.places.get(end):
            largest = tuple(Held(place.name, place.amount) for place in places.largest[:_NAMED])
            parts.append(Part(fate, places.amount, places.size, largest))
    parts += [Part("fees", money.fees), Part("no_address", money.no_address)]
    return tuple(part for part in (*parts, Part("diluted", money.unfollowed)) if part.amount)


def remarks(money: Whereabouts) -> Iterator[str]:
    """What the figures rest on."""
    yield f"The money was {RULES[money.rule]}."
    if any(t.target.startswith(RELAY_PREFIX) for place in money.largest[:1] for t in place.path):
        yield "The largest part went through a transaction that joins many payers."
    if money.unfunded:
        more = counted(money.unfunded, "more address", "more addresses")
        yield f"Its go-betweens paid {more} from funds that the input does not show."
