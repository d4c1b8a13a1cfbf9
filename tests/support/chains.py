"""Invented Bitcoin transactions whose inputs spend real outputs, and random chains of them."""

import json
import random
from collections import Counter
from typing import NamedTuple

from connectors.events import EventBatch
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from streamd.graph.transactions import describe_transaction, transactions_with_prefix

BTC = 10**8
START = 1_700_000_000


class Coin(NamedTuple):
    txid: str
    vout: int
    address: str | None
    satoshi: int


class Tx(NamedTuple):
    id: str
    inputs: tuple[Coin, ...]
    outputs: tuple[Coin, ...]

    def __getitem__(self, vout):
        return self.outputs[vout]


class Block(NamedTuple):
    hash: str
    parent: str | None
    height: int
    time: int
    txs: tuple[Tx, ...]


def old(address, satoshi=BTC, txid=None):
    """A coin from before the stream."""
    return Coin(txid or f"old-{address}", 0, address, satoshi)


def pay(id, inputs, *outputs):
    """Each output is an address and its satoshi."""
    return Tx(id, tuple(inputs), tuple(Coin(id, n, *paid) for n, paid in enumerate(outputs)))


def block(height, *txs, name="", parent="", time=None):
    """`name` tells the blocks of one height apart, and `parent` says which is built on."""
    time = START + 600 * height if time is None else time
    return Block(f"{name}{height}", f"{parent}{height - 1}" if height else None, height, time, txs)


def esplora(tx, block=None, prevouts=True):
    def paid(coin):
        script = {"scriptpubkey_address": coin.address} if coin.address else {"scriptpubkey": "6a"}
        return script | {"value": coin.satoshi}

    status = {"confirmed": bool(block)}
    if block:
        status |= {"block_height": block.height, "block_hash": block.hash, "block_time": block.time}
    inputs = [
        {"txid": c.txid, "vout": c.vout, "prevout": paid(c) if _shown(c, prevouts) else None}
        for c in tx.inputs
    ]
    outputs = [*map(paid, tx.outputs)]
    return {
        "txid": tx.id,
        "vin": inputs or [{"is_coinbase": True}],
        "vout": outputs,
        "status": status,
    }


def lines(*blocks, prevouts=True):
    """Esplora's transactions, which do not name their block's parent."""
    return [esplora(tx, block, prevouts) for block in blocks for tx in block.txs]


def core(block, prevouts=True, **fields):
    def paid(coin):
        script = {"address": coin.address} if coin.address else {"hex": "6a"}
        return {"value": coin.satoshi / BTC, "scriptPubKey": script}

    def spent(coin):
        prevout = {"prevout": paid(coin)} if _shown(coin, prevouts) else {}
        return {"txid": coin.txid, "vout": coin.vout, **prevout}

    txs = [
        {
            "txid": tx.id,
            "vin": [*map(spent, tx.inputs)] or [{"coinbase": "04"}],
            "vout": [*map(paid, tx.outputs)],
        }
        for tx in block.txs
    ]
    header = {"hash": block.hash, "height": block.height, "time": block.time}
    return header | {"previousblockhash": block.parent, "tx": txs} | fields


def _shown(coin, prevouts):
    return prevouts or coin.txid.startswith("old")


class Feed:
    """Messages on their way to a graph, as from one partition that then goes quiet."""

    def __init__(self, **settings):
        self.notes = []
        self.decoder = MessageDecoder(InputSettings(**settings), self.notes.append)

    def __call__(self, *records):
        batch, _ = self.decoder.decode([json.dumps(record).encode() for record in records], str)
        assert not batch.rejects
        return EventBatch.concat([self.decoder.chain.push(batch), self.decoder.chain.flush()])


def described(graph):
    """Every transaction of the window, by its id."""
    found = transactions_with_prefix(graph, "", 100_000)
    by_id = {(tx := describe_transaction(graph, number)).id: tx for number in found}
    assert len(by_id) == len(found)
    return by_id


def edges(graph):
    """The amount from each address to each other."""
    amounts = Counter()
    for transfer in graph.describe(graph.all_transfers()):
        if transfer.source != transfer.target:
            amounts[transfer.source, transfer.target] += transfer.weight
    return dict(amounts)


class Miner:
    """Random transactions among a few addresses."""

    def __init__(self, seed, addresses=25):
        self.random, self._addresses, self._count = random.Random(seed), addresses, 0

    def address(self):
        return f"a{self.random.randrange(self._addresses)}"

    def name(self, prefix):
        self._count += 1
        return f"{prefix}{self._count}"

    def spend(self, inputs):
        draw, total = self.random, sum(coin.satoshi for coin in inputs) or 50 * BTC
        cuts = sorted(draw.randrange(total + 1) for _ in range(draw.randint(1, 3)))
        amounts = [stop - start for start, stop in zip([0, *cuts], cuts, strict=False)]
        outputs = [(self.address(), amount) for amount in amounts]
        return pay(self.name("t"), inputs, *outputs, *[(None, 0)] * (draw.random() < 0.1))

    def transaction(self, unspent):
        """It takes its inputs out of `unspent`, or from before the stream, and adds its outputs."""
        draw, inputs = self.random, []
        for _ in range(draw.choice([0, 1, 1, 1, 1, 2, 2, 3])):
            if unspent and draw.random() < 0.7:
                inputs.append(unspent.pop(draw.randrange(len(unspent))))
            else:
                satoshi = draw.randint(1, draw.choice([10, 100]) * BTC)
                inputs.append(old(self.address(), satoshi, self.name("old")))
        tx = self.spend(inputs)
        unspent += [coin for coin in tx.outputs if coin.address and coin.satoshi]
        return tx

    def block(self, parent, unspent, candidates=()):
        """On `parent`, with some of the `candidates` that are still valid, and maybe empty."""
        draw, txs = self.random, []
        for tx in candidates:
            valid = all(coin in unspent or coin.txid.startswith("old") for coin in tx.inputs)
            if valid and tx.inputs and draw.random() < 0.6:
                unspent[:] = [coin for coin in unspent if coin not in tx.inputs]
                unspent += [coin for coin in tx.outputs if coin.address and coin.satoshi]
                txs.append(tx)
        txs += [self.transaction(unspent) for _ in range(draw.choice([0, 1, 2, 5]))]
        height = parent.height + 1 if parent else 100
        time = START + 600 * height + draw.randint(-2000, 2000)
        return Block(self.name("b"), parent and parent.hash, height, time, tuple(txs))
