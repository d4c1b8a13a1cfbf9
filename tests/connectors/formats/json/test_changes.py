"""Debezium's changes: whatever their form, the graph must end as the table does."""

import random

import msgspec
import pytest

from connectors.events import EventBatch
from connectors.formats.messages import MessageDecoder, encoded
from connectors.formats.settings import InputSettings
from tests.support.debezium import change, follow, key_only, row, with_schema
from tests.support.inputs import json_lines, records_of
from tests.support.ledgers import graph_of, payments

HISTORY = [
    change("r", None, row(1, 10)),
    change("c", None, row(2, 10)),
    change("c", None, row(3, 300, status="failed")),
    change("c", None, row(4, 4000)),
    change("u", row(1, 10), row(1, 15)),
    change("u", row(1, 15), row(1, 10)),
    change("u", row(1, 10), row(1, 15, "c")),
    change("u", row(3, 300, status="failed"), row(3, 300)),
    {"schema": {}, "payload": change("d", row(4, 4000), None)},
]
TABLE_NOW = {("a", "b", ""): 310, ("a", "c", ""): 15}


def renamed(record, **names):
    return {names.get(name, name): value for name, value in record.items()}


def test_a_file_of_changes_leaves_what_the_table_holds(read):
    assert payments(read(json_lines(HISTORY), strict=True).batch) == TABLE_NOW


@pytest.mark.parametrize("deliveries", [1, 2])
def test_so_do_messages_even_if_each_comes_twice(deliveries):
    batch, _ = follow((None, each) for each in HISTORY for _ in range(deliveries))
    assert payments(batch) == TABLE_NOW


def random_history(seed):
    """Changes (op, id, row) with snapshots between them, and what the table then pays."""
    draw, table, history = random.Random(seed), {}, []
    for _ in range(80):
        id = draw.randrange(1, 12)
        if id in table and draw.random() < 0.3:
            del table[id]
            history.append(("d", id, None))
            continue
        status, second = draw.choice(["paid", "paid", "reversed"]), draw.randrange(50)
        new = row(id, draw.randrange(1, 4), draw.choice("bc"), status, second)
        history.append(("u" if id in table else "c", id, new))
        table[id] = new
        if draw.random() < 0.05:  # the change itself was missed, and a snapshot makes up for it
            history[-1:] = [("r", id, each) for id, each in table.items()]
    totals = dict.fromkeys({("a", each["payee"], "") for each in table.values()}, 0)
    for each in table.values():
        totals["a", each["payee"], ""] += each["amount"] * (each["status"] == "paid")
    return history, {pair: total for pair, total in totals.items() if total}


def enveloped(op, id, new):
    return [change(op, None, new)] if new else [change(op, key_only(id), None), None]


def rewritten(op, id, new):
    return [(new or key_only(id)) | {"__deleted": "false" if new else "true"}]


def with_added_fields(op, id, new):
    return [new and new | {"__op": op, "__table": "payments", "__source_ts_ms": 1}]


def unmarked(op, id, new):
    return [new]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", [enveloped, rewritten])
def test_a_file_sorted_by_time_still_ends_with_the_last_version_of_each_row(read, form, seed):
    history, table = random_history(seed)
    result = read(json_lines(value for each in history for value in form(*each)), strict=True)
    assert payments(result.batch) == table and result.times == sorted(result.times)


@pytest.mark.parametrize(
    ("form", "key_of", "settings"),
    [
        (enveloped, lambda id: None, {}),
        (enveloped, lambda id: {"id": id}, {}),
        (enveloped, lambda id: {"payer": "a"}, {}),
        (rewritten, lambda id: None, {}),
        (with_added_fields, lambda id: id, {}),
        (unmarked, lambda id: {"id": id}, {}),
        (unmarked, lambda id: b"Struct{id=%d}" % id, {}),
        (unmarked, lambda id: with_schema({"id": id}, "bank.public.payments.Key"), {}),
        (unmarked, lambda id: id, {"row_key": "id"}),
    ],
)
def test_a_topic_ends_as_its_table_does_through_restarts(form, key_of, settings):
    history, table = random_history(5)
    messages = [(key_of(each[1]), value) for each in history for value in form(*each)]
    batch, _ = follow(messages, strict=True, **settings)
    assert payments(batch) == table


