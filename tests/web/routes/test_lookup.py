"""Find, transactions and wallets; paths, screening and dates."""

from dataclasses import replace

import pytest

from tests.support.in_process import batch_of
from tests.web.casework import (
    START,
    bitcoin_batch,
    client_of,
    open_case,
    read,
    ring_payments,
    transfers,
    txid,
)

THEFT = START + 60 * 16  # when the thief pays the mule; then 30 goes left, and 45 right


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with client_of(open_case(tmp_path_factory.mktemp("case"))) as client:
        yield client


@pytest.fixture(scope="module")
def bitcoin(tmp_path_factory):
    with client_of(open_case(tmp_path_factory.mktemp("coins"), bitcoin_batch())) as client:
        yield client


def test_find_takes_the_beginning_of_an_address_a_transaction_or_a_finding(api):
    alert, community = (read(api, path)["items"][0]["id"] for path in ("alerts", "communities"))
    assert [it["node"] for it in read(api, "find", q=" mul ")["addresses"]] == ["mule"]
    assert [it["id"] for it in read(api, "find", q=alert[:12].upper())["alerts"]] == [alert]
    assert [it["id"] for it in read(api, "find", q=community[:9])["communities"]] == [community]
    found = read(api, "find", q="tx/1")
    assert (found["transactions"][0], len(found["transactions"]), found["more"]) == (
        "tx/1",
        10,
        True,
    )
    assert not any((read(api, "find", q="%") | {"coverage": None}).values())


def test_find_takes_the_id_of_a_case_that_was_found_opened_by_hand_or_merged(tmp_path):
    def cases_like(text):
        return [it["id"] for it in read(api, "find", q=text)["cases"]]

    with client_of(open_case(tmp_path)) as api:
        found = read(api, "cases")["items"][0]["id"]
        opened = api.post("cases", json={"title": "A tip"}).raise_for_status().json()["id"]
        assert (cases_like(found[:-2].upper()), cases_like(opened[:-2])) == ([found], [opened])
        api.put(f"cases/{opened}", json={"merge": found}).raise_for_status()
        assert cases_like(found) == [opened]


@pytest.mark.parametrize("text", ["RansomWare", "ALERT(2)"])
def test_find_takes_a_label_in_any_letter_case(api, text):
    found = read(api, "find", q=text)
    assert [it["node"] for it in found["addresses"]] == ["thief"]
    assert "watchlist" in {it["name"] for it in found["alerts"]}


def test_a_transaction_has_its_coins_its_block_and_its_findings(bitcoin):
    found = read(bitcoin, f"transactions/{txid(2).upper()}")
    assert [(it["address"], it["amount"], it["spends"]) for it in found["inputs"]] == [
        ("thief", 10, txid(1)),
        ("partner", 1, None),
    ]
    assert [(it["address"], it["amount"], it["spender"]) for it in found["outputs"]] == [
        ("mule", 8, txid(3)),
        ("thief", 2, None),
    ]
    assert (found["fee"], found["block"]["height"], found["in_window"]) == (1, 102, True)
    assert "watchlist" in {it["name"] for it in found["alerts"]}


def test_a_transfer_between_accounts_is_a_transaction_too(api):
    found = read(api, "transactions", id="tx/1")
    assert [(it["source"], it["target"]) for it in found["transfers"]] == [transfers()[1][:2]]
    assert found["communities"][0]["shape"] == "ring"
    assert api.get("transactions/tx").status_code == 404


def test_evidence_keeps_a_transaction_and_its_addresses_findable_after_the_window(tmp_path):
    rows = [
        *ring_payments(120),
        *(("x", "y", 1, START + 3000 * n, f"late{n}") for n in range(1, 9)),
    ]
    with client_of(open_case(tmp_path, rows, window="1h")) as api:
        found = read(api, "transactions/ring-30")
        assert (found["in_window"], [it["source"] for it in found["transfers"]]) == (False, ["r0"])
        assert read(api, "find", q="ring-30")["transactions"] == ["ring-30"]
        assert [it["node"] for it in read(api, "find", q="r3")["addresses"]] == ["r3"]


