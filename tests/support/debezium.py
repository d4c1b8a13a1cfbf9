"""Change events as Debezium and Kafka Connect's JSON converter write them."""

import base64
import json

from connectors.events import EventBatch
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from tests.support.ledgers import NOON


def row(id, amount, payee="b", status="paid", second=None):
    return {
        "id": id,
        "payer": "a",
        "payee": payee,
        "amount": amount,
        "status": status,
        "at_timestamp": NOON + (id if second is None else second),
    }


def key_only(id):
    """The old row under the default replica identity: NOT NULL columns hold only filler."""
    return {"id": id, "payer": "", "payee": "", "amount": 0, "status": "", "at_timestamp": 0}


def change(op, before, after, table="payments"):
    source = {"name": "bank", "db": "main", "schema": "public", "table": table}
    return {"before": before, "after": after, "source": source, "op": op}


def twos_complement(number):
    return number.to_bytes(number.bit_length() // 8 + 1, signed=True)


def in_base64(number):
    return base64.b64encode(twos_complement(number)).decode()


def with_schema(payload, name="", **types):
    """`types` gives the schema of each field that needs one."""
    fields = [{"field": field, **types.get(field, {"type": "string"})} for field in payload]
    return {"schema": {"type": "struct", "name": name, "fields": fields}, "payload": payload}


def as_json(value):
    return value if value is None or isinstance(value, bytes) else json.dumps(value).encode()


def follow(messages, saved=None, **settings):
    """The batch and the notes of (key, value) pairs, with a restart after each one.

    A third element names the topic.
    """
    batches, notes = [], []
    for key, value, *topic in messages:
        decoder = MessageDecoder(InputSettings(**settings), notes.append, saved)
        partition = f"{''.join(topic) or 'bank.public.payments'}[0]"
        batches += decoder.decode([as_json(value)], str, partition=partition, keys=[as_json(key)])[
            :1
        ]
        saved = decoder.saved()
    return EventBatch.concat(batches), "\n".join(dict.fromkeys(notes))
