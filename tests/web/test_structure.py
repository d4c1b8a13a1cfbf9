"""A case's key addresses and parts, on a theft whose figures can be worked out on paper."""

import math

import httpx
import pytest
from playwright.sync_api import expect

from streamd.web import structure
from tests.web.browsing import card, visiting
from tests.web.casework import MARKUP, body_of, client_of, open_case, payments, read, serving

GANGS = [f"{MARKUP}east", "west"]
SETTINGS = {"server.listen": "127.0.0.1:0", "watch.addresses": ["ann"]}


def theft():
    """Ann pays two gangs 400 each. Each splits it among four mules, who pay one exchange half."""
    rows = [("stranger", "ann", 0.001), *(("ann", gang, 400) for gang in GANGS)]
    rows += [(gang, f"{gang}-{n}", 100) for gang in GANGS for n in range(4)]
    rows += [(f"{gang}-{n}", "exchange", 50) for gang in GANGS for n in range(4)]
    return payments([*rows, ("exchange", "customer", 300)])


@pytest.fixture
def context(tmp_path):
    context = open_case(tmp_path, theft(), **SETTINGS)
    yield context
    context.history.close()


def structure_in(api):
    (case,) = read(api, "cases", member="ann")["items"]
    return case["id"], read(api, f"cases/{case['id']}/structure")


def test_the_splitters_are_key_and_each_gang_is_a_part(context):
    with client_of(context) as api:
        api.put("labels/exchange", json={"category": "exchange"}).raise_for_status()
        id, found = structure_in(api)
        report = "".join(body_of(api.get(f"cases/{id}/report").text).itertext())
    # Half of the money ends at the exchange, and the rest evenly at the mules: eight of Ann's, or
    # four of a gang's. A mule keeps half.
    keys = [(it["node"], it["bits"], it["amount"], it["payees"]) for it in found["key_addresses"]]
    assert keys[:3] == [("ann", 1 + math.log2(8) / 2, 800, 2), *((it, 2, 400, 4) for it in GANGS)]
    assert [key[1:] for key in keys[3:]] == [(1, 100, 1)] * 7
    assert [(it["addresses"], it["amount"], it["members"]) for it in found["parts"]] == [
        (5, 400, [gang, *(f"{gang}-{n}" for n in range(4))]) for gang in GANGS
    ]
    assert (found["total_parts"], found["limits"]) == (2, [])
    assert "Bits" in report and f"{GANGS[0]}-3" in report.partition("Paid in")[2][:400]


def test_a_key_address_that_splits_off_little_is_not_shown_with_no_bits(browser, tmp_path):
    rows = payments([("ann", "bob", 998), ("ann", "cy", 2)])  # 0.02 bits
    with serving(open_case(tmp_path, rows, **SETTINGS)) as url:
        (case,) = httpx.get(f"{url}/api/v1/cases", trust_env=False).json()["items"]
        report = httpx.get(f"{url}/api/v1/cases/{case['id']}/report", trust_env=False)
        assert "under 0.1" in report.text
        with visiting(browser, f"{url}/#/search/{case['id'][:-2]}") as page:
            expect(card(page, "Key addresses")).to_contain_text("under 0.1")


def test_it_says_when_small_flows_were_left_out(context, monkeypatch):
    monkeypatch.setattr(structure, "MOST_PAIRS", 4)
    with client_of(context) as api:
        (limit,) = structure_in(api)[1]["limits"]
    assert "among the 4 largest flows" in limit


def test_a_case_without_transfers_has_neither(context):
    with client_of(context) as api:
        case = api.post("cases", json={"title": "A tip"}).json()
        found = read(api, f"cases/{case['id']}/structure")
    assert (found["key_addresses"], found["parts"]) == ([], [])


def test_the_page_shows_both(browser, context):
    with client_of(context) as api:
        id, _ = structure_in(api)
    with serving(context) as url, visiting(browser, f"{url}/#/cases/{id}") as page:
        expect(card(page, "Key addresses").get_by_role("row").nth(1)).to_contain_text("ann")
        expect(card(page, "Parts")).to_contain_text("west-0")
