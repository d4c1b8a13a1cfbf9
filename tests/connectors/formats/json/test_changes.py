import json

import pytest

from connectors.events import EventBatch
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from tests.support.inputs import json_lines
from tests.support.ledgers import NOON, payments


def row(id, amount, payee="b", status="paid"):
    return {
        "id": id,
        "payer": "a",
        "payee": payee,
        "amount": amount,
        "status": status,
        "at_timestamp": NOON + id,
    }


def change(op, before, after):
    return {"before": before, "after": after, "source": {"table": "payments"}, "op": op}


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


def test_a_file_of_changes_leaves_what_the_table_holds(read):
    assert payments(read(json_lines(HISTORY), strict=True).batch) == TABLE_NOW


@pytest.mark.parametrize("deliveries", [1, 2])
def test_so_do_messages_even_if_each_comes_twice(deliveries):
    decoder = MessageDecoder(InputSettings(), lambda _: None)
    messages = [json.dumps(each).encode() for each in HISTORY for _ in range(deliveries)]
    batches = [decoder.decode([message, None], str)[0] for message in messages]
    assert payments(EventBatch.concat(batches)) == TABLE_NOW


def test_a_change_without_the_old_row_is_applied_by_its_id_or_refused(read):
    history = [
        *HISTORY[:2],
        change("u", None, row(1, 7)),
        change("u", None, row(2, 9, status="void")),
    ]
    result = read(json_lines([*history, change("d", {"id": 1}, None)]))
    assert payments(result.batch) == {("a", "b", ""): 7} and "warning" in result.notes
    assert [(place, "REPLICA IDENTITY" in why) for place, why in result.rejects] == [
        ("line 5", True)
    ]


def test_flattened_changes_are_known_by_their_marks(read):
    marked = [row(1, 10) | {"__deleted": "false"}, row(2, 20) | {"__deleted": "false"}]
    result = read(json_lines([*marked, row(1, 10) | {"__deleted": "true"}]))
    assert payments(result.batch) == {("a", "b", ""): 20}
