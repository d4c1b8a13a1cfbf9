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
    packed, used = packed_down(spans, memory.Outgoing(text), total_length(spans))
    assert bytes(packed).decode() == "".join(live) and used == len(packed)
    assert as_list(spans, packed) == live and not spans[::3].any()
    assert as_list(before, text) == words


@pytest.mark.parametrize("is_shared", [False, True])
def test_a_large_text_is_given_up_while_it_is_packed_unless_a_view_of_it_is_held(
    monkeypatch, is_shared
):
    monkeypatch.setattr(memory, "_PIECE_ROWS", 5000)
    monkeypatch.setattr("streamd.graph.text._LEAST_STRETCH", 1)
    words = [f"{number:041}" for number in range(20_000)]
    offsets, text = encoded(words)
    old = memory.Outgoing(memory.grown(text, len(text), len(text)))
    view = old.array[1:] if is_shared else None
    order = np.random.default_rng(0).permutation(len(words))[:15_000]
    spans = spans_of(offsets)[order]
    packed, used = packed_down(spans, old, total_length(spans))
    assert as_list(spans, packed) == [words[at] for at in order] and used == 41 * 15_000
    if is_shared:
        assert (view == text[1:]).all()
    else:
        assert not old.array[: len(text) * 7 // 8].any()


def test_a_large_window_holds_a_smaller_share_of_dead_rows():
    assert memory.roomy(1000) == 1401
    assert 66_000_000 < memory.roomy(60_000_000) < 67_000_000


def test_a_view_in_another_type_gives_up_its_memory_when_it_is_moved():
    old = memory.zeros(1 << 16, "V8").view(np.int64)
    old[:] = 7
    assert memory.moved(old, len(old), 1 << 17).sum() == 7 << 16 and not old.any()
