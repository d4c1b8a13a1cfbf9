"""Real inputs, each replayed by streamd and also read here with no code of streamd's."""

import csv
import gzip
import json
from collections import Counter
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

from tests.support.environment import data_file

RONIN_THIEF = "0x098b716b8aaf21512996dc57eb0615e2383e2f96"


class Payment(NamedTuple):
    source: str
    target: str
    amount: float
    time: float
    id: str
    unit: str


def _rows(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", newline="") as file:
        return list(csv.reader(file))[1:]


def _seconds(text, layout):
    return datetime.strptime(text, layout).replace(tzinfo=UTC).timestamp()


def _shares(id, time, inputs, outputs):
    """Each payer pays each payee, and the miner, in proportion to its inputs.

    A wide transaction can also be told by way of a relay. Coins are (address, satoshi).
    """
    payers, payees = Counter(), Counter()
    for side, coins in ((payers, inputs), (payees, outputs)):
        for name, satoshi in coins:
            side[name or "(no address)"] += int(satoshi)
    total, relay = payers.total(), f"tx:{id}"
    edges = [(a, "(fees)", payers[a] * (total - payees.total()) / total) for a in payers]
    edges += [(a, x, payers[a] * payees[x] / total) for a in payers for x in payees]
    if min(len(payers), len(payees)) > 1 and len(inputs) * len(outputs) > 100:
        for name in {*payers, *payees}:
            net = payees[name] - payers[name] * payees.total() / total
            edges.append((relay, name, net) if net > 0 else (name, relay, -net))
    return [Payment(a, x, satoshi / 1e8, time, id, "BTC") for a, x, satoshi in edges]


def wannacry(_):
    path, found = data_file("bitcoin/blockchain_info/wannacry_rawaddr_1.json"), []
    for tx in json.loads(path.read_text())["txs"]:
        inputs = [(it["prev_out"]["addr"], it["prev_out"]["value"]) for it in tx["inputs"]]
        outputs = [(it.get("addr"), it["value"]) for it in tx["out"]]
        found += _shares(tx["hash"], tx["time"], inputs, outputs)
    return [path, "--watch", data_file("illicit/tagpacks/ransomware.yaml")], found


def laundering(name):
    path = data_file(f"laundering/{name}.csv")
    found = [
        Payment(payer, payee, float(value), _seconds(time, "%Y-%m-%d %H:%M:%S"), id, "USD")
        for time, _, id, payer, _, payee, _, value in _rows(path)
    ]
    return [path, "--watch", path.with_suffix(".sources.txt")], found


def ronin(folder):
    path, watched = data_file("thefts/ronin.csv.gz"), folder / "thief.txt"
    watched.write_text(RONIN_THIEF)
    found = [
        Payment(payer, payee or made, int(wei) / 1e18, float(time), id, "ETH")
        for _, time, id, _, payer, payee, wei, failed, made in _rows(path)
        if failed == "0"
    ]
    return [path, "--watch", watched], found


def amlworld(_):
    path = data_file("laundering/amlworld_transactions.csv.gz")
    found = [
        Payment(payer, payee, float(paid), _seconds(time, "%Y/%m/%d %H:%M"), "", currency)
        for time, _, payer, _, payee, _, _, paid, currency, *_ in _rows(path)
    ]
    return [path], found


def in_batch(batch):
    """From the coins of a batch that a source has made."""

    def coins(side):
        every = list(zip(side.name.to_pylist(), side.satoshi, strict=True))
        return (every[first:stop] for first, stop in pairwise(side.first))

    sides = coins(batch.coins.inputs), coins(batch.coins.outputs)
    records = zip(batch.id.to_pylist(), batch.time, *sides, strict=True)
    return [payment for record in records for payment in _shares(*record)]
