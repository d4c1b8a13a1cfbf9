"""People's work on cases, and a case's money, report and bundle. All input is decoded."""

import csv
import hashlib
import io
import zipfile
from contextlib import closing, contextmanager

import pytest
from msgspec.structs import replace

from streamd.daemon.recorder import record_and_page
from streamd.findings.records import Findings
from tests.web.casework import (
    START,
    THEFTS,
    body_of,
    client_of,
    decoded,
    open_case,
    payments,
    read,
    txid,
)

THIEVES = {"watch.addresses": ["ann", "bob"]}


class Desk:
    """The API of a running engine."""

    def __init__(self, context, api):
        self.context, self.api, self._hour = context, api, 100

    def pay(self, *rows):
        engine, history = self.context.engine, self.context.history
        record_and_page(history, engine.ingest(payments(rows, self._hour)))
        record_and_page(history, engine.finish())
        self._hour += len(rows)
        self.api.put("labels/anyone", json={"watch": False})  # a write empties the cache

    def case_of(self, member):
        (case,) = read(self.api, "cases", member=member)["items"]
        return case

    def change(self, case, **edit):
        return self.api.put(f"cases/{case['id']}", json=edit).raise_for_status().json()

    def open(self, **fields):
        return self.api.post("cases", json=fields).raise_for_status().json()

    def queue(self, **filters):
        return [it["id"] for it in read(self.api, "cases", state="pending", **filters)["items"]]

    def money(self, case):
        return read(self.api, f"cases/{case['id']}/money")


@contextmanager
def desk_in(folder, batch=None, **settings):
    context = open_case(folder, batch or payments(THEFTS), **(settings or THIEVES))
    with closing(context.history), client_of(context) as api:
        yield Desk(context, api)


@pytest.fixture
def desk(tmp_path):
    with desk_in(tmp_path) as desk:
        yield desk


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def fates(location):
    return {it["fate"]: pytest.approx(it["amount"]) for it in location["parts"]}


def test_the_queue_has_the_gravest_first_and_then_the_oldest(desk):
    ann, bob = desk.case_of("ann"), desk.case_of("bob")
    tip = desk.open(title="A tip")
    assert desk.queue() == [ann["id"], bob["id"], tip["id"]]
    desk.change(ann, assignee="kim")
    desk.change(bob, assignee="lee")
    assert desk.queue(assignee="lee") == [bob["id"]]
    assert desk.queue(assignee="lee", unassigned=True) == [bob["id"], tip["id"]]
    assert desk.change(bob, assignee=None)["assignee"] == ""


def test_closing_needs_a_reason_and_settles_the_alerts(desk):
    ann = desk.case_of("ann")
    assert desk.api.put(f"cases/{ann['id']}", json={"state": "closed"}).status_code == 422
    closed = desk.change(ann, state="closed", note="Reported.")
    assert (closed["state"], closed["note"]) == ("closed", "Reported.")
    assert desk.queue() == [desk.case_of("bob")["id"]]
    assert read(desk.api, "alerts", case=ann["id"], triage="pending")["total"] == 0
    assert read(desk.api, "status")["pending_alerts"] == {"critical": 1, "warning": 1, "info": 0}
    assert desk.change(ann, state="reviewing")["state"] == "reviewing"
    assert read(desk.api, "alerts", case=ann["id"], triage="pending")["total"] == 2


def test_dust_does_not_bring_a_closed_case_back_and_new_money_does(desk):
    ann = desk.change(desk.case_of("ann"), state="closed", note="Reported.")
    desk.pay(("stranger", "ann", 1e-6), ("stranger", "mule-a", 1e-6), ("stranger", "ann", 0))
    assert desk.case_of("ann")["state"] == "closed"
    assert ann["id"] not in desk.queue()
    desk.pay(("victim", "ann", 500), ("ann", "mule-c", 500))
    back = desk.case_of("ann")
    assert (back["id"], back["state"]) == (ann["id"], "new")
    assert back["returned"]
    assert ann["id"] in desk.queue()


def test_dismissing_a_case_dismisses_its_alerts(desk):
    ann = desk.change(desk.case_of("ann"), state="dismissed")
    assert read(desk.api, "alerts", triage="dismissed")["total"] == len(ann["alerts"]) == 2
    assert desk.change(ann, state="new")["state"] == "new"
    assert read(desk.api, "alerts", triage="dismissed")["total"] == 0


def test_a_merge_adds_separate_money_and_can_be_undone(desk):
    ann, bob = desk.case_of("ann"), desk.change(desk.case_of("bob"), note="Same phone.")
    merged = desk.change(ann, merge=bob["id"])
    assert read(desk.api, f"cases/{bob['id']}") == merged
    assert merged["members"] == ["ann", "bob", "mule-a", "mule-b"]
    assert merged["note"] == "Same phone."
    assert {it["case"] for it in read(desk.api, "alerts")["items"]} == {ann["id"]}
    (gone,) = read(desk.api, "cases", status="merged")["items"]
    assert (gone["id"], gone["merged_into"]) == (bob["id"], ann["id"])
    assert [it["amount"] for it in desk.money(ann)["sums"]] == [pytest.approx(160.123456789)]
    desk.change(ann, separate=bob["id"])
    assert desk.queue() == [ann["id"], bob["id"]]


