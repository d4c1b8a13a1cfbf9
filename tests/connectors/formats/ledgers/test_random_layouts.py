"""One ledger in random layouts: its totals are right, or a warning names the column at fault."""

import json
import os
import random
import re
from collections import Counter
from decimal import Decimal

import pytest

from connectors.errors import InputError
from tests.support.ledgers import ELM, NOON, OAK, A, B, C, D, graph_of, table

TRIALS = int(os.environ.get("TEST_LAYOUT_TRIALS", "250"))
ENDS = [("from", "to"), ("sender address", "receiver address"), ("payer", "payee"), ("src", "dst")]
# For each role, names that the reader is meant to know, and names that it cannot.
NAMES = {
    "amount": (
        ["amount", "value", "token value", "quantity", "tx amount", "total"],
        ["moved", "xq"],
    ),
    "decimals": (["decimals", "token decimal", "precision", "asset decimals"], ["shift", "xd"]),
    "symbol": (["currency", "asset", "token symbol", "ticker", "coin", "ccy"], ["what", "xs"]),
    "contract": (["contract address", "token address", "mint", "contract"], ["program", "xc"]),
    "status": (["status", "tx status", "state", "result", "success"], ["verdict", "xr"]),
    "error": (["is error", "failed", "reverted", "error"], ["broke", "xe"]),
}
SPLITS = [("value in", "value out"), ("credit", "debit"), ("received", "sent"), ("in", "out")]
STATUSES = [
    *(("Success", "Fail"), ("ok", "error"), ("1", "0"), ("true", "false"), ("Y", "N")),
    *(("COMPLETED", "DECLINED"), ("confirmed", "reverted"), ("", "Error(1)"), ("0x1", "0x0")),
    *(("settled", "kaput"), ("green", "FAILED")),
]
ERRORS = [("0", "1"), ("false", "true"), ("", "Out of gas"), ("no", "yes")]
STYLES = [
    lambda name: name.replace(" ", "_"),
    str.title,
    lambda name: name.upper().replace(" ", "_"),
    lambda name: name[0] + name.title().replace(" ", "")[1:],
]
ASSETS = [("OAK", OAK, 6), ("ELM", ELM, 18), ("USDC", "0x" + "7a" * 20, 2)]


def random_ledger(rng):
    """Payer, payee, amount, asset, whether it failed, and its transaction."""
    assets, rows = ASSETS[: rng.randint(1, 3)], []
    for number in range(rng.randint(12, 30)):
        amount = Decimal(rng.randint(1, 400_000)) / rng.choice([1, 100])
        row = (*rng.sample([A, B, C, D], 2), amount, rng.choice(assets), number % 5 == 3, number)
        rows += [row] * rng.choice([1, 1, 1, 2])
    return rows


def random_layout(rng, ledger):
    """The columns by name, and the names of those that matter."""

    def name(role):
        return rng.choice(NAMES[role][rng.random() < 0.15])

    payers, payees, amounts, assets, failed, numbers = zip(*ledger, strict=True)
    columns = {}
    if rng.random() < 0.5:
        columns[name("decimals")] = [decimals for *_, decimals in assets]
        amounts = [int(a * 10**d) for a, (*_, d) in zip(amounts, assets, strict=True)]
    if rng.random() < 0.3:
        sides, blank = {number: rng.randrange(2) for number in numbers}, rng.choice([0, ""])
        for side, title in enumerate(rng.choice(SPLITS)):
            filled = zip(amounts, numbers, strict=True)
            columns[title] = [amount if sides[n] == side else blank for amount, n in filled]
    else:
        columns[name("amount")] = amounts
    for role in rng.choice([["symbol"], ["contract"], ["symbol", "contract"]]):
        columns[name(role)] = [asset[role == "contract"] for asset in assets]
    role, spellings = rng.choice([("status", STATUSES), ("status", STATUSES), ("error", ERRORS)])
    spelling = rng.choice(spellings)
    columns[name(role)] = [spelling[each] for each in failed]
    mattering = list(columns)
    columns |= dict(zip(rng.choice(ENDS), (payers, payees), strict=True))
    columns[rng.choice(["tx hash", "hash", "transaction id"])] = [f"0x{n:04x}" for n in numbers]
    columns[rng.choice(["timestamp", "block time"])] = [NOON + n for n in numbers]
    for decoy in rng.sample(["fee", "balance", "value usd", "gas price", "nonce"], 2):
        columns[decoy] = [n * 1.5 for n in numbers]
    style, order = rng.choice(STYLES), rng.sample(list(columns), len(columns))
    return {style(title): columns[title] for title in order}, [*map(style, mattering)]


def written(rng, columns):
    rows = list(zip(*columns.values(), strict=True))
    if rng.random() < 0.6:
        return table(",".join(columns), *rows)
    return json.dumps([dict(zip(columns, row, strict=True)) for row in rows], default=float)


def test_totals_by_asset_are_right_or_a_warning_names_the_column(read):
    outcomes = Counter()
    for seed in range(TRIALS):
        rng = random.Random(seed)
        ledger = random_ledger(rng)
        columns, mattering = random_layout(rng, ledger)
        expected = Counter()
        for _, _, amount, asset, failed, _ in ledger:
            expected[asset] += 0 if failed else float(amount)
        try:
            result = read(written(rng, columns))
        except InputError as error:
            assert any(f'"{name}" looks like an amount' in str(error) for name in mattering), seed
            continue
        totals = sorted(filter(None, graph_of(result.batch).totals_by_asset().values()))
        right = totals == pytest.approx(sorted(filter(None, expected.values())), rel=1e-12)
        warnings = re.findall("warning: .*", result.notes)
        named = any(f'"{name}"' in warning for name in mattering for warning in warnings)
        assert right or named, (seed, list(columns), result.notes, result.rejects[:1])
        outcomes[right and not warnings] += 1
    assert outcomes[True] > 0.5 * TRIALS  # warning of everything would pass too
