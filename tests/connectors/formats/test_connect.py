"""The logical types of Kafka Connect and Debezium, in JSON."""

import pytest

from tests.support.debezium import change, follow, in_base64, row, with_schema
from tests.support.inputs import json_lines
from tests.support.ledgers import NOON

CONNECT, DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium.time."
DAY, MIDNIGHT = 19_875, NOON - 43_200  # of 1 June 2024
PAYMENT = {"payer": "a", "payee": "b", "amount": 1}
VARIABLE = {"type": "struct", "name": "io.debezium.data.VariableScaleDecimal"}


def decimal(scale):
    return {"type": "bytes", "name": CONNECT + "Decimal", "parameters": {"scale": str(scale)}}


@pytest.mark.parametrize(
    ("value", "type", "amount"),
    [
        ("LxI=", decimal(2), 120.5),
        ("GHE7", decimal(2), 16_018.51),
        ("/gw=", decimal(2), -5),
        (in_base64(1234), decimal(3), 1.234),
        (in_base64(12), decimal(-2), 1200),
        (in_base64(15 * 10**30), decimal(18), 15e12),
        (120.5, decimal(2), 120.5),  # decimal.format=NUMERIC
        ({"scale": 2, "value": "/gw="}, VARIABLE, -5),
        ("120.50", {"type": "string"}, 120.5),
    ],
)
def test_an_amount_is_read_by_its_schema(read, value, type, amount):
    inner = with_schema(PAYMENT | {"id": 1, "amount": value}, amount=type)
    envelope = with_schema(change("c", None, inner["payload"]), after=inner["schema"])
    for record in (inner, envelope):
        assert read(json_lines([record]), strict=True).rows == [("a", "b", amount)]


@pytest.mark.parametrize(
    ("name", "value", "time"),
    [
        (CONNECT + "Date", DAY, MIDNIGHT),
        (CONNECT + "Timestamp", NOON * 1000 + 250, NOON + 0.25),
        (DEBEZIUM + "Date", DAY, MIDNIGHT),
        (DEBEZIUM + "Timestamp", 86_400_000, 86_400),  # by its size it would pass for seconds
        (DEBEZIUM + "MicroTimestamp", NOON * 10**6 + 250_000, NOON + 0.25),
        (DEBEZIUM + "NanoTimestamp", NOON * 10**9, NOON),
        (DEBEZIUM + "ZonedTimestamp", "2024-06-01T14:00:00.000000+02:00", NOON),
        (DEBEZIUM + "IsoDate", "2024-06-01Z", MIDNIGHT),
        (DEBEZIUM + "IsoTimestamp", "2024-06-01T12:00:00Z", NOON),
    ],
)
def test_a_time_is_read_by_its_schema(read, name, value, time):
    record = with_schema(PAYMENT | {"booked_at": value}, booked_at={"name": name})
    assert read(json_lines([record]), strict=True).times == [time]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        (CONNECT + "Time", 43_200 * 10**3),
        (DEBEZIUM + "Time", 43_200 * 10**3),
        (DEBEZIUM + "MicroTime", 43_200 * 10**6),
        (DEBEZIUM + "NanoTime", 43_200 * 10**9),
        (DEBEZIUM + "ZonedTime", "12:00:00Z"),
        (DEBEZIUM + "IsoTime", "12:00:00Z"),
    ],
)
def test_a_time_of_day_is_added_to_its_date(read, name, value):
    types = {"date": {"name": DEBEZIUM + "Date"}, "time": {"name": name}}
    record = with_schema(PAYMENT | {"date": DAY, "time": value}, **types)
    assert read(json_lines([record]), strict=True).times == [NOON]


def test_bytes_are_an_address_and_infinity_matters_only_as_the_time(read):
    types = {"payer": {"type": "bytes"}, "valid_until": {"name": DEBEZIUM + "MicroTimestamp"}}
    payload = PAYMENT | {"payer": "q80=", "valid_until": 9_223_372_036_825_200_000}
    assert read(json_lines([with_schema(payload, **types)])).rows == [("0xabcd", "b", 1)]


@pytest.mark.parametrize("value", ["no base64", "f" * 4000, {"scale": "x", "value": "AA=="}])
def test_a_decimal_that_is_none_refuses_its_record(value):
    type = VARIABLE if isinstance(value, dict) else decimal(2)
    batch, _ = follow([(None, with_schema(PAYMENT | {"amount": value}, amount=type))])
    assert (len(batch), len(batch.rejects)) == (0, 1)


def test_without_a_schema_no_decimal_is_misread_and_the_setting_is_named(read):
    cents = [*range(0, 40_000, 37), *range(1_601_851, 1_700_000, 64), -500]
    texts = ["120.50", "1234", *map(in_base64, cents)]
    result = read(json_lines(change("c", None, row(id, text)) for id, text in enumerate(texts)))
    assert [amount for *_, amount in result.rows] == [120.5, 1234]
    assert ["decimal.handling.mode" in why for _, why in result.rejects] == [True] * len(cents)


def test_nor_is_one_in_a_record_that_shows_no_sign_of_debezium(read):
    result = read(json_lines([row(1, "USD5"), row(2, "GHE7")]))
    assert (result.batch.weight.tolist(), len(result.rejects)) == ([5], 1)


def test_without_a_schema_a_date_and_a_variable_scale_can_still_be_told(read):
    new = PAYMENT | {"id": 1, "amount": {"scale": 2, "value": "LxI="}, "booking_date": DAY}
    result = read(json_lines([change("c", None, new)]))
    assert (result.rows, result.times) == ([("a", "b", 120.5)], [MIDNIGHT])
    assert "days since 1970" in result.notes