@pytest.mark.parametrize(("heir", "absorbed"), [("ann", "bob"), ("bob", "ann")])
def test_decisions_outlast_the_engines_merge_in_either_direction(desk, heir, absorbed):
    one, other = desk.case_of(heir), desk.change(desk.case_of(absorbed), assignee="kim")
    desk.change(one, merge=other["id"], note="One gang.")
    desk.pay(("mule-a", "pool", 90), ("mule-b", "pool", 50), ("pool", "out", 140))
    (case,) = read(desk.api, "cases")["items"]
    assert (case["assignee"], case["note"]) == ("kim", "One gang.")
    assert read(desk.api, f"cases/{one['id']}") == read(desk.api, f"cases/{other['id']}") == case


def test_a_split_moves_alerts_to_a_new_case(desk):
    ann = desk.case_of("ann")
    moved, kept = ann["alerts"]
    new = desk.open(title="Another matter", alerts=[moved])
    assert (new["summary"], new["alerts"]) == ("Another matter", [moved])
    assert read(desk.api, f"alerts/{moved}")["case"] == new["id"]
    left = read(desk.api, f"cases/{ann['id']}")
    assert left["alerts"] == [kept]
    assert new["id"] in left["trail"][-1]["what"]


def test_a_case_opened_on_an_address_has_its_transfers(tmp_path):
    rows = [("victim", "shop", 7), ("shop", "till", 5), ("other", "else", 1)]
    with desk_in(tmp_path, payments(rows)) as desk:
        case = desk.open(title="A complaint", addresses=["shop", "unseen"])
        totals = read(desk.api, "transfers", case=case["id"])["totals"]
        assert (totals["amount"], totals["principal"]) == (12, 7)
        assert totals["limits"] == ["No transfer of unseen is known."]
        (location,) = desk.money(case)["locations"]
        held = {it["node"]: it["amount"] for it in location["parts"][0]["largest"]}
        assert held == {"till": 5, "shop": 2}
        assert desk.change(case, remove_addresses=["unseen"])["members"] == ["shop"]


def test_a_change_is_whole_audited_and_refused_when_stale(desk):
    ann, audit = desk.case_of("ann"), desk.context.history.notes.audit
    path = f"cases/{ann['id']}"
    assert desk.api.put(path, json={"assignee": "kim", "add_alerts": ["none"]}).status_code == 404
    assert desk.api.put(path, json={"merge": ann["id"]}).status_code == 409
    assert audit.count() == 0
    desk.change(ann, assignee="kim")
    (change,) = audit.changes()
    assert (change.before, change.after) == ({"assignee": ""}, {"assignee": "kim"})
    stale = desk.api.put(path, params={"version": ann["version"]}, json={"assignee": "lee"})
    assert stale.status_code == 409
    assert desk.case_of("ann")["assignee"] == "kim"


def test_decisions_outlast_a_new_replay_even_one_that_loses_the_case(tmp_path):
    with desk_in(tmp_path) as desk:
        desk.change(desk.case_of("ann"), state="closed", note="Reported.")
        bob = desk.change(desk.case_of("bob"), assignee="kim", note="Mine.")
    (tmp_path / "history.sqlite").unlink()
    with desk_in(tmp_path, payments(THEFTS[:1])) as desk:
        assert desk.case_of("ann")["state"] == "closed"
        lost = read(desk.api, f"cases/{bob['id']}")
        assert (lost["note"], lost["summary"], lost["alerts"]) == ("Mine.", bob["summary"], [])


def test_a_case_with_a_new_id_is_found_again_by_its_alerts(desk):
    ann = desk.change(desk.case_of("ann"), assignee="kim")
    history = desk.context.history
    renamed = replace(history.case(ann["id"]), id="renamed")
    with history.database.writing() as writer:
        writer.execute("DELETE FROM cases WHERE id = ?", [ann["id"]])
        writer.execute("UPDATE alerts SET case_id = 'renamed' WHERE case_id = ?", [ann["id"]])
    history.record(Findings(cases=(renamed,)))
    assert desk.queue(assignee="kim") == ["renamed"]
    assert read(desk.api, f"cases/{ann['id']}")["id"] == "renamed"


