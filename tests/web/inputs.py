"""Real inputs, each replayed by streamd and also read here with no code of streamd's."""

import csv
import gzip
import json
from collections import defaultdict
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


def wannacry(_):
    """Each payer pays each payee, and the miner, in proportion to its inputs.

    A wide transaction can also be told by way of a relay.
    """
    path, found = data_file("bitcoin/blockchain_info/wannacry_rawaddr_1.json"), []
    for tx in json.loads(path.read_text())["txs"]:
        payers, payees = defaultdict(int), defaultdict(int)
        for coin in tx["inputs"]:
            payers[coin["prev_out"]["addr"]] += coin["prev_out"]["value"]
        for coin in tx["out"]:
            payees[coin.get("addr", "(no address)")] += coin["value"]
        total, relay = sum(payers.values()), f"tx:{tx['hash']}"
        fee, kept = total - sum(payees.values()), sum(payees.values()) / total
        edges = [(a, "(fees)", paid * fee / total) for a, paid in payers.items()]
        if min(len(payers), len(payees)) > 1 and len(payers) * len(payees) > 100:
            for name in {*payers, *payees}:
                net = payees.get(name, 0) - payers.get(name, 0) * kept
                edges.append((relay, name, net) if net > 0 else (name, relay, -net))
        edges += [(a, x, payers[a] * payees[x] / total) for a in payers for x in payees]
        found += [Payment(a, x, n / 1e8, tx["time"], tx["hash"], "BTC") for a, x, n in edges]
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


def in_batch(batch, unit):
    """The rows of a batch that a source has made."""
    sources, targets, ids = (it.to_pylist() for it in (batch.source, batch.target, batch.id))
    return [
        Payment(sources[row], targets[row], float(batch.weight[row]), float(time), id, unit)
        for time, id, rows in zip(batch.time, ids, pairwise(batch.first_row), strict=True)
        for row in range(*rows)
    ]
