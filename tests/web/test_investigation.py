"""An investigator's everyday jobs in a browser, on WannaCry's ransoms and on a planted case."""

import csv
import json
import re
from datetime import UTC, datetime
from typing import NamedTuple

import httpx
import pytest
import yaml
from playwright.sync_api import expect

from benchmarks import laundering
from tests.support.environment import data_file, run_streamd
from tests.web.browsing import card, downloaded, exported, visiting
from tests.web.casework import MARKUP, read, served

RANSOM = "115p7UMMngoj1pMvkpHijcRdfJNXj6LrLn"
CASH_OUT = "1Q8maVpVNAZbPiavySQz9JaiwsfhbT9vBz"
SWEEP = "d17829f8097ed86fa2e961b5ccefc51877673f649196621bf90e03f42f1e9ab8"
NOTE = f"{MARKUP}\n=1+1"


class Site(NamedTuple):
    url: str
    alert: dict  # the one to work on
    source: str  # an address whose money is followed
    payee: str  # one that it paid
    transaction: str  # by which it did
    time: float


def first_alert(url, **filters):
    with httpx.Client(base_url=f"{url}/api/v1/", trust_env=False, timeout=240) as api:
        return max(
            read(api, "alerts", **filters)["items"], key=lambda it: it["figures"]["transfers"]
        )


