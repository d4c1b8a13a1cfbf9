"""Reading files as the commands do, and writing Bitcoin transactions in each export format."""

import json
from contextlib import closing
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from connectors.events import EventBatch
from connectors.formats.settings import InputSettings
from connectors.sources.files.source import FileSource


class Read(NamedTuple):
    batch: EventBatch
    notes: str

    @property
    def rows(self):
        return rows_of(self.batch)

    @property
    def times(self):
        return self.batch.time.tolist()

    @property
    def rejects(self):
        """The place in its file of each, and the reason."""
        return [(r.position.split(" ", 1)[-1], r.reason) for r in self.batch.rejects]


def rows_of(batch):
    columns = batch.source.to_pylist(), batch.target.to_pylist(), batch.weight.tolist()
    return list(zip(*columns, strict=True))


def records_of(batch):
    """Everything in a batch, in a form that compares equal."""
    times = np.nan_to_num(batch.time, nan=-1).tolist()
    ids = batch.id.to_pylist()
    return batch.kind.tolist(), times, ids, batch.first_row.tolist(), rows_of(batch)


def drained(source):
    batches = []
    while (batch := source.poll(5.0)) is not None:
        batches.append(batch)
    return EventBatch.concat(batches)


def read_paths(*paths, order="time", **settings):
    notes = []
    source = FileSource(paths, InputSettings(**settings), order=order, notify=notes.append)
    with closing(source):
        return Read(drained(source), "\n".join(notes))


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


class Coin(NamedTuple):
    address: str | None
    satoshi: int
    script: str = "00"
    spends: tuple[str, int] = ("f" * 64, 0)


class Tx(NamedTuple):
    id: str
    inputs: list[Coin]
    outputs: list[Coin]
    height: int = 100
    block: str = ""
    time: int = 1_700_000_000

    @property
    def block_hash(self):
        return self.block or f"{self.height:064x}"


def tx(id, inputs, outputs, **place):
    """Inputs and outputs are the arguments of a `Coin` each."""
    return Tx(id, [Coin(*coin) for coin in inputs], [Coin(*coin) for coin in outputs], **place)


def as_esplora(tx):
    def coin(c):
        named = {"scriptpubkey_address": c.address} if c.address else {}
        return {"scriptpubkey": c.script, **named, "value": c.satoshi}

    inputs = [
        {"txid": c.spends[0], "vout": c.spends[1], "prevout": coin(c) if c.satoshi >= 0 else None}
        for c in tx.inputs
    ]
    return {
        "txid": tx.id,
        "vin": inputs or [{"is_coinbase": True, "prevout": None}],
        "vout": [coin(c) for c in tx.outputs],
        "status": {"block_height": tx.height, "block_hash": tx.block_hash, "block_time": tx.time},
    }


def as_core(tx):
    def coin(c):
        script = {"hex": c.script, **({"address": c.address} if c.address else {})}
        return {"value": float(Decimal(c.satoshi) / 10**8), "scriptPubKey": script}

    inputs = [
        {
            "txid": c.spends[0],
            "vout": c.spends[1],
            **({"prevout": coin(c)} if c.satoshi >= 0 else {}),
        }
        for c in tx.inputs
    ]
    return {
        "txid": tx.id,
        "vin": inputs or [{"coinbase": "04"}],
        "vout": [coin(c) for c in tx.outputs],
        "blockhash": tx.block_hash,
        "blocktime": tx.time,
    }


def as_core_block(txs):
    listed = [{k: v for k, v in as_core(tx).items() if "block" not in k} for tx in txs]
    return {"hash": txs[0].block_hash, "height": txs[0].height, "time": txs[0].time, "tx": listed}


def as_etl(tx, amount=int):
    def coin(c):
        value = amount(c.satoshi) if c.satoshi >= 0 else None
        return {"addresses": [c.address] if c.address else [], "value": value}

    return {
        "hash": tx.id,
        "block_number": tx.height,
        "block_hash": tx.block_hash,
        "block_timestamp": tx.time,
        "is_coinbase": not tx.inputs,
        "inputs": [
            {"spent_transaction_hash": c.spends[0], "spent_output_index": c.spends[1], **coin(c)}
            for c in tx.inputs
        ],
        "outputs": [{"script_hex": c.script, **coin(c)} for c in tx.outputs],
    }


def as_blockchain_info(tx):
    def coin(c):
        return {"addr": c.address, "value": c.satoshi, "script": c.script}

    return {
        "hash": tx.id,
        "time": tx.time,
        "block_height": tx.height,
        "inputs": [{"prev_out": coin(c)} for c in tx.inputs] or [{"script": "04"}],
        "out": [coin(c) for c in tx.outputs],
    }
