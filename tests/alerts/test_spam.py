"""Invariant 13: a stranger cannot page or silence."""

import csv
import gzip
from dataclasses import replace

import numpy as np
import pytest

from connectors.assets import ZERO_ADDRESSES
from connectors.events import EventBatch, Kind, transaction_in
from streamd.alerts.rules.forged_patterns import MOST_UNPROVEN
from streamd.graph import receipts
from streamd.graph.spam import FORGED
from streamd.tracing.follow import follow_money
from streamd.tracing.origins import MOST_UNSIGNED_TOKENS
from tests.support.environment import data_file
from tests.support.inputs import read_paths
from tests.support.spam import (
    HACKER,
    MULE,
    OAK,
    USDT,
    VICTIM,
    address,
    decoded,
    fed,
    look_alike,
    pages,
    restarted,
    transfer,
    watching,
    zero_transfer,
)

DAY = 24 * 60


def oak(payer, payee, amount, **place):
    return transfer(payer, payee, amount, OAK, "OAK", **place)


def origins(engine):
    return set(engine.monitor._context.tracker.holders.of)


def forged(engine):
    rows = engine.graph.all_transfers()
    return engine.graph.has_attribute(FORGED, rows.index).tolist()


def test_a_zero_transfer_raises_nothing_and_is_kept():
    engine = watching(HACKER)
    found = fed(engine, decoded(zero_transfer(HACKER, MULE), zero_transfer(VICTIM, HACKER, 1)))
    assert (found.alerts, found.cases, origins(engine)) == ((), (), set())
    assert engine.graph.transfers == 2
    (page, _) = pages(fed(engine, decoded(transfer(HACKER, MULE, 5, at=2))))
    assert (page.figures["amount"], page.figures["transfers"]) == (5, 1)


