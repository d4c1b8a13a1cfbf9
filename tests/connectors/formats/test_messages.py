import json
import math

import pytest

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from connectors.sources.files.source import messages_of
from tests.support.environment import data_file
from tests.support.inputs import (
    as_blockchain_info,
    as_core,
    as_esplora,
    as_etl,
    json_lines,
    read_paths,
    records_of,
    rows_of,
    tx,
)

EVENT = {"source": "a", "target": "b", "weight": 2}
PLAIN = json.dumps(EVENT).encode()


def decoder(saved=None, **settings):
    return MessageDecoder(InputSettings(**settings), lambda _: None, saved)


def in_chain_order(decoder, messages, ends=True):
    batch = decoder.chain.push(decoder.decode(messages, str)[0])
    return EventBatch.concat([batch, decoder.chain.flush()]) if ends else batch


def encoded(records):
    return [json.dumps(record).encode() for record in records]


def test_framing_and_envelopes_are_taken_off_and_tombstones_skipped():
    envelopes = [
        {"schema": {"type": "struct"}, "payload": EVENT},
        {"schema": {"type": "string"}, "payload": PLAIN.decode()},
        {"schema": None, "payload": None},
        {"before": None, "after": EVENT, "source": {"table": "payments"}, "op": "c"},
        [EVENT, EVENT],
    ]
    messages = [PLAIN, None, b"\0\0\0\0\x07" + PLAIN, b"", *encoded(envelopes)]
    batch, origin = decoder().decode(messages, str)
    assert (rows_of(batch), batch.rejects) == ([("a", "b", 2)] * 7, ())
    assert origin.tolist() == [0, 2, 4, 5, 7, 8, 8]


@pytest.mark.parametrize(
    "message", [b"\0\0\0\0\x07\x02a\x02b", b"Obj\x01\x04", b"\n\x01a\x12\x01b", b"\xc3\x01\x07"]
)
def test_a_binary_message_is_called_avro_or_protobuf(message):
    batch, _ = decoder().decode([PLAIN, message], lambda at: f"payments[0]@{at}")
    [reject] = batch.rejects
    assert len(batch) == 1 and reject.position == "payments[0]@1" and "Avro" in reject.reason


def test_strict_stops_at_a_bad_message():
    with pytest.raises(InputError, match=r"^1: not valid JSON"):
        decoder(strict=True).decode([PLAIN, b"{"], str)


def mixed_stream():
    """Each transaction spends the one before it, and only the first names its payer."""
    records = [as_esplora(tx("t0", [("n0", 10**8)], [("n1", 10**8)], height=0))]
    for n in range(1, 13):
        spend = tx(f"t{n}", [(None, -1, "", (f"t{n - 1}", 0))], [(f"n{n + 1}", 10**8)], height=n)
        records += [(as_core, as_esplora, as_etl)[n % 3](spend), EVENT | {"id": n}]
    return encoded([*records, as_blockchain_info(tx("last", [("x", 5)], [("y", 5)], height=20))])


@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("confirmations", [0, 2])
def test_neither_poll_size_nor_restarts_change_the_records(size, confirmations):
    messages, saved, parts = mixed_stream(), None, []
    whole = in_chain_order(decoder(confirmations=confirmations), messages)
    for start in range(0, len(messages), size):
        resumed = decoder(saved, confirmations=confirmations)
        parts.append(
            in_chain_order(resumed, messages[start:][:size], start + size >= len(messages))
        )
        saved = resumed.saved()
    assert records_of(EventBatch.concat(parts)) == records_of(whole)
    assert ("n11", "n12", 1) in rows_of(whole) and whole.unresolved == 0


def test_a_block_is_held_until_it_is_deep_enough_and_dropped_if_replaced():
    blocks = [("a", 1), ("lost", 2), ("b", 2), ("c", 3), ("d", 4)]
    records = [as_esplora(tx(b, [("x", 1)], [(b, 1)], height=h, block=b)) for b, h in blocks]
    unconfirmed = records[0] | {"txid": "pending", "status": {"confirmed": False}}
    batch = in_chain_order(decoder(confirmations=2), encoded([unconfirmed, *records]))
    assert batch.id.to_pylist() == ["a", "b"]


def test_saved_state_from_elsewhere_is_refused():
    with pytest.raises(InputError, match="damaged or from a later"):
        decoder(b"\x93\x02")


def assert_messages_decode_as_the_file_reads(path):
    messages, times = zip(*messages_of([path], InputSettings(), lambda _: None), strict=True)
    batch, origin = decoder().decode(messages, str)
    expected = read_paths(path).batch
    assert records_of(batch) == records_of(expected)
    assert origin.tolist() == list(range(len(messages)))
    assert [time for time in times if not math.isnan(time)] == expected.time.tolist()
    return batch


@pytest.mark.parametrize(
    "name",
    [
        "bitcoin/core/block_215049_v3.json",
        "bitcoin/blockchain_info/wannacry_rawaddr_1.json",
        "bitcoin/etl/export_50001_50002_unenriched.jsonl",
        "ethereum/export_transactions.csv",
    ],
)
def test_a_real_log_as_messages_gives_the_same_records(name):
    assert_messages_decode_as_the_file_reads(data_file(name))


def test_deletes_and_attributes_survive_as_messages(tmp_path):
    events = [
        EVENT | {"time": 3, "op": "delete"},
        EVENT | {"time": 1, "id": "x", "attributes": {"distance": 4}},
        {"node": "a", "attributes": {"risk": 1, "age": 2}, "time": 2},
        {"source": "a", "op": "delete_node", "time": 4},
    ]
    (tmp_path / "log").write_text(json_lines(events))
    assert assert_messages_decode_as_the_file_reads(tmp_path / "log").attributes["distance"][0] == 4


def test_assets_survive_as_messages(tmp_path):
    (tmp_path / "log").write_text(
        "from,to,amount,contract,symbol,time\n"
        f"a@bank,b@bank,1.5,,ETH,1\na,b,2,{'0x' + '5e' * 20},OAK,2\na,b,3,{'0x' + '6f' * 20},,3\n"
    )
    batch = assert_messages_decode_as_the_file_reads(tmp_path / "log")
    assert (batch.unit, batch.assets) == ("ETH", {"0x" + "5e" * 20: "OAK"})


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_main_asset_depends_on_neither_poll_size_nor_restarts(size):
    messages = encoded([EVENT | {"currency": each} for each in ("EUR", "USD", "USD", "EUR")])
    saved, sources = None, []
    for start in range(0, len(messages), size):
        resumed = decoder(saved)
        sources += resumed.decode(messages[start : start + size], str)[0].source.to_pylist()
        saved = resumed.saved()
    assert sources == ["a", "a@USD", "a@USD", "a"]
