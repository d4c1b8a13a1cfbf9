import random
from collections import Counter
from fractions import Fraction

import pytest

from connectors.events import Kind
from tests.support.inputs import as_esplora, json_lines, rows_of, tx

BTC = 10**8


@pytest.fixture
def pay(read):
    return lambda inputs, outputs: read(json_lines([as_esplora(tx("t", inputs, outputs))]))


def test_each_payer_pays_its_share_of_each_output_and_keeps_its_own(pay):
    inputs = [("a", 2 * BTC), ("b", BTC), ("a", BTC)]
    result = pay(inputs, [("x", 2 * BTC), ("a", BTC), (None, 5, "6a")])
    assert result.rows == [("a", "x", 1.5), ("a", "a", 0.75), ("b", "x", 0.5), ("b", "a", 0.25)]


def test_a_coinbase_counts_and_adds_no_edge(pay):
    result = pay([], [("miner", 50 * BTC)])
    assert (len(result.batch), result.rows) == (1, [])


@pytest.mark.parametrize(
    ("payers", "payees", "kind", "rows"),
    [(10, 10, Kind.TRANSACTION, 100), (2, 51, Kind.RELAYED, 53), (1, 200, Kind.TRANSACTION, 200)],
)
def test_only_many_to_many_over_a_hundred_edges_is_relayed(pay, payers, payees, kind, rows):
    inputs = [(f"in{n}", BTC) for n in range(payers)]
    result = pay(inputs, [(f"out{n}", 1000 + n) for n in range(payees)])
    assert (result.batch.kind[0], len(result.rows)) == (kind, rows)


def expected_rows(transaction):
    """The design's formula, in exact arithmetic."""
    paid_in, paid_out = Counter(), Counter()
    for side, coins in ((paid_in, transaction.inputs), (paid_out, transaction.outputs)):
        for coin in coins:
            side[coin.address] += coin.satoshi
    share = {name: Fraction(value, paid_in.total()) for name, value in paid_in.items()}
    if min(len(paid_in), len(paid_out)) < 2 or len(paid_in) * len(paid_out) <= 100:
        return {(a, x): share[a] * paid_out[x] for a in paid_in for x in paid_out}
    rows, relay = {}, f"tx:{transaction.id}"
    for name in paid_in | paid_out:
        sent, received = share.get(name, 0) * paid_out.total(), paid_out[name]
        rows[(name, relay) if sent > received else (relay, name)] = abs(sent - received)
        rows[name, name] = min(sent, received)
    return {pair: value for pair, value in rows.items() if value}


def test_random_transactions_agree_with_exact_arithmetic(read):
    rng = random.Random(3)

    def side():
        size = rng.choice([1, 2, 5, 30])
        return [(f"n{rng.randrange(40)}", rng.randrange(1, 10**13)) for _ in range(size)]

    transactions = [tx(f"t{n}", side(), side()) for n in range(150)]
    batch = read(json_lines(map(as_esplora, transactions))).batch
    assert Kind.RELAYED in batch.kind
    for at, transaction in enumerate(transactions):
        rows = {(s, t): weight for s, t, weight in rows_of(batch.slice(at, at + 1))}
        expected = {pair: float(v / BTC) for pair, v in expected_rows(transaction).items()}
        assert rows == pytest.approx(expected, rel=1e-9)


DENOMINATIONS = [2**20, 3**13, 2_000_000, 500_000] * 6
MIXES = {
    "Whirlpool": ([1_000_000] * 3 + [1_009_000] * 2, [1_000_000] * 5),
    "JoinMarket": (
        [7_000_000, 9_100_000, 6_300_000],
        [5_123_456] * 3 + [1_870_000, 3_980_000, 999],
    ),
    "WabiSabi": ([1_400_000 + 999 * n for n in range(25)], [*DENOMINATIONS, 77_777]),
}
OTHERS = {
    "a batch of equal payouts": ([90_000_000, 30_000, 40_000], [5_000_000] * 3 + [74_000_000]),
    "an inscription's padding": ([600, 600, 600, 900_000], [600] * 3 + [890_000]),
    "a coin split evenly": ([500_000, 973_246, BTC], [240_822] * 3 + [240_780, BTC + 500_000]),
    "two equal outputs": ([6_000_000] * 3, [5_000_000] * 2 + [7_000_000]),
}


@pytest.mark.parametrize("name", MIXES | OTHERS)
def test_coinjoins_are_told_from_their_look_alikes_and_relayed(pay, name):
    paid_in, paid_out = (MIXES | OTHERS)[name]
    inputs = [(f"in{n}", value) for n, value in enumerate(paid_in)]
    result = pay(inputs, [(f"out{n}", value) for n, value in enumerate(paid_out)])
    assert result.batch.kind[0] == (Kind.COINJOIN if name in MIXES else Kind.TRANSACTION)
    assert all(("tx:t" in row) == (name in MIXES) for row in result.rows)
