"""Transfers of one transaction are one act, whatever their ids."""

import json
import random

import numpy as np
import pytest

from connectors import packing
from connectors.events import EventBatch, transaction_in
from connectors.formats.messages import MessageDecoder, encoded
from connectors.formats.settings import InputSettings
from streamd.graph.transactions import transaction_named
from streamd.graph.window import Graph
from tests.graph.test_window import saved
from tests.support.inputs import read_paths
from tests.support.ledgers import graph_of

HASH, BARE = "0x" + "ab" * 32, "cd" * 32
LEDGER = f"""from,to,amount,currency,time,transfer_id,tx_hash
a,pool,100,EUR,1,first,swap
x,y,1,EUR,1,{BARE},{HASH}
pool,a,5,USD,1,second,swap
y,z,1,EUR,1,{HASH}:7,
u,v,1,EUR,1,,
v,w,1,EUR,1,,swap
"""


def through_messages(batch):
    decoder = MessageDecoder(InputSettings(), print)
    return decoder.decode(list(encoded(batch)), str)[0]


@pytest.mark.parametrize(
    "way",
    [
        graph_of,
        lambda batch: Graph.restore(saved(graph_of(batch))),
        lambda batch: graph_of(packing.unpack(packing.pack(batch))),
        lambda batch: graph_of(through_messages(batch)),
    ],
    ids=["live", "restored", "packed", "produced"],
)
def test_a_row_leads_to_its_transaction_and_that_to_its_rows(tmp_path, way):
    (tmp_path / "log.csv").write_text(LEDGER)
    graph = way(read_paths(tmp_path / "log.csv").batch)
    rows = graph.all_transfers()
    assert graph.ids(rows.payment) == ["first", BARE, "second", f"{HASH}:7", "", ""]
    assert graph.transaction_ids(rows) == ["swap", HASH, "swap", HASH, "", "swap"]
    found = [graph.transfers_in(rows.transaction[at : at + 1]).index.tolist() for at in (0, 1, 4)]
    assert found == [[0, 2, 5], [1, 3], []]
    assert [each.weight for each in transaction_named(graph, "swap").transfers] == [100, 5, 1]
    assert [each.weight for each in transaction_named(graph, "second").transfers] == [5]


def test_only_a_whole_hash_at_the_start_of_an_id_is_a_transaction():
    expected = {f"{HASH}:3": HASH, f"{HASH}:0,1#2": HASH, BARE: BARE, f"{BARE}#2": BARE}
    expected |= {id: id for id in ("order:1", "order:2", f"x:{BARE}:1", "é" * 40 + ":1")}
    live = graph_of(EventBatch.of_edges("a" * 8, "b" * 8, id=list(expected)))
    for graph in (live, Graph.restore(saved(live))):
        rows = graph.all_transfers()
        assert (
            graph.transaction_ids(rows) == [*expected.values()] == [*map(transaction_in, expected)]
        )
        assert (rows.transaction == graph.transaction_numbers(expected.values())).all()


def test_transactions_follow_their_rows_through_expiry_and_compaction():
    draw, graph, decoder = random.Random(0), Graph(50), MessageDecoder(InputSettings(), print)
    events = [
        {"from": f"a{n}", "to": "b", "amount": n + 1, "time": n // 4 + 1, "id": f"e{n}"}
        | {"tx_hash": draw.choice(["", f"t{n // 6}"])}
        for n in range(2000)
    ]
    for start in range(0, 2000, 100):
        graph.apply(decoder.decode([json.dumps(events[start : start + 100]).encode()], str)[0])
    rows, held = graph.all_transfers(), events[-200:]
    names = [event["tx_hash"] or event["id"] for event in held]
    assert graph.transaction_ids(rows) == names
    assert np.array_equal(rows.transaction, graph.transaction_numbers(names))
    assert len(graph.log.transaction) < 500
