"""The memory behind the coins: room for a batch, compaction, and what a checkpoint holds."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from connectors.arrays import offsets_of
from connectors.coins import SATOSHI_PER_BITCOIN
from connectors.errors import InputError
from streamd.compute.kernels import Array, lean_kernel, step
from streamd.compute.serialization import Pieces
from streamd.graph.coins import (
    LISTED,
    OUTSIDE,
    Coins,
    input_count,
    input_nodes_at,
    last_up_to,
    output_nodes_at,
)
from streamd.graph.layout import Log, Payments
from streamd.graph.memory import kept, pieces, roomy, zeros

_MOST_WORDS = 2**31 - 1
_PIECE_PAYMENTS = 1 << 16
_SAME_NODES = np.zeros(0, np.int32)


class Room(NamedTuple):
    """What some transactions may take."""

    words: int = 0
    outputs: int = 0


class _KeptOutputs(NamedTuple):
    """The runs of outputs that a compaction keeps. They are few, since the oldest go first."""

    bounds: Array  # the start of each run, and then its end
    new_start: Array  # the number that each run's first output gets


def room_for(inputs: int, outputs: int) -> Room:
    """The most that so many can take: in LISTED and WIDE transactions."""
    return Room(4 * inputs + 3 * outputs, outputs)


def no_coins(log: Log, payments: Payments) -> Coins:
    """The columns of a graph that has seen no coin."""
    form, count = np.zeros(0, np.uint8), np.zeros(1, np.int64)
    first_row, words, spender = (np.zeros(0, np.int32) for _ in range(3))
    first_word, first_output = np.zeros(1, np.int32), np.zeros(1, np.int32)
    columns = form, first_row, first_word, first_output, words, spender, count
    return Coins(*columns, SATOSHI_PER_BITCOIN, log, payments.serial, payments.time)


def has_room(coins: Coins, room: Room) -> bool:
    """Whether so much more fits without compaction."""
    count = coins.covered[0]
    has_words = coins.first_word[count] + np.int64(room.words) <= len(coins.words)
    return bool(has_words and coins.first_output[count] + room.outputs <= len(coins.spender))


class Compaction:
    """The coins of the live transactions alone, for a payment table cut down to its `keep` rows."""

    def __init__(self, coins: Coins, keep: Array) -> None:
        self._coins, count = coins, int(coins.covered[0])
        self._keep = keep[:count]
        self._live = self._keep & (coins.form[:count] != 0)

    def coins(self, payments: int, spare: Room) -> Coins:
        """With columns for so many payments, and room for at least `spare`; but no spenders."""
        old, count = self._coins, int(np.count_nonzero(self._keep))
        first_word, first_output = (zeros(payments + 1, np.int32) for _ in range(2))
        np.concatenate([*self._starts(old.first_word)], out=first_word[: count + 1])
        np.concatenate([*self._starts(old.first_output)], out=first_output[: count + 1])
        if (needed := int(first_word[count]) + spare.words) > _MOST_WORDS:
            raise InputError("the window holds too many inputs and outputs; lower max_edges")
        words = zeros(min(roomy(needed), _MOST_WORDS), np.int32)
        _copy_words(old, self._live, 0, self._kept_outputs(), _SAME_NODES, words)
        return old._replace(
            form=kept(old.form, self._keep, payments),
            first_row=kept(old.first_row, self._keep, payments),
            first_word=first_word,
            first_output=first_output,
            words=words,
            spender=np.zeros(0, np.int32),
            covered=np.array([count]),
        )

    def saved(self, new_node: Array) -> dict[str, Array | Pieces]:
        """The checkpoint's arrays, with each node's number in it."""
        coins = self._coins

        def words() -> Iterator[Array]:
            kept_outputs = self._kept_outputs()
            for start in range(0, max(len(self._live), 1), _PIECE_PAYMENTS):
                live = self._live[start : start + _PIECE_PAYMENTS]
                size = coins.first_word[start + len(live)] - coins.first_word[start]
                piece = np.empty(size, np.int32)
                yield piece[: _copy_words(coins, live, start, kept_outputs, new_node, piece)]

        return {
            "form": Pieces(lambda: iter([coins.form[: len(self._keep)][self._keep]])),
            "first_word": Pieces(lambda: self._starts(coins.first_word)),
            "first_output": Pieces(lambda: self._starts(coins.first_output)),
            "words": Pieces(words),
            "per_unit": np.array([coins.per_unit]),
        }

    def _starts(self, first: Array) -> Iterator[Array]:
        """What `first_word` or `first_output` becomes, in pieces."""
        yield (end := np.zeros(1, np.int32))
        for part in pieces(len(self._keep)):
            sizes = np.diff(first[part.start : part.stop + 1]) * self._live[part]
            if len(sizes := sizes[self._keep[part]]):
                yield (end := end[-1] + np.cumsum(sizes, dtype=np.int32))

    def _kept_outputs(self) -> _KeptOutputs:
        changes = np.flatnonzero(np.diff(self._live, prepend=False, append=False))
        bounds = self._coins.first_output[changes]
        return _KeptOutputs(bounds, offsets_of(bounds[1::2] - bounds[::2]))


def with_spenders(coins: Coins, spare: Room) -> Coins:
    """What `Compaction.coins` gave, made complete."""
    outputs = int(coins.first_output[coins.covered[0]]) + spare.outputs
    coins = coins._replace(spender=zeros(roomy(outputs), np.int32))
    _find_spenders(coins)
    return coins


def loaded(empty: Coins, saved: dict[str, Array], payment: Array) -> Coins:
    """What `Compaction.saved` gave, beside each log row's `payment`. Compact it before use."""
    count = len(saved["form"])
    starts = np.flatnonzero(np.append(True, payment[1:] != payment[:-1]) & (payment >= 0))
    starts, first_row = starts[payment[starts] < count], np.zeros(count, np.int32)
    first_row[payment[starts]] = starts
    return empty._replace(
        first_row=first_row,
        covered=np.array([count]),
        per_unit=float(saved["per_unit"][0]),
        form=np.array(saved["form"]),
        first_word=np.array(saved["first_word"]),
        first_output=np.array(saved["first_output"]),
        words=np.require(saved["words"], requirements="W"),
    )


