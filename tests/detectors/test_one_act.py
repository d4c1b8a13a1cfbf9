"""What one transaction does is one act, and what another chain does is beside the point."""

import json

import pytest

from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from tests.support.laundering import DAY, Coins, Outcome, layering, traffic

START = 1_700_000_000
TOKEN = "0xdac17f958d2ee523a2206206994597c13d831ec7"  # USDT, so that nothing is taken for forged


def decoded(records):
    values = [json.dumps(record).encode() for record in records]
    return MessageDecoder(InputSettings(), print).decode(values, str)[0]


def token_transfers(rows, hashes):
    """As ethereum-etl streams them."""
    return [
        {"type": "token_transfer", "token_address": TOKEN, "from_address": a, "to_address": b}
        | {"value": int(amount), "block_timestamp": START + int(time), "log_index": index}
        | {"transaction_hash": f"0x{hash:064x}"}
        for index, ((a, b, amount, time), hash) in enumerate(zip(rows, hashes, strict=True))
    ]


RING = [(f"r{n % 5}", f"r{(n + 1) % 5}", 8000) for n in range(15)]
SHAPES = {
    "layering": [row[:3] for row in layering()][:15],
    "chain": [(f"r{n}", f"r{n + 1}", 8000) for n in range(15)],
    "scatter-gather": [(a, b, 8000) for n in range(7) for a, b in (("s", f"m{n}"), (f"m{n}", "t"))],
    "fan-out": [("s", f"m{n}", 8000) for n in range(15)],
    "ring": RING,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_logs_of_one_transaction_are_no_finding_but_as_many_transactions_are(shape):
    ordinary = token_transfers(traffic(), range(1000, 1300))
    at_once = [(*row, 2 * DAY) for row in SHAPES[shape]]
    together = Outcome(decoded(ordinary + token_transfers(at_once, [1] * len(at_once))))
    apart = Outcome(decoded(ordinary + token_transfers(at_once, range(len(at_once)))))
    assert (together.communities, together.alerts) == ([], [])
    assert apart.communities and apart.alerts


@pytest.mark.parametrize(
    "case",
    [
        [("hub", f"m{n}", 9_000_000.0, 2 * DAY + 10 * n) for n in range(60)],
        layering(),
    ],
    ids=["fan", "layering"],
)
def test_an_unrelated_bitcoin_transaction_changes_nothing_among_accounts(case):
    def outcome(*others):
        events = [
            {"from": a, "to": b, "amount": amount, "currency": "USD", "time": START + time}
            for a, b, amount, time in traffic() + case
        ]
        found = Outcome(decoded(events[:1]), decoded(others), decoded(events[1:]))
        return [(alert.severity, alert.summary) for alert in found.pages]

    chain = Coins()
    chain.pay([("someone", 5000)], ("someone-else", 5000))
    assert outcome(*chain.lines) == outcome() != []