def test_the_messages_key_is_the_rows_whatever_its_columns_are_called():
    def message(branch, number, amount):
        new = amount and renamed(row(number, amount), id="no") | {"branch": branch}
        return {"branch": branch, "no": number}, amount and change("u", None, new)

    edits = [("x/1", 2, 1), ("x", 2, 10), ("y", 2, 100), ("x", 2, 20), ("y", 2, None)]
    graph = graph_of(follow([message(*edit) for edit in edits], strict=True)[0])
    found = {each.id: each.weight for each in graph.describe(graph.all_transfers())}
    assert found == {"x%2F1/2": 1, "x/2": 20}


def test_tables_that_share_keys_stay_apart(read):
    changes = [
        change("c", None, row(1, 10)),
        change("c", None, row(1, 200), "refunds"),
        change("c", None, row(2, 3000), "refunds"),
        change("d", key_only(2), None),
        change("d", {"id": 1, "name": ""}, None, "customers"),
    ]
    assert payments(read(json_lines(changes)).batch) == {("a", "b", ""): 3210}
    key = {"id": 1}
    batch, _ = follow([(key, row(1, 10), "x"), (key, row(1, 200), "y"), (key, None, "x")])
    assert payments(batch) == {("a", "b", ""): 200}
    assert batch.id.to_pylist() == ["1", "1@y", "1"]


def test_a_row_whose_key_changes_counts_once(read):
    changes = [change("c", None, row(1, 10)), change("u", row(1, 10), row(2, 10))]
    assert payments(read(json_lines(changes)).batch) == {("a", "b", ""): 10}


def test_events_that_are_only_keyed_by_their_payer_replace_nothing():
    key = {"payer": "a"}
    batch, notes = follow([(key, row(1, 10)), (key, row(1, 20)), (key, None)])
    assert payments(batch) == {("a", "b", ""): 30} and "a tombstone is passed over" in notes


def test_a_table_whose_key_is_not_known_is_said_aloud_until_it_is_named(read):
    zeros = {"id": 2, "payer": 0, "payee": 0, "amount": 0.0}
    changes = [
        change(op, before and renamed(before, id="no"), after and renamed(after, id="no"))
        for op, before, after in [
            ("r", None, row(1, 10)),
            ("c", None, row(2, 200)),
            ("u", row(1, 10), row(1, 15)),
            ("d", zeros, None),
        ]
    ]
    result = read(json_lines(changes))
    assert payments(result.batch) == {("a", "b", ""): 215}
    assert 'warning: the key of the table "bank.public.payments" is not known' in result.notes
    assert [(at, "input.row_key" in why) for at, why in result.rejects] == [("line 4", True)]
    named = read(json_lines(changes), row_key="no", strict=True)
    assert payments(named.batch) == {("a", "b", ""): 15}


def test_a_transactions_hash_alone_is_no_key(read):
    rows = [renamed(row(7, amount), id="tx_hash") for amount in (1, 20)]
    changes = [*(change("c", None, each) for each in rows), change("d", rows[0], None)]
    assert payments(read(json_lines(changes)).batch) == {("a", "b", ""): 20}


def test_a_truncate_is_refused_and_a_logical_message_passed_over_by_name():
    source = change("t", None, None)["source"]
    message = {"op": "m", "source": source, "message": {"prefix": "x", "content": "AA=="}}
    batch, notes = follow([(None, {"op": "t", "source": source}), ({"prefix": "x"}, message)])
    [reject] = batch.rejects
    assert '"bank.public.payments" was truncated' in reject.reason and not len(batch)
    assert "logical decoding messages" in notes and "warning" not in notes


def test_rows_that_an_earlier_release_put_in_the_window_are_not_doubled():
    """It added them as events with an id, and its decoder's state knew nothing of tables."""
    state = msgspec.msgpack.decode(MessageDecoder(InputSettings(), print).saved())[:3]
    earlier, _ = follow((None, row(id, 10**id)) for id in (1, 2, 3))
    later = [
        change("r", None, row(1, 10)),
        change("u", row(2, 100), row(2, 200, "c")),
        change("d", row(3, 1000), None),
    ]
    batch, _ = follow([(None, each) for each in later], msgspec.msgpack.encode(state))
    assert payments(EventBatch.concat([earlier, batch])) == {
        ("a", "b", ""): 10,
        ("a", "c", ""): 200,
    }


@pytest.mark.parametrize("more", [{}, {"currency": "EUR"}])
def test_changes_that_are_produced_to_a_topic_stay_the_same(read, more):
    changes = [change("c", None, row(1, 10) | more), change("d", key_only(1), None)]
    batch = read(json_lines(changes)).batch
    again, _ = follow((None, value) for value in encoded(batch))
    assert records_of(again)[2:] == records_of(batch)[2:] and again.unit == batch.unit
    assert again.kind.tolist() == batch.kind.tolist()
