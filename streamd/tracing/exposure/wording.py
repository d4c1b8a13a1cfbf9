"""The sentence that says where a case's money is."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from connectors.events import RELAY_PREFIX
from connectors.wording import amount, counted, percent
from streamd.graph.window import Graph
from streamd.tracing.exposure.cases import Case, Places
from streamd.tracing.records import RULES, End
from streamd.tracing.watchlist import Watchlist

_NAMED = 3
# What is said of one place, and of several.
_CLAUSES: dict[End, tuple[str, str]] = {
    "service": ("reached the service {}", "reached {:,} services"),
    "hub": ("reached the likely service {}", "reached {:,} likely services"),
    "": ("rests at {}", "rests at {:,} addresses"),
    "limit": ("was not followed beyond {}", "was not followed beyond {:,} addresses"),
}


def sentence(case: Case, watchlist: Watchlist, graph: Graph) -> str:
    """How much left the sources, and each part of it: the parts add up to the whole."""
    money, title = partial(amount, unit=graph.unit_of(case.sources[0])), watchlist.title
    payers, own = title(case.sources[0]), "its"
    if others := len(case.sources) - 1:
        payers += (
            f" and {counted(others, 'connected watched address', 'connected watched addresses')}"
        )
        own = "their"
    opening = f"{money(case.amount)}, {percent(case.share)} of {own} money, left {payers}"
    places, clauses = dict(case.places), []
    if case.is_peel_chain:
        rest = case.largest[0]
        steps = sum(not transfer.source.startswith(RELAY_PREFIX) for transfer in rest.path)
        opening += f" down a peel chain of {counted(steps, 'transfer')}"
        end = next(end for end, group in places.items() if group.largest[0] == rest)
        total, size, largest = places[end]
        places[end] = Places(total - rest.amount, size - 1, largest[1:])
        clauses = [
            f"the remaining {money(rest.amount)} {_CLAUSES[end][0].format(title(rest.name))}"
        ]
        first, *further = _whereabouts(places, money, title)
        clauses += [f"of the peels, {first}", *further]
    else:
        if case.addresses > sum(group.size for group in places.values()):
            opening += f" for {counted(case.addresses, 'address', 'addresses')} in all"
        clauses += _whereabouts(places, money, title)
    for part, fate in (
        (case.fees, "went to fees"),
        (case.no_address, "went to outputs without an address"),
        (case.unfollowed, "was too diluted to follow"),
    ):
        if part:
            clauses.append(f"{money(part)} {fate}")
    if case.unfunded:
        more = counted(case.unfunded, "more address", "more addresses")
        clauses.append(f"its go-betweens paid {more} from funds that the input does not show")
    way = RULES[case.rule]
    if any(t.target.startswith(RELAY_PREFIX) for place in case.largest[:1] for t in place.path):
        way += "; the largest part went through a transaction that joins many payers"
    return f"{opening}: {'; '.join(clauses)} ({way})."


def _whereabouts(
    places: dict[End, Places], money: Callable[[float], str], title: Callable[[str], str]
) -> Iterator[str]:
    for end, (one, several) in _CLAUSES.items():
        total, size, largest = places.get(end, Places(0.0, 0, []))
        if size == 1:
            yield f"{money(total)} {one.format(title(largest[0].name))}"
        elif size:
            named = [f"{money(each.amount)} at {title(each.name)}" for each in largest[:_NAMED]]
            lead = "namely" if size <= _NAMED else "including"
            yield f"{money(total)} {several.format(size)}, {lead} {_listed(named)}"


def _listed(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}"
