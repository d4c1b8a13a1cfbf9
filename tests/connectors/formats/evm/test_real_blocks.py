"""Real blocks of Ethereum, against a reader written here with the standard library alone."""

import gzip
import json
from collections import Counter
from fractions import Fraction

import pytest

from connectors.events import SIGNED
from tests.support.environment import data_file
from tests.support.evm import DEPOSIT, TRANSFER, WETH, WITHDRAWAL
from tests.support.inputs import read_paths

HEIGHTS = (16899757, 17053184, 18000000, 18500000)


def load(height, answer):
    path = data_file("ethereum/blocks") / f"{height}.{answer}.json.gz"
    return json.loads(gzip.decompress(path.read_bytes())) if path.exists() else None


def paid_in(frame):
    if "error" not in frame:
        if frame["type"] in ("CALL", "CREATE", "CREATE2", "SELFDESTRUCT"):
            yield frame["from"], frame["to"], int(frame.get("value", "0x0"), 16)
        for below in frame.get("calls", ()):
            yield from paid_in(below)


def transfers_of(transaction, receipt, tree):
    """Payer, payee, token and amount."""
    signer, value = transaction["from"], int(transaction["value"], 16)
    own = signer, transaction["to"] or receipt["contractAddress"], value
    coins = [*paid_in(tree["result"])] if tree else [own]
    for log in receipt["logs"]:
        topic, *ends = [*(log["topics"][:1] or [""]), *("0x" + t[26:] for t in log["topics"][1:])]
        if topic == TRANSFER and len(ends) == 2:
            yield *ends, log["address"], int(log["data"], 16)
        elif log["address"] == WETH and topic in (DEPOSIT, WITHDRAWAL):
            amount, pair = int(log["data"], 16), (WETH, ends[0])
            payer, payee = pair if topic == DEPOSIT else pair[::-1]
            if amount:
                yield payer, payee, WETH, amount
            if not tree and (payee, payer, amount) != own:
                coins.append((payee, payer, amount))
    yield from ((payer, payee, "", wei) for payer, payee, wei in coins if wei)


@pytest.mark.parametrize("height", HEIGHTS)
def test_the_transfers_are_those_of_an_independent_reader(height):
    block, receipts, trees = (load(height, name) for name in ("block", "receipts", "calls"))
    batch = (result := read_paths(*data_file("ethereum/blocks").glob(f"{height}.*"))).batch
    expected = Counter()
    answers = zip(block["transactions"], receipts, trees or [None] * len(receipts), strict=True)
    for transaction, receipt, tree in answers:
        if receipt["status"] == "0x1":
            for payer, payee, token, amount in transfers_of(transaction, receipt, tree):
                weight = float(Fraction(amount, 10 ** (batch.asset_records[token].decimals or 0)))
                ends = (f"{end}@{token}".rstrip("@") for end in (payer, payee))
                expected[transaction["hash"], payer == transaction["from"], *ends, weight] += 1
    found = zip(batch.transaction_ids(), batch.attributes[SIGNED], result.rows, strict=True)
    assert Counter((hash, signed == 1, *row) for hash, signed, row in found) == expected
    assert len({*zip(batch.id.to_pylist(), result.rows, strict=True)}) == len(batch) > 150
    assert (result.rejects, {*result.times}) == ([], {int(block["timestamp"], 16)})
    assert batch.asset_records[""].decimals == batch.asset_records[WETH].decimals == 18
