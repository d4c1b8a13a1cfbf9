"""The cases routes, on two thefts that turn out to be one."""

import pytest

from tests.web.casework import COLLECTOR, FIRST, SECOND, START, client_of, read, two_thefts


@pytest.fixture
def api(tmp_path):
    with client_of(two_thefts(tmp_path)) as api:
        yield api


def ids(page):
    return sorted(item["id"] for item in page["items"])


def test_two_thefts_whose_money_is_pooled_are_listed_as_one_case(api):
    (case,), alerts = read(api, "cases")["items"], read(api, "alerts")
    assert set(case["members"]) == {FIRST, SECOND, "mule-1", "mule-2", COLLECTOR, "out"}
    assert (case["watched"], case["severity"]) == ([FIRST, SECOND], "critical")
    assert sorted(case["alerts"]) == ids(alerts)
    assert {alert["case"] for alert in alerts["items"]} == {case["id"]}
    assert read(api, f"cases/{case['id']}") == case


def test_a_merged_cases_id_leads_to_the_case_that_goes_on(api):
    (case,), (merged,) = read(api, "cases")["items"], read(api, "cases", status="merged")["items"]
    assert merged["merged_into"] == case["id"] != merged["id"]
    assert read(api, f"cases/{merged['id']}") == case
    assert ids(read(api, "alerts", case=merged["id"])) == sorted(case["alerts"])


def test_an_unknown_case_is_not_found_and_has_no_alerts(api):
    assert api.get("cases/none").status_code == 404
    assert read(api, "alerts", case="none")["total"] == 0


@pytest.mark.parametrize(
    ("filters", "total"),
    [
        ({"member": COLLECTOR}, 1),
        ({"member": f" 0x{COLLECTOR[2:].upper()} "}, 1),
        ({"member": "stranger"}, 0),
        ({"severity": "critical", "status": "active"}, 1),
        ({"severity": "info"}, 0),
        ({"until": START}, 1),
        ({"until": START - 1}, 0),
    ],
)
def test_filters_and_any_spelling_of_a_member(api, filters, total):
    page = read(api, "cases", **filters)
    assert len(page["items"]) == page["total"] == total


def test_a_case_is_dismissed_only_with_all_its_severe_alerts(api):
    (case,) = read(api, "cases")["items"]

    def state_after(alerts, state):
        for id in alerts:
            api.put(f"alerts/{id}/triage", json={"state": state}).raise_for_status()
        return read(api, f"cases/{case['id']}")["state"]

    assert state_after(case["alerts"][:1], "dismissed") == "new"
    assert state_after(case["alerts"][1:], "dismissed") == "dismissed"
    assert state_after(case["alerts"][:1], "escalated") == "escalated"


def test_a_case_is_drawn_listed_and_exported_with_each_of_its_transfers_once(api):
    (case,) = read(api, "cases")["items"]
    page, file = (read(api, route, case=case["id"]) for route in ("transfers", "export"))
    assert [row["weight"] for row in page["items"]] == [100, 60, 90, 50, 140]
    assert page["totals"]["assets"] == [{"unit": "BTC", "transfers": 5, "amount": 440}]
    assert (file["kind"], file["totals"]) == ("case", page["totals"])
    assert sum(edge["mainstat"] for edge in read(api, "graph", case=case["id"])["edges"]) == 440