def test_a_wallet_has_its_size_and_its_linking_transactions(bitcoin, api):
    wallet = read(bitcoin, "wallet", node="partner")
    assert (wallet["size"], wallet["addresses"]) == (2, ["partner", "thief"])
    assert wallet["transactions"] == [txid(2)]
    assert read(bitcoin, "nodes/partner")["wallet"] == wallet
    assert read(api, "nodes/mule")["wallet"] is None


def test_a_trace_of_bitcoin_follows_coins_and_says_so(bitcoin, api):
    trace = read(bitcoin, "trace", node="mule")
    assert {it["node"]: it["amount"] for it in trace["stops"]} == {"exchange": 7.5, "(fees)": 0.5}
    assert (trace["rule"], read(api, "trace", node="mule")["rule"]) == ("coins", "pooling")


def test_paths_say_yes_with_amounts_and_ids_or_no_with_the_limits(api):
    found = read(api, "paths", node="victim", to="right")
    assert found["amount"] == pytest.approx(45)
    assert [row["id"] for row in found["paths"][0]["transfers"]] == ["tx/15", "tx/16", "tx/18"]
    none = read(api, "paths", node="right", to="victim")
    assert (none["amount"], none["paths"], bool(none["limits"]["summary"])) == (0, [], True)
    assert '"nobody" has no transfer' in api.get("paths?node=mule&to=nobody").json()["detail"]


def test_screening_names_the_watched_source_its_share_and_its_path(api):
    (source,) = read(api, "screen", node="left")["sources"]
    assert (source["node"], source["amount"], source["share"]) == (
        "thief",
        pytest.approx(30),
        pytest.approx(1),
    )
    assert [row["id"] for row in source["paths"][0]["transfers"]] == ["tx/16", "tx/17"]


def test_assets_are_shown_apart_and_screening_covers_them_all(tmp_path):
    rows = [("clean", "shop", 5, START, "a"), ("thief@EUR", "shop@EUR", 70, START + 60, "b")]
    with client_of(open_case(tmp_path, replace(batch_of(rows), assets={"EUR": "EUR"}))) as api:
        shop, screened = read(api, "nodes/shop"), read(api, "screen", node="shop")
        assert (shop["activity"]["received"]["amount"], shop["unit"]) == (5, "BTC")
        assert shop["other_assets"] == ["shop@EUR"]
        assert read(api, "transfers", node="shop@EUR")["totals"]["unit"] == "EUR"
        assert [it["amount"] for it in (screened, *screened["other_assets"])] == [0, 70]
        assert read(api, "paths", node="thief@EUR", to="shop")["amount"] == 70
        assert "name one: thief@EUR" in api.get("trace?node=thief").json()["detail"]


def test_dates_narrow_traces_paths_addresses_and_exports(api):
    until = THEFT + 60
    stops = read(api, "trace", node="thief", until=until)["stops"]
    assert {it["node"]: it["amount"] for it in stops} == pytest.approx({"mule": 70, "left": 30})
    assert read(api, "paths", node="thief", to="right", until=until)["amount"] == 0
    assert read(api, "nodes", name="mule", since=until)["activity"]["received"]["amount"] == 0
    rows = read(api, "export", node="mule", since=until, until=until)["transfers"]
    assert [row["id"] for row in rows] == ["tx/17"]


def test_dates_place_an_alert_by_its_time_and_a_community_by_its_life(api):
    alerts, ring = (
        read(api, "alerts", limit=500)["items"],
        read(api, "communities", shape="ring")["items"][0],
    )
    for time in {it["time"] for it in alerts}:
        assert read(api, "alerts", since=time)["items"] == [
            it for it in alerts if it["time"] >= time
        ]
        assert read(api, "alerts", until=time)["items"] == [
            it for it in alerts if it["time"] <= time
        ]
    assert read(api, "communities", shape="ring", since=ring["last_seen"])["total"] == 1
    assert read(api, "communities", shape="ring", since=ring["last_seen"] + 1)["total"] == 0
    assert read(api, "communities", shape="ring", until=ring["first_seen"] - 1)["total"] == 0
    assert (
        api.get("alerts?since=2&until=1").status_code
        == api.get("alerts?since=nan").status_code
        == 422
    )
