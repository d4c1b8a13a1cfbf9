"""Packed names, against the same names as plain strings."""

import pickle

import numpy as np
import pytest

from connectors.arrays import strings
from connectors.checksums import BASE32
from connectors.events import EventBatch
from streamd.compute.serialization import materialize
from streamd.graph.keys import node_and_asset_keys
from streamd.graph.name_index import name_keys
from streamd.graph.name_text import NameList
from streamd.graph.names import BYTES, DEAD_BYTES
from streamd.graph.saving import saving
from streamd.graph.window import Graph


def addresses(head, length, count=40):
    letters = np.random.default_rng(length).choice(list(BASE32), (count, length - len(head)))
    return [head + "".join(row) for row in letters]


SHORT, LONG = addresses("bc1q", 42), addresses("bc1p", 62)
EXTREME = ["bc1q" + "q" * 38, "bc18" + "l" * 58]
# Each is one step from an address that is packed.
PLAIN = [
    *(SHORT[0][:at] + letter + SHORT[0][at + 1 :] for at in (0, 2, 3, 4, 41) for letter in "io"),
    *("bc1l" + SHORT[0][4:], SHORT[0][:-1], SHORT[0] + "q", SHORT[0][:-2] + "é", "a"),
]
NAMES = [*SHORT, *LONG, *EXTREME, *PLAIN]


def chain_of(names, **window):
    graph = Graph(**window)
    graph.apply(EventBatch.of_edges(names[:-1], names[1:], np.ones(len(names) - 1)))
    return graph


def test_addresses_take_five_bits_a_letter_and_other_names_their_length():
    plain = sum(len(name.encode()) for name in PLAIN)
    assert chain_of(NAMES)._storage.names.used[BYTES] == 41 * 25 + 41 * 38 + plain


def test_every_name_is_found_read_and_hashed_as_it_was_given():
    graph = chain_of(NAMES)
    nodes = graph.find_all(NAMES)
    assert len(set(nodes.tolist()) - {-1}) == len(NAMES) and graph.names(nodes) == NAMES
    assert graph.name_hashes(nodes).tolist() == name_keys(strings(NAMES)).tolist()
    assert pickle.loads(pickle.dumps(graph.snapshot())).names.to_pylist() == NAMES


def test_a_nodes_key_is_that_of_its_name_stored_plainly():
    graph = chain_of(NAMES)
    plain = NameList.of(strings(NAMES))
    nodes = graph.find_all(NAMES)
    keys = graph.keys._replace(spans=plain.spans, text=plain.text.copy())
    expected = node_and_asset_keys(keys, np.arange(len(NAMES)))
    assert (node_and_asset_keys(graph.keys, nodes) == expected).all()


@pytest.mark.parametrize("name", [SHORT[0], LONG[0]])
def test_a_search_compares_every_letter(name):
    graph = chain_of(NAMES)
    for length in range(1, len(name) + 2):
        for prefix in (name[:length], name[: length - 1] + "x"):
            assert graph.search(prefix, 200) == sorted(it for it in NAMES if it.startswith(prefix))


def test_a_checkpoint_holds_plain_names():
    saved = materialize(saving(chain_of(NAMES).freeze()))
    assert saved["name_text"].tobytes() == "".join(NAMES).encode()
    assert Graph.restore(saved).snapshot().names.to_pylist() == NAMES


def test_packed_names_leave_with_their_transfers_and_a_snapshot_keeps_its_own():
    graph, later = chain_of(SHORT, max_edges=39), addresses("bc1q", 62, 400)
    snapshot = graph.snapshot()
    for start in range(0, len(later), 40):
        graph.apply(EventBatch.of_edges(later[start:][:39], later[start + 1 :][:39], np.ones(39)))
    used = graph._storage.names.used
    assert (graph.find_all([*SHORT, *later[:360]]) < 0).all()
    assert graph.names(graph.find_all(later[360:])) == later[360:]
    assert used[BYTES] - used[DEAD_BYTES] == 40 * 38 and used[BYTES] < 200 * 38
    assert snapshot.names.to_pylist() == SHORT


def test_a_restored_log_has_no_more_room_for_dead_rows_than_a_running_one():
    graph = Graph.restore(materialize(saving(chain_of(SHORT).freeze())), max_edges=39)
    assert len(graph.log.state) == 55  # 39, and two fifths more, and one
