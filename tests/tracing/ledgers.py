"""Bitcoin transactions as plain values, and an oracle that follows each of their outputs.

The oracle shares nothing with the product. It asks of each output what its parents carried, where
the product pushes money forwards, and it reads the files itself.
"""

import gzip
import json
from collections import Counter
from decimal import Decimal
from functools import cache

from connectors.formats.bitcoin.scripts import name_of_script
from tests.support.inputs import Coin, Tx, as_esplora

FEES, NO_ADDRESS = "(fees)", "(no address)"
COIN = 100_000_000


def read_transactions(path):
    """From Esplora's lines or one block of Core's. Only the naming of scripts is the product's."""
    if path.suffix == ".gz":
        records = map(json.loads, gzip.decompress(path.read_bytes()).splitlines())

        def coin(c):
            return c.get("scriptpubkey_address") or name_of_script(c["scriptpubkey"]), c["value"]
    else:
        records = json.loads(path.read_text(), parse_float=Decimal)["tx"]

        def coin(c):
            script = c["scriptPubKey"]
            return script.get("address") or name_of_script(script["hex"]), int(c["value"] * COIN)

    return [
        Tx(
            record["txid"],
            [
                Coin(*coin(spend["prevout"]), spends=(spend["txid"], spend["vout"]))
                for spend in record["vin"]
                if "prevout" in spend
            ],
            [Coin(*coin(output)) for output in record["vout"]],
        )
        for record in records
    ]


class Oracle:
    def __init__(self, transactions):
        self.by_id = {tx.id: tx for tx in transactions if tx.inputs}
        self.spender = {coin.spends: tx for tx in self.by_id.values() for coin in tx.inputs}
        self.paying, self.paid = {}, {}
        for tx in self.by_id.values():
            for side, coins in ((self.paying, tx.inputs), (self.paid, tx.outputs)):
                for address in {coin.address for coin in coins}:
                    side.setdefault(address, []).append(tx)

    def _near(self, tx, backwards):
        """Each coin on one side, with the transaction at its other end, if that is known."""
        if backwards:
            return [(c, self.spender.get((tx.id, at))) for at, c in enumerate(tx.outputs)]
        return [(coin, self.by_id.get(coin.spends[0])) for coin in tx.inputs]

    def trace(self, origin, backwards=False, stops=()):
        """Where the origin's money ends, in coins. Money that comes back to it stays there."""

        @cache
        def fractions(id):
            """Of a transaction's inputs: the origin's own, and what came by way of others."""
            tx, own, carried = self.by_id[id], 0.0, 0.0
            for coin, other in self._near(tx, backwards):
                if coin.address == origin:
                    own += coin.satoshi
                elif other and other.id in reached and coin.address not in stops:
                    carried += coin.satoshi * sum(fractions(other.id))
            total = sum(coin.satoshi for coin in tx.inputs)
            return own / total, carried / total

        reached, ends = {}, Counter()
        waiting = list((self.paid if backwards else self.paying).get(origin, ()))
        while waiting:
            if (tx := waiting.pop()).id not in reached:
                reached[tx.id] = tx
                waiting += [other for _, other in self._near(tx, not backwards) if other]
        for tx in reached.values():
            own, carried = fractions(tx.id)
            for coin, other in self._near(tx, not backwards):
                if coin.address == origin:
                    ends[origin] += coin.satoshi * carried
                elif other is None or coin.address in stops:
                    ends[coin.address or NO_ADDRESS] += coin.satoshi * (own + carried)
            if not backwards:
                fee = sum(c.satoshi for c in tx.inputs) - sum(c.satoshi for c in tx.outputs)
                ends[FEES] += fee * (own + carried)
        return {name: satoshi / COIN for name, satoshi in ends.items() if satoshi > 0}


class Ledger:
    """Makes transactions, one to a block unless told otherwise. Amounts are in coins."""

    def __init__(self):
        self.transactions, self.height, self._outside = [], 100, 0

    def coin(self, address, amount):
        """One from before the first transaction."""
        self._outside += 1
        return Coin(address, round(amount * COIN), spends=(f"{self._outside:064x}", 0))

    def pay(self, inputs, *outputs, id=None, block="", height=None, time=None):
        """`outputs` are pairs of address and amount. Returns them as coins to spend."""
        self.height = height or self.height + 1
        id = id or f"t{len(self.transactions) + 1}"
        coins = [
            Coin(address, round(amount * COIN), "00" if address else "6a", (id, at))
            for at, (address, amount) in enumerate(outputs)
        ]
        time = time or 1_700_000_000 + 600 * self.height
        self.transactions.append(Tx(id, list(inputs), coins, self.height, block, time))
        return coins


def random_ledger(random, count, names=12):
    """Addresses are used again and again, and now and then a transaction is a wide one."""
    ledger, unspent = Ledger(), []
    for _ in range(count):
        most = 14 if random.random() < 0.05 else 3
        unspent += [ledger.coin(f"n{random.randrange(names)}", random.uniform(1, 9))]
        random.shuffle(unspent)
        inputs = [unspent.pop() for _ in range(min(len(unspent), random.randint(1, most)))]
        weights = [random.uniform(0.1, 1) for _ in range(random.randint(1, most))]
        scale = 0.99 * sum(coin.satoshi for coin in inputs) / COIN / sum(weights)
        outputs = [(f"n{random.randrange(names)}", weight * scale) for weight in weights]
        unspent += ledger.pay(inputs, *outputs, height=ledger.height + (random.random() < 0.3))
    return ledger


def write_log(path, transactions):
    path.write_text("".join(json.dumps(as_esplora(tx)) + "\n" for tx in transactions))
    return path