@pytest.fixture(scope="module")
def wannacry(tmp_path_factory):
    out, tags = tmp_path_factory.mktemp("wannacry"), data_file("illicit/tagpacks/ransomware.yaml")
    history = data_file("bitcoin/blockchain_info/wannacry_rawaddr_1.json")
    run_streamd("replay", history, "--window", "all", "--watch", tags, "--out", out)
    with served(out) as (url, _):
        alert = first_alert(url, name="watchlist", node=RANSOM)
        yield Site(url, alert, RANSOM, CASH_OUT, SWEEP, 1_501_729_620)


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """The theft from LI.FI, amid twelve days of real token transfers. Nothing is watched."""
    data_file("laundering/LIFI.csv")

    folder, (events, _) = tmp_path_factory.mktemp("planted"), laundering.planted(["LIFI"])
    columns = (
        events.source.to_pylist(),
        events.target.to_pylist(),
        events.weight,
        events.time,
        events.id.to_pylist(),
    )
    theft, first_days = laundering.case("LIFI"), events.time[0] + 12 * laundering.DAY
    rows = [
        row
        for row in zip(*columns, strict=True)
        if row[3] < first_days or row[0] in theft.addresses
    ]
    with (folder / "log.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("source", "target", "weight", "time", "id"), *rows])
    run_streamd("replay", folder / "log.csv", "--out", folder / "out", "--window", "all")
    source, payee, _, time, id = max(
        (row for row in rows if row[0] in theft.sources), key=lambda row: row[2]
    )
    with served(folder / "out") as (url, _):
        yield Site(url, first_alert(url, name="laundering", node=payee), source, payee, id, time)


@pytest.fixture(scope="module", params=["wannacry", "planted"])
def site(request):
    return request.getfixturevalue(request.param)


def find(page, text):
    page.get_by_role("searchbox").fill(text)
    page.keyboard.press("Enter")


def heading(page):
    return page.get_by_role("heading", level=1)


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def watch(page, site):
    page.goto(f"{site.url}/#/nodes/{site.source}")
    page.get_by_label("Label", exact=True).fill(f"Crew {MARKUP}")
    page.get_by_label("Category").fill("theft")
    page.get_by_label("Watch its money").check()
    page.get_by_role("button", name="Save").click()
    expect(card(page, "Label and watch").get_by_role("status")).to_have_text("Saved.")
    expect(heading(page).locator(".badge.watched")).to_contain_text(f"Crew {MARKUP}")


def test_triage_leaves_a_trail_and_takes_a_dismissed_alert_off_the_list(browser, site):
    with visiting(browser, f"{site.url}/#/alerts?name={site.alert['name']}") as page:
        row = page.locator(f'a[href="#/alerts/{site.alert["id"]}"]')
        row.click()
        page.get_by_label("Note", exact=True).fill(NOTE)
        for number, button in enumerate(("Review", "Escalate", "Dismiss"), 1):
            page.get_by_role("button", name=button).click()
            expect(page.get_by_label("Trail").get_by_role("listitem")).to_have_count(number)
        expect(page.locator(".written")).to_have_text(NOTE)
        page.go_back()
        expect(page.locator(".list")).not_to_contain_text("Loading…")
        expect(row).to_have_count(0)
        page.get_by_label("Triage").select_option("dismissed")
        expect(row).to_contain_text(MARKUP)
        assert [it["note"] for it in rows_of(downloaded(page, "Export notes"))] == [NOTE, "", ""]
        expect(page.locator("main img")).to_have_count(0)


def test_a_watched_label_shows_everywhere_is_found_screened_and_exported(browser, site):
    with visiting(browser, f"{site.url}/") as page:
        watch(page, site)
        page.goto(f"{site.url}/#/transactions/{site.transaction}")
        expect(heading(page)).to_contain_text(site.transaction)
        expect(page.locator("td .badge.watched").first).to_contain_text("Crew")
        find(page, site.payee)
        expect(heading(page)).to_contain_text(site.payee)
        page.get_by_role("link", name="Screen").click()
        expect(card(page, "Risky addresses").get_by_title(site.source, exact=True)).to_be_visible()
        expect(
            card(page, f"Paths from {site.source}").get_by_title(site.transaction, exact=True).first
        ).to_be_visible()
        find(page, "cREW <")
        expect(card(page, "Addresses").get_by_title(site.source, exact=True)).to_be_visible()
        page.get_by_role("link", name="Labels").click()
        (tag,) = yaml.safe_load(downloaded(page, "Export as TagPack").read_text())["tags"]
        assert (tag["address"], tag["label"], tag["category"]) == (
            site.source,
            f"Crew {MARKUP}",
            "theft",
        )


def test_find_opens_a_transaction_an_address_and_an_alert_by_their_beginnings(browser, site):
    with visiting(browser, f"{site.url}/") as page:
        find(page, site.transaction[:12])
        expect(heading(page)).to_contain_text(site.transaction)
        expect(card(page, "Alerts").get_by_role("listitem").first).to_be_visible()
        find(page, site.payee[:12])
        expect(heading(page)).to_contain_text(site.payee)
        find(page, site.alert["id"][:12])
        link = card(page, "Transfers").locator('a[href^="#/transactions/"]').first
        id = link.get_attribute("title")
        link.click()
        expect(heading(page)).to_contain_text(id)


def test_paths_say_yes_and_with_earlier_dates_no(browser, site):
    with visiting(browser, f"{site.url}/#/nodes/{site.source}") as page:
        page.get_by_label("Did its money reach").fill(site.payee)
        page.keyboard.press("Enter")
        expect(heading(page).locator(".badge")).to_have_text("Yes")
        expect(
            card(page, "Paths, in time order").get_by_title(site.transaction, exact=True).first
        ).to_be_visible()
        assert site.transaction in {row["id"] for row in rows_of(exported(page, "CSV"))}
        page.get_by_label("Until").fill(f"{datetime.fromtimestamp(site.time - 2 * 86_400, UTC):%F}")
        page.get_by_role("button", name="Apply").click()
        expect(heading(page).locator(".badge")).to_have_text("No")


def test_the_export_and_the_case_report_hold_what_the_sentence_says(browser, site, tmp_path):
    figures = site.alert["figures"]
    with visiting(browser, f"{site.url}/#/alerts/{site.alert['id']}") as page:
        expect(page.locator(".total")).to_contain_text(f"{figures['transfers']:,.0f} ")
        rows = rows_of(exported(page, "CSV"))
        report = downloaded(page, "Case report").rename(tmp_path / "case.html")
        page.get_by_role("link", name="Open its case").click()
        expect(card(page, "Money")).to_contain_text("Counted once")
        case = json.loads(exported(page, "JSON").read_text())
    total = sum(float(row.get("principal", row["weight"])) for row in rows)
    assert len(rows) >= figures["transfers"]
    assert total == pytest.approx(figures.get("principal") or figures["amount"])
    with visiting(browser, report.as_uri(), java_script_enabled=False) as page:
        expect(page.locator(".lead")).to_have_text(case["finding"]["summary"])
        expect(page.locator("svg.drawing .group").first).to_be_visible()
        expect(page.locator("section").last.locator("tbody tr")).to_have_count(
            len(case["transfers"])
        )


def test_the_wannacry_export_is_14_41_btc_in_177_transfers(browser, wannacry):
    with visiting(browser, f"{wannacry.url}/#/alerts/{wannacry.alert['id']}") as page:
        expect(page.locator(".lead")).to_contain_text("received 14.41 BTC in 177 transfers")
        rows = rows_of(exported(page, "CSV"))
        assert (len(rows), round(sum(float(row["weight"]) for row in rows), 2)) == (177, 14.41)
        assert all(re.fullmatch("[0-9a-f]{64}", row["id"]) and row["unit"] == "BTC" for row in rows)
        page.get_by_label("Since").fill("2017-05-13")
        page.get_by_role("button", name="Apply").click()
        later = [row for row in rows if row["time"] >= "2017-05-13"]
        expect(page.locator(".limit")).to_contain_text(f"{len(later)} of 177 transfers")
        assert [row["id"] for row in rows_of(exported(page, "CSV"))] == [row["id"] for row in later]


def test_each_new_view_fits_a_phone(browser, site):
    views = {
        f"alerts/{site.alert['id']}": "folded into groups",
        f"transactions/{site.transaction}": "Communities",
        f"paths/{site.source}?to={site.payee}": "Paths, in time order",
        f"screen/{site.payee}": "received",
        f"nodes/{site.source}": "Label and watch",
        f"wallets/{site.source}": "Linking transactions",
        "labels": "Export as TagPack",
    }
    phone = {"viewport": {"width": 360, "height": 740}, "color_scheme": "dark"}
    with visiting(browser, f"{site.url}/", **phone) as page:
        for path, text in views.items():
            page.goto(f"{site.url}/#/{path}")
            expect(page.locator("main")).to_contain_text(text)
            expect(page.locator("main")).not_to_contain_text("Loading…")
            assert page.evaluate("document.documentElement.scrollWidth") == 360, path
