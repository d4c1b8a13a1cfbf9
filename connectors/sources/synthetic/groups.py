"""Groups to plant in a stream: rings of several laps, rings of one lap, and dense groups."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from connectors.sources.synthetic.transactions import Array

GroupKind = Literal["ring", "cycle", "dense"]
GROUP_KINDS: tuple[GroupKind, ...] = ("ring", "cycle", "dense")
SMALLEST, LARGEST = 4, 15
LONGEST_HOPS = 1.5 * LARGEST * (LARGEST - 1)  # no group lasts longer


class Planted(NamedTuple):
    """The truth about one group. A `cycle` is a ring of one lap."""

    kind: GroupKind
    members: tuple[str, ...]
    start: float
    completed: float  # the time of its last transfer between members


class Script(NamedTuple):
    """A group's transfers. Members are numbered from 0, and outsiders go on from there."""

    source: Array
    target: Array
    weight: Array  # about 1
    time: Array  # in hops from the start
    completed: float
    outsiders: int


def script(random: np.random.Generator, kind: GroupKind, size: int) -> Script:
    """A ring loses up to 3% a hop. Each member has 0 to 2 transfers to or from outsiders."""
    weight: Array
    if kind == "dense":
        source, target = _dense_pairs(random, size)
        weight = random.lognormal(0, 0.5, len(source))
    else:
        source = np.tile(np.arange(size), 1 if kind == "cycle" else random.integers(3, 7))
        target = (source + 1) % size
        weight = np.cumprod(1 - random.uniform(0, 0.03, len(source)))
    time = np.cumsum(random.uniform(0.5, 1.5, len(source)))
    member = np.arange(size).repeat(random.integers(0, 3, size))
    outsider, pays = size + np.arange(len(member)), random.random(len(member)) < 0.5
    return Script(
        np.append(source, np.where(pays, member, outsider)),
        np.append(target, np.where(pays, outsider, member)),
        np.append(weight, random.lognormal(-1.5, 1, len(member))),
        np.append(time, random.uniform(0, time[-1], len(member))),
        float(time[-1]),
        len(member),
    )


def _dense_pairs(random: np.random.Generator, size: int) -> tuple[Array, Array]:
    """Each member pays 40 to 80% of the others, is paid, and deals with half of them or more."""
    while True:
        pays = random.random((size, size)) < random.uniform(0.4, 0.8)
        np.fill_diagonal(pays, False)
        partners = (pays | pays.T).sum(axis=1)
        if pays.any(axis=0).all() and pays.any(axis=1).all() and 2 * partners.min() >= size:
            source, target = random.permutation(np.argwhere(pays)).T
            return source, target
