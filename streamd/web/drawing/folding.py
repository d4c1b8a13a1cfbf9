"""A case as columns from its sources to its cash-outs, with what is too many folded into groups."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from typing import NamedTuple

from streamd.communities.flows.flow import side_of
from streamd.web.drawing.layout import Link, Point, in_columns, payment_order

Pairs = Mapping[Link, tuple[float, int]]  # the amount and the number of transfers

_WHOLE_NODES = 32  # up to these are all drawn, if their columns fit
_WHOLE_COLUMNS = 9
_WHOLE_ROWS = 12
_SINGLE_HOPS = 3  # later hops share one group
_END_ROWS = 8  # addresses drawn singly among the sources, and among the ends
_HOP_ROWS = 3
OPENED_ROWS = 10  # addresses that leave a group when it is opened
_FLOWS = 36  # beside each node's largest in and out


class Folded(NamedTuple):
    places: dict[str, Point]  # of addresses and groups
    pairs: Pairs  # between those; a group's are the sums of its addresses'
    links: list[Link]  # the pairs to draw
    groups: dict[str, list[str]]  # the addresses that each stands for, the largest first
    captions: list[str]  # of the columns


def fold(
    pairs: Pairs,
    sources: Sequence[str],
    destinations: Sequence[str],
    tagged: Container[str],
    unit_of: Callable[[str], str] = lambda name: "",
    opened: Sequence[str] = (),
) -> Folded:
    """Tagged addresses are folded last, and before them those that move the most.

    A group holds one asset. Each time that it is among `opened`, it gives up its largest few.
    Without `sources` it is no case, and its columns get no captions.
    """
    paid, received = defaultdict[str, float](float), defaultdict[str, float](float)
    for (source, target), (weight, _) in pairs.items():
        paid[source] += abs(weight)
        received[target] += abs(weight)
    names = dict.fromkeys(name for link in pairs for name in link)
    moved = {name: paid.get(name, 0.0) + received.get(name, 0.0) for name in names}
    # A source or destination that mostly passes money on belongs among the hops.
    putting_in, keeping = (
        {name for name in listed if side_of(paid.get(name, 0), received.get(name, 0)) == side}
        for listed, side in ((sources, "source"), (destinations, "end"))
    )
    starts = [name for name in names if name in putting_in or name not in received]
    starts = starts or [next((name for name in sources if name in paid), next(iter(names)))]
    ends = [name for name in names if name not in paid or (name in keeping and name not in starts)]
    outer = {*starts, *ends}
    inner = [name for name in moved if name not in outer]

    middle = _whole_middle(inner, pairs) if len(moved) <= _WHOLE_NODES else None
    if middle is not None and max(map(len, [starts, ends, *middle])) <= _WHOLE_ROWS:
        layers = [("", column, _WHOLE_ROWS) for column in middle]
        end_rows = _WHOLE_ROWS
    else:
        layers, end_rows = _by_hops(starts, inner, pairs), _END_ROWS
    layers = [("Sources", starts, end_rows), *layers, ("Cash-outs and ends", ends, end_rows)]
    layers = [layer for layer in layers if layer[1]]

    columns: list[list[str]] = []
    groups: dict[str, list[str]] = {}
    drawn_as: dict[str, str] = {}
    for number, (_, layer, rows) in enumerate(layers):
        ranked = sorted(layer, key=lambda name: (name not in tagged, -moved[name], name))
        single, rest = (ranked, []) if len(ranked) <= rows + 1 else (ranked[:rows], ranked[rows:])
        by_unit = defaultdict[str, list[str]](list)
        for name in rest:
            by_unit[unit_of(name)].append(name)
        own = {}
        for unit, inside in by_unit.items():
            group = f"({unit or 'addresses'} folded in column {number + 1})"
            freed = OPENED_ROWS * opened.count(group)
            if len(inside) > freed + 1:
                inside, own[group] = inside[:freed], inside[freed:]
                drawn_as |= dict.fromkeys(own[group], group)
            single += inside
        drawn_as |= {name: name for name in single}
        groups |= own
        columns.append([*single, *own])

    summed: dict[Link, tuple[float, int]] = {}
    for (source, target), (weight, count) in pairs.items():
        if (link := (drawn_as[source], drawn_as[target]))[0] != link[1]:
            before = summed.get(link, (0.0, 0))
            summed[link] = (before[0] + weight, before[1] + count)
    is_large = bool(groups or opened)
    links = _main_links(summed, columns) if is_large else list(summed)
    places = in_columns(columns, links)
    places = _spread(places, columns) if is_large else places
    return Folded(places, summed, links, groups, [caption for caption, _, _ in layers if sources])


def _whole_middle(inner: list[str], pairs: Pairs) -> list[list[str]] | None:
    columns = payment_order(inner, [link for link in pairs if set(link) <= set(inner)])
    return columns if len(columns) + 2 <= _WHOLE_COLUMNS else None


def _by_hops(starts: list[str], inner: list[str], pairs: Pairs) -> list[tuple[str, list[str], int]]:
    """The addresses in between, by their fewest hops from a source: caption, names and rows."""
    payees = defaultdict(list)
    for source, target in pairs:
        payees[source].append(target)
    between, waiting, frontier, hops = set(inner), set(payees).difference(starts), starts, []
    while frontier := list({to: None for at in frontier for to in payees[at] if to in waiting}):
        waiting.difference_update(frontier)
        hops.append([name for name in frontier if name in between])
    layers = [(f"Hop {at}", names, _HOP_ROWS) for at, names in enumerate(hops, 1)]
    if len(hops) > _SINGLE_HOPS + 1:
        later = [name for names in hops[_SINGLE_HOPS:] for name in names]
        layers[_SINGLE_HOPS:] = [(f"Hops {_SINGLE_HOPS + 1} to {len(hops)}", later, 0)]
    return [("Other payers", sorted(waiting & between), 0), *layers]


def _main_links(pairs: Pairs, columns: list[list[str]]) -> list[Link]:
    """Of the flows that go to the right: the largest, and each node's largest in and out."""
    column = {name: at for at, names in enumerate(columns) for name in names}
    onward = [link for link in pairs if column[link[0]] < column[link[1]]]
    onward.sort(key=lambda link: abs(pairs[link][0]))
    largest_out, largest_in = ({link[end]: link for link in onward} for end in (0, 1))
    kept = {*onward[-_FLOWS:], *largest_out.values(), *largest_in.values()}
    return [link for link in pairs if link in kept]


def _spread(places: dict[str, Point], columns: list[list[str]]) -> dict[str, Point]:
    """Every column over the same height, in the order that it has."""
    spread, height = {}, max(3.0, max(map(len, columns)) / 4)
    for x, names in enumerate(columns):
        for row, name in enumerate(sorted(names, key=lambda name: places[name][1])):
            spread[name] = (float(x), height * (row + 0.5) / len(names))
    return spread
