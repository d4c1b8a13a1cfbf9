"""The routes that write: triage and labels."""

import csv
import io

import pytest

from connectors.watchlists import load_tags
from tests.web.casework import MARKUP, RING, client_of, open_case, read

FORMULA = '=HYPERLINK("http://example.invalid")'


@pytest.fixture
def api(tmp_path):
    with client_of(open_case(tmp_path)) as client:
        yield client


def put(api, path, **body):
    return api.put(path, json=body).raise_for_status().json()


def listed(api, **filters):
    return [item["id"] for item in read(api, "alerts", limit=500, **filters)["items"]]


def test_triage_shows_at_once_in_the_alert_and_in_the_lists(api):
    first, second, *rest = listed(api, triage="new")
    assert read(api, f"alerts/{first}")["triage"] == {
        "state": "new",
        "note": "",
        "trail": [],
        "version": 0,
    }
    put(api, f"alerts/{first}/triage", state="reviewing", note="Asked the exchange.")
    put(api, f"alerts/{first}/triage", state="escalated")
    put(api, f"alerts/{second}/triage", state="dismissed", note="Payroll.")
    triage = read(api, f"alerts/{first}")["triage"]
    assert (triage["state"], triage["note"]) == ("escalated", "Asked the exchange.")
    assert [change["state"] for change in triage["trail"]] == ["reviewing", "escalated"]
    assert listed(api, triage="pending") == [first, *rest]
    assert listed(api, triage="new") == rest
    assert (listed(api, triage="dismissed"), listed(api, triage="reviewing")) == ([second], [])
    assert listed(api) == [first, second, *rest]


@pytest.mark.parametrize(
    ("path", "body", "status", "reason"),
    [
        ("alerts/{}/triage", '{"state": "closed"}', 422, "closed"),
        ("alerts/{}/triage", '{"stat": "new"}', 422, "unknown field"),
        ("alerts/{}/triage", "{}", 422, "give a state"),
        ("alerts/{}/triage", "state=new", 422, "malformed"),
        ("alerts/{}/triage", '{"note": "\\ud800"}', 422, "body"),
        ("alerts/{}/triage", b'{"note": "\xff"}', 422, "body"),
        ("alerts/{}/triage", f'{{"note": "{"x" * 10_001}"}}', 422, "10000"),
        ("alerts/{}/triage", " " * 70_000, 413, "65,536 bytes"),
        ("alerts/none/triage", '{"state": "new"}', 404, "no alert"),
        ("labels/mule", '{"watch": "yes"}', 422, "Expected `bool`"),
        ("labels/mule", f'{{"label": "{"x" * 201}"}}', 422, "200"),
        ("labels/" + "x" * 501, '{"label": "x"}', 422, "500 characters"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_write_is_refused_with_its_reason_and_leaves_nothing(
    api, tmp_path, path, body, status, reason
):
    response = api.put(path.format(listed(api)[0]), content=body)
    assert (response.status_code, reason in response.json()["detail"]) == (status, True)
    assert not (tmp_path / "notes.sqlite").exists()


def test_a_write_that_the_disk_refuses_is_not_acknowledged(api, tmp_path):
    id = listed(api)[0]
    (tmp_path / "notes.sqlite").mkdir()
    response = api.put(f"alerts/{id}/triage", json={"note": "lost?"})
    assert response.status_code == 503
    assert "notes.sqlite" in response.json()["detail"]


def test_a_formula_stays_text_in_each_csv(api):
    put(api, f"alerts/{listed(api)[0]}/triage", note=FORMULA)
    put(api, "labels/mule", label=FORMULA)
    (note,) = csv.DictReader(io.StringIO(api.get("notes.csv").text))
    export = api.get("export", params={"node": "left", "format": "csv"})
    (transfer,) = csv.DictReader(io.StringIO(export.text))
    assert note["note"] == transfer["source_tags"] == f"'{FORMULA}"


def test_a_label_alone_watches_nothing(api):
    before = listed(api)
    put(api, "labels/hub", label="Payroll")
    assert (
        read(api, "marks", node="hub")[0].items() >= {"label": "Payroll", "watched": False}.items()
    )
    assert read(api, "nodes/payee-1")["activity"]["received"]["largest"][0]["label"] == "Payroll"
    assert listed(api) == before


def test_watching_starts_with_what_was_already_paid(api):
    assert read(api, "screen", node="payee-7")["sources"] == []
    put(api, "labels/hub", label="Payroll")
    assert put(api, "labels/hub", watch=True)["label"] == "Payroll"
    assert [
        (it["node"], it["amount"]) for it in read(api, "screen", node="payee-7")["sources"]
    ] == [("hub", 7)]
    (paid,) = read(api, "alerts", node="hub", name="watchlist")["items"]
    assert paid["summary"] == "Watched address hub (Payroll) paid 820 BTC in 40 transfers."
    put(api, "labels/hub", watch=False)
    assert read(api, "screen", node="payee-7")["sources"] == []


def test_labels_export_as_a_tagpack_that_a_watchlist_can_be_made_of(api, tmp_path):
    names = [*RING, "007", "null-ish: yes"]
    for name in names:
        api.put("labels", params={"address": name}, json={"label": MARKUP, "category": "scam"})
    (tmp_path / "pack.yaml").write_bytes(api.get("tagpack.yaml").content)
    tags = load_tags([tmp_path / "pack.yaml"])
    assert {(it.address, it.label, it.category) for it in tags} == {
        (n, MARKUP, "scam") for n in names
    }
    assert read(api, "labels")["total"] == len(names)