@step
def _renumber(nodes: Array, new_node: Array) -> None:
    for at, node in enumerate(nodes):
        if node >= 0:
            nodes[at] = new_node[node]


@step
def _relink(links: Array, outputs: _KeptOutputs) -> None:
    for at, link in enumerate(links):
        if link >= 0:
            # A frozen graph's inputs may since have been linked to outputs past its last run.
            bound = last_up_to(outputs.bounds, len(outputs.bounds), link)
            if bound & 1:
                links[at] = OUTSIDE
            else:
                links[at] = outputs.new_start[bound >> 1] + link - outputs.bounds[bound]


@lean_kernel
def _copy_words(
    coins: Coins, live: Array, start: int, outputs: _KeptOutputs, new_node: Array, into: Array
) -> int:
    """Copy the words of the `live` among the payments from `start` on, and return how many."""
    end = 0
    for tx in range(start, start + len(live)):
        if not live[tx - start]:
            continue
        first, inputs = coins.first_word[tx], input_count(coins, tx)
        words = into[end : end + coins.first_word[tx + 1] - first]
        for at in range(len(words)):
            words[at] = coins.words[first + at]
        _relink(words[:inputs], outputs)
        if len(new_node) and coins.form[tx] & LISTED:
            _renumber(words[input_nodes_at(coins, tx) - first :][:inputs], new_node)
            _renumber(words[output_nodes_at(coins, tx) - first :], new_node)
        end += len(words)
    return end


@lean_kernel
def _find_spenders(coins: Coins) -> None:
    for output in range(coins.first_output[coins.covered[0]]):
        coins.spender[output] = -1
    for tx in range(coins.covered[0]):
        for at in range(coins.first_word[tx], coins.first_word[tx] + input_count(coins, tx)):
            if coins.words[at] >= 0:
                coins.spender[coins.words[at]] = tx
