"""Token transfers in the layout of Etherscan's API, and what an engine makes of them."""

import hashlib
import json
from dataclasses import replace

import numpy as np

from connectors.events import SIGNED
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from connectors.tags import Tag
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.findings.records import Findings
from tests.support.ledgers import NOON

USDT = "0xdac17f958d2ee523a2206206994597c13d831ec7"


def address(seed):
    return "0x" + hashlib.sha256(str(seed).encode()).hexdigest()[:40]


def look_alike(original, start=5, end=5):
    return original[: 2 + start] + address(original)[2 + start : -end] + original[-end:]


HACKER, VICTIM, MULE, OAK = map(address, ("hacker", "victim", "mule", "oak"))


def transfer(payer, payee, amount, token=USDT, symbol="USDT", *, at=0, hash=None):
    """`at` counts minutes."""
    return {
        "hash": hash or "0x" + hashlib.sha256(repr((payer, payee, token, at)).encode()).hexdigest(),
        "blockNumber": str(100 + at),
        "timeStamp": str(NOON + 60 * at),
        "from": payer,
        "to": payee,
        "value": str(round(amount * 10**6)),
        "contractAddress": token,
        "tokenName": symbol,
        "tokenSymbol": symbol,
        "tokenDecimal": "6",
    }


def zero_transfer(payer, payee, at=0):
    return transfer(payer, payee, 0, at=at)


def decoded(*records, signed=None, **settings):
    decoder = MessageDecoder(InputSettings(**settings), lambda _: None)
    batch, _ = decoder.decode([json.dumps(it).encode() for it in records], str)
    assert not batch.rejects
    if signed is None:
        return batch
    return replace(batch, attributes={SIGNED: np.full(len(batch.weight), float(signed))})


def watching(*addresses, **settings):
    overrides = {"recompute.centralities": [], "recompute.clusterings": [], **settings}
    return Engine(load_config(overrides=overrides), [Tag(it, abuse="theft") for it in addresses])


def fed(engine, *batches):
    return Findings.concat([*map(engine.ingest, batches), engine.close_tick()])


def restarted(engine):
    return Engine.restore(engine.freeze()(), engine.config, engine.tags)


def pages(findings):
    return [it for it in findings.alerts if it.status == "firing" and it.severity != "info"]
