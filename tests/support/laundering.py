"""Laundering written out by hand, on accounts and on coins, and an engine run over it."""

import json
import random

import numpy as np

from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from streamd import read_events
from streamd.engine import Engine
from streamd.findings.records import Findings
from tests.support.graphs import batch_of, config

HOUR, DAY = 3600.0, 86_400.0


def traffic(count=300, seconds=DAY):
    """Unrelated payments of 50 to 150, each between two addresses that do nothing else."""
    draw = random.Random(0)
    return [(f"u{n}", f"v{n}", draw.uniform(50, 150), seconds * n / count) for n in range(count)]


def layering(prefix="", start=2 * DAY, amount=8000.0, cash_out="out"):
    """`thief` pays a, which halves it twice; each quarter goes a hop further and is cashed out.

    That is 11 conduits, 16 transfers, and 4 cash-outs of a quarter each.
    """
    hops = [("thief", "a", 1), *(("a", f"b{i}", 1 / 2) for i in range(2))]
    hops += [(f"b{i // 2}", f"c{i}", 1 / 4) for i in range(4)]
    hops += [(f"c{i}", f"d{i}", 1 / 4) for i in range(4)]
    rows = [(prefix + a, prefix + b, share) for a, b, share in hops]
    rows += [(f"{prefix}d{i}", cash_out.replace("out", f"{prefix}out{i}"), 1 / 4) for i in range(4)]
    return [(a, b, amount * share, start + 600 * n) for n, (a, b, share) in enumerate(rows)]


def in_order(*parts):
    return batch_of(sorted((row for part in parts for row in part), key=lambda row: row[3]))


def with_noise(rows):
    """Each payee returns a cent, and three strangers send it dust."""
    cents = [(b, a, 0.01, time + 60) for a, b, _, time in rows]
    dust = [(f"{b}-duster{n}", b, 0.01, time + 90 + n) for _, b, _, time in rows for n in range(3)]
    return rows + cents + dust


def decoded(*parts):
    """As `in_order`, but written as JSON messages and read back."""
    rows = sorted((row for part in parts for row in part), key=lambda row: row[3])
    records = (dict(zip(("from", "to", "amount", "time"), row, strict=True)) for row in rows)
    values = [json.dumps(record).encode() for record in records]
    return MessageDecoder(InputSettings(), print).decode(values, str)[0]


def engine_of(**settings):
    return Engine(config(recompute__centralities=[], recompute__clusterings=[], **settings))


class Outcome:
    """Every finding of a run, in its last state."""

    def __init__(self, *batches, engine=None, **settings):
        self.engine = engine = engine or engine_of(**settings)
        self.findings = found = Findings.concat([*map(engine.ingest, batches), engine.finish()])
        self.communities = [*{community.id: community for community in found.communities}.values()]
        self.flows = [c for c in self.communities if c.sources and c.status != "merged"]
        self.alerts = [*{alert.id: alert for alert in (*found.alerts, *found.updates)}.values()]
        self.pages = [alert for alert in self.alerts if alert.severity != "info"]


class Coins:
    """Writes Esplora transactions, a block each, ten minutes apart."""

    def __init__(self):
        self.lines = []

    def pay(self, coins, *outputs):
        """A coin is (address, satoshi), or as returned here. Returns the new coins."""
        number = len(self.lines) + 1
        txid, vin = f"{number:064x}", []
        for at, (address, value, *outpoint) in enumerate(coins):
            parent, index = outpoint or (f"f{number:063x}", at)
            prevout = {"scriptpubkey_address": address, "value": value}
            vin.append({"txid": parent, "vout": index, "prevout": prevout})
        status = {"confirmed": True, "block_height": number, "block_time": 1.7e9 + 600 * number}
        status |= {"block_hash": f"b{number:063x}", "block_time": int(status["block_time"])}
        vout = [{"scriptpubkey_address": address, "value": value} for address, value in outputs]
        self.lines.append({"txid": txid, "vin": vin, "vout": vout, "status": status})
        return [(address, value, txid, index) for index, (address, value) in enumerate(outputs)]

    def traffic(self, count=60):
        for n, value in enumerate(
            np.random.default_rng(0).integers(50_000, 150_000, count).tolist()
        ):
            self.pay([(f"u{n}", value)], (f"v{n}", value))

    def batches(self, folder):
        (folder / "chain.jsonl").write_text("".join(json.dumps(line) + "\n" for line in self.lines))
        return list(read_events(folder / "chain.jsonl"))
