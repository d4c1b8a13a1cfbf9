"""Where to draw the nodes of a small directed graph. Neighbours lie about one unit apart."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, shortest_path

Point = tuple[float, float]
Link = tuple[str, str]

_LARGEST_CIRCLE = 30
_TALLEST_COLUMN = 24
_LONGEST_ROW = 16
_ROW_HEIGHT = 0.42
_STRESS_ROUNDS = 60


def lay_out(names: Sequence[str], links: Sequence[Link]) -> dict[str, Point]:
    """A circle for money that goes round, columns for money that moves on, else a distance map.

    `links` come in the order of their first transfer, so a circle reads clockwise in time.
    """
    if not names:
        return {}
    ordered = _along_links(names, links)
    circular = is_circular(names, links)
    if circular and len(names) <= _LARGEST_CIRCLE:
        return _on_circle(ordered)
    sources, targets = ({link[end] for link in links} for end in (0, 1))
    gathers = len(sources - targets) > len(targets - sources)
    # Columns are built from the narrow end: the last payee, where money gathers.
    onward = [(target, source) for source, target in links] if gathers else links
    columns = payment_order(names, onward)
    fits = len(columns) <= _LONGEST_ROW and max(map(len, columns)) <= _TALLEST_COLUMN
    if circular or not fits:
        return _by_distance(ordered, links)
    places = in_columns(columns, onward)
    return {name: (-x if gathers else x, y) for name, (x, y) in places.items()}


def place_around(places: dict[str, Point], centre: str, names: Iterable[str]) -> None:
    """Add `names` in the free spots nearest to `centre`, outward first. Nothing else moves."""
    taken = np.array([complex(*point) for point in places.values()])
    origin = complex(*places[centre])
    outward = np.angle(origin - taken.mean()) if len(taken) > 1 else 0.0
    turns = np.array(sorted(range(-11, 13), key=abs)) * math.pi / 12
    radii = 1.1 + 0.7 * np.arange(12)
    spots = origin + np.outer(radii, np.exp(1j * (outward + turns))).ravel()
    # Straight back through the drawing costs as much as two rings further out.
    spots = spots[np.argsort(np.add.outer(radii, 0.5 * np.abs(turns)).ravel(), kind="stable")]
    room = np.abs(spots[:, None] - taken).min(axis=1)
    for name in names:
        spot = spots[np.argmax(np.minimum(room, 0.7))]
        places[name] = (float(spot.real), float(spot.imag))
        room = np.minimum(room, np.abs(spots - spot))


def is_circular(names: Sequence[str], links: Sequence[Link]) -> bool:
    """Whether most of the nodes can all reach each other."""
    _, components = connected_components(_adjacency(names, links), connection="strong")
    return 2 * int(np.bincount(components).max()) > len(names)


def _adjacency(names: Sequence[str], links: Sequence[Link]) -> csr_matrix:
    number = {name: at for at, name in enumerate(names)}
    ends = [[number[link[end]] for link in links] for end in (0, 1)]
    return csr_matrix((np.ones(len(links)), ends), shape=(len(names), len(names)))


def payment_order(names: Sequence[str], links: Sequence[Link]) -> list[list[str]]:
    """Each node one column after its last payer. A cycle is cut where money first enters it."""
    payers: dict[str, set[str]] = {name: set() for name in _along_links(names, links)}
    for source, target in links:
        payers[target].add(source)
    columns = []
    while payers:
        waiting = payers.keys()
        ready = [name for name in waiting if waiting.isdisjoint(payers[name])]
        columns.append(ready or [next(iter(waiting))])
        for name in columns[-1]:
            del payers[name]
    return columns


def in_columns(columns: list[list[str]], links: Sequence[Link]) -> dict[str, Point]:
    """A place for each node of `columns`, as level with its payers as there is room for."""
    payers = defaultdict(list)
    for source, target in links:
        payers[target].append(source)
    places: dict[str, Point] = {}
    for x, column in enumerate(columns):
        wanted = {
            name: fmean([places[payer][1] for payer in payers[name] if payer in places] or [0])
            for name in column
        }
        # Level with its payers where there is room, and then the column is centred on them.
        ordered, rows, lowest = sorted(column, key=wanted.__getitem__), [], -math.inf
        for name in ordered:
            lowest = max(wanted[name], lowest + _ROW_HEIGHT)
            rows.append(lowest)
        shift = (sum(rows) - sum(wanted.values())) / len(rows)
        places |= {name: (float(x), y - shift) for name, y in zip(ordered, rows, strict=True)}
    return places


def _along_links(names: Sequence[str], links: Sequence[Link]) -> list[str]:
    """Depth first from the earliest payer, so that a ring comes out in its own order."""
    payees = defaultdict(list)
    for source, target in links:
        payees[source].append(target)
    seen: dict[str, None] = {}
    stack = [*(source for source, _ in links), *names][::-1]
    while stack:
        if (name := stack.pop()) not in seen:
            seen[name] = None
            stack += payees[name][::-1]
    return list(seen)


def _on_circle(names: Sequence[str]) -> dict[str, Point]:
    radius, turn = max(0.8, len(names) / 7), 2 * math.pi / len(names)
    return {
        name: (radius * math.sin(at * turn), -radius * math.cos(at * turn))
        for at, name in enumerate(names)
    }


def _by_distance(names: Sequence[str], links: Sequence[Link]) -> dict[str, Point]:
    """Gansner, Koren and North, "Graph Drawing by Stress Majorization", from a circle."""
    hops = shortest_path(_adjacency(names, links), directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    pull = 1 / np.maximum(hops, 1) ** 2
    np.fill_diagonal(pull, 0)
    points = np.array([complex(*point) for point in _on_circle(names).values()])
    for _ in range(_STRESS_ROUNDS):
        apart = points[:, None] - points
        ideal = points + hops * apart / np.maximum(np.abs(apart), 1e-9)
        points = (pull * ideal).sum(axis=1) / pull.sum(axis=1)
    points -= points.mean()
    points *= np.exp(-0.5j * np.angle((points**2).sum()))  # the long axis lies flat
    return {name: (z.real, z.imag) for name, z in zip(names, points.tolist(), strict=True)}
