"""Avro messages, against a registry on loopback. The first is encoded by hand, from the spec."""

import base64
import io
import json
import threading
import uuid
from datetime import UTC, datetime
from decimal import Decimal
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import pytest
from confluent_kafka import Producer

from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from tests.support.broker import any_broker, new_topic
from tests.support.cluster import CLIENTS, PATIENCE_SECONDS
from tests.support.debezium import follow, twos_complement
from tests.support.inputs import rows_of
from tests.support.ledgers import NOON, payments
from tests.support.topics import Following


def record(name, **fields):
    listed = [{"name": field, "type": type} for field, type in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


EDGE = record("Edge", source="string", target="string", weight="long")
PAYMENT = record(
    "Payment",
    id="long",
    payer="string",
    payee="string",
    amount={"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 2},
    currency=["null", "string"],
    created_at={"type": "long", "logicalType": "timestamp-millis"},
)
CHANGE = record("Change", before=["null", "Payment"], after=["null", "Payment"], op="string")
UNWRAPPED = record(
    "bank.public.payments.Value",
    no="int",
    payer="string",
    payee="string",
    amount=record("io.debezium.data.VariableScaleDecimal", scale="int", value="bytes"),
    booking_date=["null", {"type": "int", "connect.name": "io.debezium.time.Date"}],
)
KEY = record("bank.public.payments.Key", no="int")
GUID = uuid.UUID(int=0x1234)
ANSWERS = {
    "/schemas/ids/5": {"schema": json.dumps(UNWRAPPED)},
    "/schemas/ids/6": {"schema": json.dumps(KEY)},
    "/schemas/ids/7": {
        "schema": '["Payment", "Edge"]',
        "references": [
            {"name": "Payment", "subject": "pay/ments", "version": 3},
            {"name": "Edge", "subject": "edges", "version": 1},
        ],
    },
    "/subjects/edges/versions/1": {"schema": json.dumps(EDGE)},
    f"/schemas/guids/{GUID}": {"schema": json.dumps(EDGE)},
    "/schemas/ids/1": {"schema": json.dumps(EDGE)},
    "/schemas/ids/2": {
        "schema": json.dumps(CHANGE),
        "references": [{"name": "Payment", "subject": "pay/ments", "version": 3}],
    },
    "/subjects/pay%2Fments/versions/3": {"schema": json.dumps(PAYMENT)},
    "/schemas/ids/3": {"schema": "{}", "schemaType": "JSON"},
    "/schemas/ids/4": {"schema": "syntax = 'proto3';", "schemaType": "PROTOBUF"},
}
HAND_MADE = b"\0\0\0\0\1" + b"\x02a" + b"\x02b" + b"\x0e"  # lengths and longs are zigzag: 7 is 14


@pytest.fixture
def registry():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append((self.path, self.headers["Authorization"]))
            answer = ANSWERS.get(self.path, {"error_code": 40403})
            self.send_response(server.failure or (200 if self.path in ANSWERS else 404))
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.failure = [], None
        server.settings = InputSettings(
            schema_registry=f"http://me:pw@127.0.0.1:{server.server_port}"
        )
        server.decoder = MessageDecoder(server.settings, lambda _: None)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_avro_and_json_share_a_topic_and_each_schema_is_asked_for_once(registry):
    plain = b'{"source": "c", "target": "d"}'
    batch, origin = registry.decoder.decode(
        [HAND_MADE, plain, b"\0\0\0\0\3" + plain, HAND_MADE], str
    )
    assert rows_of(batch) == [("a", "b", 7), ("c", "d", 1), ("c", "d", 1), ("a", "b", 7)]
    login = "Basic " + base64.b64encode(b"me:pw").decode()
    assert registry.asked == [("/schemas/ids/1", login), ("/schemas/ids/3", login)]
    assert origin.tolist() == [0, 1, 2, 3] and "pw" not in repr(registry.settings)


def test_debeziums_changes_keep_their_decimals_and_times(registry):
    named = {}
    fastavro.parse_schema(PAYMENT, named)
    schema = fastavro.parse_schema(CHANGE, named)

    def message(op, before, after):
        file = io.BytesIO()
        fastavro.schemaless_writer(file, schema, {"op": op, "before": before, "after": after})
        return b"\0\0\0\0\2" + file.getvalue()

    row = {"id": 1, "payer": "a", "payee": "b", "amount": Decimal("1234.56"), "currency": "EUR"}
    row["created_at"] = datetime.fromtimestamp(NOON, UTC)
    messages = [message("c", None, row), message("u", row, row | {"amount": Decimal("0.07")})]
    batch, _ = registry.decoder.decode(messages, str)
    assert (payments(batch), batch.time[0]) == ({("a", "b", "EUR"): 0.07}, NOON)


def framed(id, schema, value):
    file = io.BytesIO()
    fastavro.schemaless_writer(file, schema, value)
    return b"\0" + id.to_bytes(4) + file.getvalue()


def unwrapped(number, cents):
    amount = {"scale": 2, "value": twos_complement(cents)}
    row = {"no": number, "payer": "a", "payee": "b", "amount": amount, "booking_date": 19_875}
    return framed(5, UNWRAPPED, row)


def test_debeziums_own_types_of_decimal_and_date_are_read(registry):
    batch, _ = registry.decoder.decode([unwrapped(1, -500)], str)
    assert (rows_of(batch), batch.time[0]) == ([("a", "b", -5)], NOON - 43_200)


def test_an_avro_key_names_the_row_and_a_bad_value_is_no_tombstone(registry):
    one, two = (framed(6, KEY, {"no": number}) for number in (1, 2))
    messages = [(one, unwrapped(1, 100)), (two, unwrapped(2, 900)), (one, unwrapped(1, 250))]
    messages += [(two, None), (one, unwrapped(1, 1)[:-1])]
    batch, _ = follow(messages, schema_registry=registry.settings.schema_registry)
    assert payments(batch) == {("a", "b", ""): 2.5} and len(batch.rejects) == 1


def test_a_key_that_only_begins_like_avro_spoils_nothing(registry):
    batch, _ = registry.decoder.decode([HAND_MADE], str, keys=[(7).to_bytes(8)])
    assert rows_of(batch) == [("a", "b", 7)] and not batch.rejects


def test_a_schema_may_be_a_union_of_references(registry):
    second_branch = b"\0\0\0\0\7" + b"\2" + HAND_MADE[5:]
    assert rows_of(registry.decoder.decode([second_branch], str)[0]) == [("a", "b", 7)]


@pytest.mark.parametrize("client", CLIENTS)
def test_a_schemas_id_or_guid_may_come_in_a_header(registry, cluster, client):
    topic = cluster.create(new_topic(), 1)
    producer = Producer(cluster.options())
    for id in (HAND_MADE[:5], b"\1" + GUID.bytes):
        producer.produce(topic, HAND_MADE[5:], headers={"trace": b"x", "__value_schema_id": id})
    assert not producer.flush(PATIENCE_SECONDS)
    with Following(cluster, topic, reading=registry.settings, client=client) as following:
        assert following.read(2) == [6, 6]


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (HAND_MADE[:-2], "does not fit"),
        (HAND_MADE + b"\0", "longer than"),
        (b"\0\0\0\0\1\xfe\xff\xff\xff\xff\xff\x7f", "does not fit"),
        (b"\0\0\0\0\x09\x02a", "schema 9 is not in the registry"),
        (b"\0\0\0\0\4\0", "is PROTOBUF"),
    ],
)
def test_a_bad_message_is_refused_alone(registry, message, reason):
    batch, _ = registry.decoder.decode([message, HAND_MADE, message], str)
    assert rows_of(batch) == [("a", "b", 7)] and len(registry.asked) <= 2
    assert [(r.position, reason in r.reason) for r in batch.rejects] == [("0", True), ("2", True)]


@pytest.mark.parametrize("status", [401, 503])
def test_no_message_is_lost_while_the_registry_fails(registry, status):
    registry.failure = status
    with pytest.raises(OSError, match=f"schema registry 127.0.0.1:.* {status}"):
        registry.decoder.decode([HAND_MADE], str)
    registry.failure = None
    assert rows_of(registry.decoder.decode([HAND_MADE], str)[0]) == [("a", "b", 7)]


@pytest.fixture
def cluster(tmp_path):
    with any_broker(tmp_path) as cluster:
        yield cluster


def test_a_topic_is_read_whole_across_an_outage_of_the_registry(registry, cluster):
    topic, registry.failure = cluster.create(new_topic(), 1), 503
    cluster.send(topic, [HAND_MADE[:-1] + bytes([2 * weight]) for weight in (1, 2, 3)], 0)
    with Following(cluster, topic, reading=registry.settings) as following:
        following.noted("schema registry")
        assert "schema registry" in following.source.problem and not following.numbers
        registry.failure = None
        assert following.read(3) == [0, 1, 2] and not following.rejects