def test_deposits_and_custom_alerts_have_cases_and_two_deposits_add_up(tmp_path):
    rule = {"min_amount": 1000, "by": "target", "severity": "warning"}
    settings = THIEVES | {f"rules.custom.large.{key}": value for key, value in rule.items()}
    with desk_in(tmp_path, payments([("x", "y", 1)]), **settings) as desk:
        desk.api.put("own/ours", json={"customer": "c-1"}).raise_for_status()
        desk.pay(("ann", "ours", 30), ("ann", "ours", 12), ("rich", "shop", 5000))
        assert [it["ours"] for it in read(desk.api, "marks", node=["ours", "x"])] == [True, False]
        deposits = read(desk.api, "alerts", name="deposit")["items"]
        (large,) = read(desk.api, "alerts", name="large")["items"]
        assert {it["case"] for it in (*deposits, large)} <= set(desk.queue())
        assert [it["amount"] for it in desk.money({"id": large["case"]})["sums"]] == [5000]
        both = desk.open(title="Customer 1", alerts=[it["id"] for it in deposits])
        assert [it["amount"] for it in desk.money(both)["sums"]] == [42]


def test_lists_export_what_their_filters_show_and_text_stays_text(desk):
    desk.change(desk.case_of("ann"), assignee="kim", note="=1+1")
    desk.api.put("labels/ann", json={"label": "@thief", "category": "theft"})
    desk.api.put("labels/bob", json={"label": "Bob"})

    def exported(path, **filters):
        return rows_of(desk.api.get(path, params={"format": "csv", "limit": 1, **filters}).text)

    alerts = exported("alerts", name="exposure")
    assert sorted(float(it["amount"]) for it in alerts) == [60, 100.123456789]
    assert [it["note"] for it in exported("cases", assignee="kim")] == ["'=1+1"]
    assert [it["label"] for it in exported("labels", category="theft")] == ["'@thief"]
    assert exported("alerts", severity="info") == exported("communities", shape="ring") == []


def test_the_bundle_covers_every_source_exactly_and_its_checksums_hold(desk):
    desk.pay(("mule-a", "pool", 90), ("mule-b", "pool", 50), ("pool", "out", 140))
    case = desk.change(desk.case_of("ann"), note="For the police.")
    with zipfile.ZipFile(io.BytesIO(desk.api.get(f"cases/{case['id']}/bundle").content)) as bundle:
        files = {name.split("/")[1]: bundle.read(name) for name in bundle.namelist()}
    sums = dict(line.split("  ")[::-1] for line in files.pop("SHA256SUMS").decode().splitlines())
    assert sums == {name: hashlib.sha256(body).hexdigest() for name, body in files.items()}
    tables = {name: rows_of(body.decode()) for name, body in files.items() if name.endswith("csv")}
    assert [float(it["weight"]) for it in tables["transfers.csv"]] == [
        100.123456789,
        60,
        90,
        50,
        140,
    ]
    held = {it["address"]: float(it["amount"]) for it in tables["whereabouts.csv"]}
    assert held == pytest.approx({"out": 140, "mule-a": 10.123456789, "mule-b": 10})
    assert {it["address"] for it in tables["labels.csv"]} == {"ann", "bob"}
    assert [it["note"] for it in tables["trail.csv"]] == ["For the police."]
    report = files["report.html"].decode()
    assert report == desk.api.get(f"alerts/{case['alerts'][0]}/report").text
    text = "".join(body_of(report).itertext())
    assert "100.123456789 BTC" in text
    assert "160.123456789" in text


def test_the_account_at_an_exchange_is_named(desk):
    desk.api.put("labels/hot", json={"label": "Bigex", "category": "exchange"})
    desk.pay(("mule-a", "account", 80), ("account", "hot", 80))
    desk.pay(("victim", "ann", 200))
    (location,) = desk.money(desk.case_of("ann"))["locations"]
    assert "Another 200 BTC has not left yet." in location["about"]
    assert fates(location) == {"at_services": 80, "resting": 20.123456789}
    (deposit,) = location["deposits"]
    assert (deposit["node"], deposit["amount"], deposit["to"]["exchange"]) == (
        "account",
        80,
        "Bigex",
    )


def test_the_fees_of_a_bitcoin_ring_are_nobodys_gain(tmp_path):
    def hop(number):
        def coin(at):
            return {"scriptpubkey_address": f"ring-{at % 5}", "value": 10**9 - 10**5 * at}

        block = {"block_height": number + 1, "block_hash": txid(100 + number)}
        return {
            "txid": txid(number + 1),
            "vin": [{"txid": txid(number), "vout": 0, "prevout": coin(number)}],
            "vout": [coin(number + 1)],
            "status": {"confirmed": True, "block_time": START + 600 * number, **block},
        }

    with desk_in(tmp_path, decoded(map(hop, range(15)))) as desk:
        (location,) = desk.money(desk.case_of("ring-0"))["locations"]
    # The first hop's fee is paid before any money is in the ring.
    assert fates(location) == {"resting": 9.985, "fees": 0.014}
    assert [it["node"] for it in location["parts"][0]["largest"]] == ["ring-0"]
