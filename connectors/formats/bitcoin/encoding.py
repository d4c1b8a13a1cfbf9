"""A batch's transactions as messages: the part of Esplora's JSON that streamd reads."""

from __future__ import annotations

import math
from collections.abc import Callable

import msgspec

from connectors.coins import CoinColumns
from connectors.events import EventBatch, Kind

_Json = dict[str, object]


def transaction_encoder(batch: EventBatch, coins: CoinColumns) -> Callable[[int], bytes]:
    """A function from the index of a transaction or a header to its message.

    A header becomes a block of Bitcoin Core's with no transaction.
    """
    ids, kinds, unconfirmed = batch.id.to_pylist(), batch.kind.tolist(), batch.unconfirmed()
    first_input, first_output = coins.inputs.first.tolist(), coins.outputs.first.tolist()
    inputs = list(
        map(
            _input,
            coins.inputs.name.to_pylist(),
            coins.inputs.satoshi.tolist(),
            coins.inputs.txid.to_pylist(),
            coins.inputs.vout.tolist(),
        )
    )
    outputs = list(map(_output, coins.outputs.name.to_pylist(), coins.outputs.satoshi.tolist()))

    def encode(record: int) -> bytes:
        header = batch.headers.get(int(batch.block[record]))
        height, time = int(batch.height[record]), float(batch.time[record])
        block = (
            height if height >= 0 else None,
            header and header.hash,
            None if math.isnan(time) else int(time) if time.is_integer() else time,
            header and header.parent,
        )
        if Kind.is_header(kinds[record]):
            stale = {"confirmations": -1} if kinds[record] == Kind.STALE_BLOCK else {}
            known = _known(("height", "hash", "time", "previousblockhash"), block)
            return msgspec.json.encode({**known, **stale, "tx": []})
        known = _known(("block_height", "block_hash", "block_time", "previous_block_hash"), block)
        spent = inputs[first_input[record] : first_input[record + 1]]
        return msgspec.json.encode(
            {
                "txid": ids[record],
                "vin": spent or [{"is_coinbase": True}],
                "vout": outputs[first_output[record] : first_output[record + 1]],
                "status": {"confirmed": not unconfirmed[record], **known},
            }
        )

    return encode


def _known(names: tuple[str, ...], values: tuple[object, ...]) -> _Json:
    return {name: value for name, value in zip(names, values, strict=True) if value is not None}


def _input(name: str, satoshi: int, txid: str, vout: int) -> _Json:
    outpoint: _Json = {"txid": txid, "vout": vout} if txid else {}
    return outpoint | {"prevout": _output(name, satoshi) if satoshi >= 0 else None}


def _output(name: str, satoshi: int) -> _Json:
    script: _Json = {"scriptpubkey_address": name} if name else {"scriptpubkey": "6a"}
    return script | {"value": satoshi}