def test_ten_thousand_forged_tokens_are_one_line_of_information():
    engine = watching(HACKER)
    fakes = [
        transfer(HACKER, address(n), 9, address(-n - 1), f"T{n}", at=n // 500)
        for n in range(10_000)
    ]
    found = fed(engine, decoded(*fakes))
    (alert,) = engine.monitor.open_alerts()
    assert [it.id for it in found.alerts] == [alert.id]
    assert (alert.severity, alert.node, alert.figures["forged"]) == ("info", HACKER, 10_000)
    assert (found.cases, origins(engine)) == ((), set())
    assert not restarted(engine).monitor.has_pending
    assert follow_money(engine.graph, f"{HACKER}@{address(-1)}").total == 9


def test_spam_to_many_watched_addresses_leaves_room_for_other_alerts(monkeypatch):
    monkeypatch.setattr("streamd.alerts.rules.unknown_tokens._CROWDED", 5)
    engine = watching(*(watched := [address(n) for n in range(40)]))
    fed(engine, decoded(*(oak(it, MULE, 1) for it in watched)))
    assert [it.figures["forged"] for it in engine.monitor.open_alerts()] == [1] * 5 + [35]


@pytest.mark.parametrize("minutes", [0, 1, 40 * DAY])
def test_a_token_that_the_address_had_received_pages_however_long_ago(minutes):
    engine = watching(HACKER)
    receipt = oak(VICTIM, HACKER, 500), transfer(HACKER, MULE, 1, address(1), "E\u0422H")
    assert not pages(fed(engine, decoded(*receipt)))
    engine = restarted(engine)
    fed(engine, decoded(transfer(address(2), address(3), 1, at=minutes)))
    found = pages(fed(engine, decoded(oak(HACKER, MULE, 400, at=minutes))))
    assert [it.name for it in found] == ["watchlist", "exposure"]
    assert found[0].summary == f"Watched address {HACKER} paid 400 OAK to {MULE}."
    assert [it.weight for it in found[0].evidence] == [400]


def test_what_speaks_for_a_transfer():
    pool, elm, swap = address("pool"), address("elm"), "0x" + "77" * 32
    engine = watching(**{"input.tokens": [{"contract": address("listed")}]})
    rows = [
        (oak(HACKER, pool, 5, hash=swap), False),  # a swap in two steps
        (transfer(pool, MULE, 7, elm, "ELM", hash=swap), False),
        (transfer(MULE, HACKER, 9, hash=swap), False),
        (oak(ZERO_ADDRESSES[0], address(1), 1), False),
        (oak(address(2), address(3), 1), True),
        (oak(address(3), address(4), 1), False),  # any receipt counts
        (transfer(address(5), address(6), 1, address("listed"), "L"), False),
        (transfer(address(7), address(8), 1, address("fake"), "USDT"), True),
        (transfer(address(8), address(9), 1, address("fake"), "USDT"), True),
        (oak(address(10), address(11), 1, hash=swap[:-1] + "8"), True),  # no swap: both are forged
        (transfer(address(11), address(10), 1, elm, "ELM", hash=swap[:-1] + "8"), True),
    ]
    fed(engine, decoded(*(row for row, _ in rows)))
    fed(engine, decoded(oak(address(12), address(13), 1), signed=True))
    fed(engine, decoded(oak(address(14), address(15), 1), signed=False))
    expected = [*(verdict for _, verdict in rows), False, True]
    assert forged(engine) == forged(restarted(engine)) == expected


def test_a_forger_who_forges_receipts_gets_one_watchlist_page_and_hides_no_signed_payment():
    engine, tokens = watching(HACKER), [address(-n) for n in range(1, 101)]
    rows = [
        transfer(*ends, 9, token, f"T{n}", at=n)
        for n, token in enumerate(tokens)
        for ends in ((address(n), HACKER), (HACKER, address(n + 500)))
    ]
    found = pages(fed(engine, decoded(*rows)))
    assert [it.name for it in found].count("watchlist") == 1
    assert len(origins(engine)) == MOST_UNSIGNED_TOKENS
    (shared,) = (it for it in engine.monitor.open_alerts() if it.name == "watchlist")
    assert (shared.figures["payments"], "amount" in shared.figures) == (100, False)
    assert "Not all of these tokens are followed" in shared.remarks[0]
    found = fed(engine, decoded(oak(HACKER, MULE, 1000, at=200), signed=True))
    assert f"{HACKER}@{OAK}" in origins(engine)
    assert any(it.summary.endswith(f"paid 1,000 OAK to {MULE}.") for it in pages(found))


def test_a_page_that_a_forger_has_caused_hides_no_real_payment_and_joins_no_cases():
    engine, both = watching(HACKER, VICTIM), (HACKER, VICTIM)
    rows = [oak(*ends, 10**9) for it in both for ends in ((address(1), it), (it, address(2)))]
    assert len({it.case for it in pages(fed(engine, decoded(*rows)))}) == 2
    for minute, payer in enumerate(both, 1):
        (page,) = pages(fed(engine, decoded(transfer(payer, address(payer), 10, at=minute))))
        assert (page.severity, page.node) == ("critical", f"{payer}@{USDT}")


def test_a_fork_takes_back_the_page_for_an_unknown_token():
    engine = watching(HACKER)
    fed(engine, decoded(oak(VICTIM, HACKER, 500)))
    paid = replace(decoded(oak(HACKER, MULE, 400, at=1)), block=np.array([7], np.uint64))
    assert pages(fed(engine, paid))
    stale = EventBatch.of_block(Kind.STALE_BLOCK, 101, 7, paid.time[0])
    fed(engine, stale)
    assert engine.monitor.open_alerts() == []


def ring(token, symbol, seed=0, funded=False):
    members = [address((seed, n)) for n in range(5)]
    hops = [(members[n % 5], members[(n + 1) % 5]) for n in range(20)]
    hops = [(ZERO_ADDRESSES[0], members[0])] * funded + hops
    return [transfer(*ends, 100, token, symbol, at=30 * seed + n) for n, ends in enumerate(hops)]


def layering(token, symbol):
    rows = [("thief", ("first", n), 2000) for n in range(20)]
    rows += [(("first", n // 2), ("second", n), 1000) for n in range(40)]
    rows += [(("second", n), ("out", n), 1000) for n in range(40)]
    case = [
        transfer(address(a), address(b), paid, token, symbol, at=300 + n)
        for n, (a, b, paid) in enumerate(rows)
    ]
    sales = (
        transfer(address(n), address(-n % 50), 1 + n % 9, token, symbol, at=n) for n in range(300)
    )
    return [*sales, *case]


@pytest.mark.parametrize("pattern", [ring, layering])
def test_a_forged_pattern_does_not_page_and_a_real_one_does(pattern):
    assert pages(fed(watching(), decoded(*pattern(USDT, "USDT"))))
    assert pages(fed(watching(), decoded(*pattern(OAK, "OAK"), signed=True)))
    found = fed(watching(), decoded(*pattern(OAK, "OAK")))
    assert found.communities
    assert (found.alerts, found.cases) == ((), ())


def test_patterns_that_begin_with_a_forged_receipt_cannot_flood():
    rings = [row for n in range(12) for row in ring(address(-n), f"T{n}", n, funded=True)]
    assert len({it.case for it in fed(watching(), decoded(*rings)).alerts}) == MOST_UNPROVEN


def test_zero_transfers_make_no_ring_and_join_none():
    members, stranger = [address((0, n)) for n in range(5)], address("stranger")
    zeros = [zero_transfer(members[n % 5], members[(n + 1) % 5], n) for n in range(20)]
    found = fed(watching(), decoded(*zeros))
    assert (found.communities, found.alerts) == ((), ())
    ties = [zero_transfer(*ends) for it in members for ends in ((it, stranger), (stranger, it))]
    found = fed(watching(), decoded(*ties), decoded(*ring(USDT, "USDT")))
    assert {it.members for it in pages(found)} == {tuple(sorted(f"{it}@{USDT}" for it in members))}


def test_the_memory_of_receipts_is_bounded_and_keeps_those_of_the_window(monkeypatch):
    monkeypatch.setattr(receipts, "GENERATION", 10)
    monkeypatch.setattr(receipts, "_LATEST", 4)
    for window, is_forgotten in (("30d", False), ("5m", True)):
        engine = watching(HACKER, window=window)
        rows = [oak(VICTIM, HACKER, 1), oak(VICTIM, MULE, 1)]
        rows += [oak(VICTIM, address(n), 1, at=n) for n in range(50)]
        rows += [oak(HACKER, address(0), 1, at=50), oak(MULE, address(0), 1, at=50)]
        fed(engine, decoded(*rows))
        assert forged(engine)[-2:] == [False, is_forgotten]
    assert sum(map(len, engine._forgeries.saved().values())) <= 2 * 10 + 5


def test_a_page_says_that_the_payee_is_a_look_alike():
    engine, fake = watching(VICTIM), look_alike(MULE)
    fed(engine, decoded(transfer(VICTIM, MULE, 10), zero_transfer(VICTIM, fake, 1)))
    page = pages(fed(engine, decoded(transfer(VICTIM, fake, 900, at=3 * DAY))))[0]
    assert page.summary.endswith(f"paid 900 USDT to {fake} (look-alike of {MULE}).")


def test_the_original_is_never_taken_for_the_look_alike():
    """Its first payment has left the window, and the look-alike's dust has not."""
    engine, fake = watching(), look_alike(MULE, 0, 7)
    rows = transfer(MULE, VICTIM, 900), transfer(fake, VICTIM, 0.01, at=20 * DAY)
    fed(engine, decoded(*rows, transfer(MULE, VICTIM, 800, at=35 * DAY)))
    assert [*map(engine.graph.look_alikes.imitated_by, (fake, MULE))] == [MULE, ""]


def test_likeness_needs_a_common_counterparty_and_more_than_zeros():
    engine, vanity = watching(), ["0x000000" + address(n)[8:-4] + "0000" for n in range(2)]
    rows = [transfer(VICTIM, it, 5, at=n) for n, it in enumerate((MULE, *vanity))]
    fed(engine, decoded(*rows, transfer(HACKER, look_alike(MULE), 5, at=3)))
    assert not any(map(engine.graph.look_alikes.imitated_by, (MULE, look_alike(MULE), *vanity)))


def test_look_alikes_are_found_while_node_numbers_are_used_again():
    engine = watching(window="5m")
    for n in range(30):
        payer, payee = address(n), address(-n - 1)
        rows = (
            transfer(payer, payee, 5, at=3 * n),
            zero_transfer(payer, look_alike(payee), 3 * n + 1),
        )
        fed(engine, decoded(*rows))
        assert engine.graph.look_alikes.imitated_by(f"{look_alike(payee)}@{USDT}") == payee


def test_real_spam_on_tron():
    """Tronscan's own `risk_tx` column, which streamd does not read, says which rows are spam."""
    path = data_file("thefts/tron_usdt.csv.gz")
    with gzip.open(path, "rt") as file:
        rows = list(csv.DictReader(file))
    engine, risky = watching(*{it["wallet"] for it in rows}, window="all", tick="7d"), set()
    found = pages(fed(engine, read_paths(path).batch))
    lures = [it for it in rows if it["risk_tx"] == "True"]
    spam = {it["tx_id"] for it in lures}
    assert found
    assert not [it for it in found if {transaction_in(t.id) for t in it.evidence} <= spam]
    for it in lures:
        if it["token_abbr"] == "USDT":
            risky |= {it["from_address"], it["to_address"]} - {it["wallet"]}
    ends = {it[end] for it in rows for end in ("from_address", "to_address")}
    marked = set(filter(engine.graph.look_alikes.imitated_by, ends))
    assert marked >= risky
    # Tronscan has missed some. Nobody ever paid one of those, and they paid only dust in USDT.
    real = [it for it in rows if it["token_abbr"] == "USDT" and int(it["quant"]) > 10**5]
    assert not marked & {it[end] for it in real for end in ("from_address", "to_address")}
