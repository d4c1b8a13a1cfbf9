"""Compaction, piece by piece, against the same done at once."""

import numpy as np
import pytest

from streamd.graph import memory
from streamd.graph.text import as_list, encoded, packed_down, spans_of, total_length


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(memory, "_PIECE_ROWS", 7)


@pytest.mark.parametrize("rows", [0, 1, 7, 50])
def test_the_marked_rows_are_kept_in_order(rows):
    keep, column = np.random.default_rng(rows).random(rows) < 0.8, np.arange(1, 61)
    expected = column[:rows][keep].tolist()
    assert memory.kept(column, keep, 55).tolist() == expected + [0] * (55 - len(expected))
    assert memory.kept(column, keep, len(expected), -np.arange(61)).tolist() == [
        -value for value in expected
    ]
    assert memory.kept_before(keep).tolist() == [0, *np.cumsum(keep)]


def test_packing_drops_dead_text_and_leaves_the_old_for_a_frozen_graph():
    words = [f"word-{number}" for number in range(30)]
    offsets, text = encoded(words)
    before, spans = spans_of(offsets), spans_of(offsets)[::-1].copy()
    spans[::3] = 0
    live = [word if number % 3 else "" for number, word in enumerate(reversed(words))]
    packed, used = packed_down(spans, text, total_length(spans))
    assert bytes(packed).decode() == "".join(live) and used == len(packed)
    assert as_list(spans, packed) == live and not spans[::3].any()
    assert as_list(before, text) == words


def test_a_large_window_holds_a_smaller_share_of_dead_rows():
    assert memory.roomy(1000) == 1401
    assert 66_000_000 < memory.roomy(60_000_000) < 67_000_000
