"""Assets from a ledger to the findings, through the real command."""

import json

from tests.support.environment import run_streamd
from tests.support.ledgers import ELM, NOON, OAK, A, B, C, table

ZERO = "0x" + "0" * 40


def replay(tmp_path, rows, *options):
    timed = [(*row, NOON + 60 * at) for at, row in enumerate(rows)]
    (tmp_path / "log").write_text(table("from,to,amount,contract,symbol,time", *timed))
    out = tmp_path / "out"
    result = run_streamd("replay", tmp_path / "log", "--out", out, *options)
    files = (out / f"{name}.jsonl" for name in ("alerts", "communities"))
    return result, *([*map(json.loads, file.read_text().splitlines())] for file in files)


def test_a_watched_address_alerts_in_a_token_and_nothing_circles_through_the_zero_address(tmp_path):
    (tmp_path / "list").write_text(A)
    rows = [(ZERO, A, 900.5, OAK, "OAK"), (A, B, 900.5, OAK, "OAK"), (B, ZERO, 900.5, OAK, "OAK")]
    result, alerts, communities = replay(
        tmp_path, [*rows, (B, C, 7, ELM, "ELM")], "--watch", tmp_path / "list"
    )
    assert any("paid 900.5 OAK" in alert["summary"] for alert in alerts) and not communities
    assert "1 address (1 Ethereum)" in result.stderr and "warning" not in result.stderr
    assert "2,702 OAK and 7 ELM in all" in " ".join(result.stdout.split())


def test_a_cycle_through_two_currencies_is_one_only_by_their_rates(tmp_path):
    rows = [(A, B, 100, "", "EUR"), (B, C, 198, "", "USD"), (C, A, 98, "", "EUR")]
    assert not replay(tmp_path, rows)[2]
    (tmp_path / "rates").write_text("asset,rate\nUSD,1\nEUR,2\n")
    communities = replay(tmp_path, rows, "--set", f"input.rates={tmp_path / 'rates'}")[2]
    assert sorted(communities[0]["members"]) == [A, B, C] and "USD" in communities[0]["reason"]
