"""The queue, a case's page and the lists, in headless Chromium."""

import csv
import re
import zipfile

import pytest
from playwright.sync_api import expect

from streamd.findings.records import Findings
from streamd.web.context import StreamStatus
from tests.support import records
from tests.web.browsing import card, downloaded, visiting
from tests.web.casework import (
    MARKUP,
    START,
    THEFTS,
    decoded,
    layering,
    open_case,
    payments,
    serving,
)

PHONE = {"viewport": {"width": 375, "height": 700}, "has_touch": True}
SETTINGS = {"server.listen": "127.0.0.1:0", "watch.addresses": ["ann", "bob"]}


@pytest.fixture
def site(tmp_path):
    with serving(open_case(tmp_path, payments(THEFTS), **SETTINGS)) as url:
        yield url


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def heading(page):
    return page.get_by_role("heading", level=1)


def test_a_case_is_taken_handed_over_and_closed_on_a_phone(browser, site):
    with visiting(browser, f"{site}/", **PHONE) as page:
        queue = card(page, "Cases that need a person").get_by_role("listitem")
        expect(queue).to_have_count(2)
        queue.first.tap()
        expect(card(page, "Money")).to_contain_text("100.1 BTC")
        expect(card(page, "Where it can still be frozen")).to_contain_text("mule-a")
        expect(card(page, "Timeline")).to_contain_text("Exposure fired")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        press(page, "Take it")
        expect(heading(page)).to_contain_text("mine")
        press(page, "Close")
        expect(card(page, "Notes")).to_contain_text("write the reason")
        page.get_by_label("Note", exact=True).fill(MARKUP)
        page.get_by_role("button", name="Close", exact=True).dblclick()
        expect(heading(page)).to_contain_text("closed")
        expect(page.get_by_label("Trail").get_by_role("listitem")).to_have_count(2)
        with zipfile.ZipFile(downloaded(page, "Bundle")) as bundle:
            (trail,) = (name for name in bundle.namelist() if name.endswith("trail.csv"))
            assert MARKUP in bundle.read(trail).decode()
        page.get_by_role("link", name="Overview").click()
        expect(queue).to_have_count(1)
        expect(page.locator(".severities")).to_have_text("1 critical1 warning")


def test_cases_are_opened_merged_and_split_by_keyboard(browser, site):
    def enter(control):
        control.focus()
        page.keyboard.press("Enter")

    with visiting(browser, f"{site}/#/cases") as page:
        theft = page.locator("a.row").first.get_attribute("href").rpartition("/")[2]
        enter(page.get_by_role("link", name="Open a case"))
        page.get_by_label("What it is about").fill("A tip")
        page.keyboard.press("Enter")
        expect(page.locator(".lead")).to_have_text("A tip")
        page.get_by_label("Id of a case").fill(theft)
        page.keyboard.press("Enter")
        expect(card(page, "Alerts").get_by_role("listitem")).to_have_count(2)
        page.goto(f"{site}/#/cases/{theft}")
        expect(page.get_by_text("has become part of this one")).to_be_visible()
        enter(page.get_by_text("Split alerts off"))
        page.get_by_role("checkbox").first.press("Space")
        enter(page.get_by_role("button", name="Move them to a new case"))
        page.get_by_label("What it is about").fill("Another matter")
        page.keyboard.press("Enter")
        expect(page.locator(".lead")).to_have_text("Another matter")
        expect(card(page, "Alerts").get_by_role("listitem")).to_have_count(1)


def test_a_live_list_of_alerts(browser, tmp_path):
    """One visit, since a live page takes seconds to see each change."""
    context = open_case(tmp_path, payments([("a", "b", 1)]), **SETTINGS)
    object.__setattr__(context, "stream", lambda: StreamStatus("live"))

    def fire(number, **fields):
        ended = {"status": "resolved", "resolved_time": START + 100, "time": START + number}
        alert = records.alert(id=f"a{number}", summary=f"Number {number}.", **ended, **fields)
        context.history.record(Findings(alerts=(alert,)))

    for number in range(26):
        fire(number, severity="critical" if number == 3 else "info")
    with serving(context) as site, visiting(browser, f"{site}/") as page:
        expect(card(page, "Alerts").get_by_role("listitem").first).to_contain_text("Number 3.")

        page.goto(f"{site}/#/alerts?severity=critical&since=abc")
        expect(page.locator(".in-force")).to_contain_text("“abc” is no date")
        with downloaded(page, "Export CSV").open() as file:
            assert [row["id"] for row in csv.DictReader(file)] == ["a3"]

        page.goto(f"{site}/#/alerts?offset=50")
        expect(page.locator(".pager")).to_contain_text("26–26 of 26")  # noqa: RUF001

        page.goto(f"{site}/#/alerts")
        page.locator('a[href="#/alerts/a24"]').focus()
        fire(30)
        expect(page.locator("a.row").first).to_contain_text("Number 30.")
        expect(page.locator(":focus")).to_contain_text("Number 24.")


def test_a_layering_has_its_own_score_and_dates_keep_the_place(browser, tmp_path):
    names = "source", "target", "weight", "time", "id"
    batch = decoded(dict(zip(names, row, strict=True)) for row in layering())
    context = open_case(tmp_path, batch, **SETTINGS)
    (flow,) = context.history.communities(shape="layering")
    with serving(context) as site, visiting(browser, f"{site}/#/communities/{flow.id}") as page:
        score = card(page, "Score")
        expect(score).to_contain_text("Scatter")
        expect(score).not_to_contain_text("Money returned")
        terms = re.findall(r"([\d.]+) × ([\d.]+)", score.inner_text())  # noqa: RUF001
        total = sum(float(part) * float(weight) for part, weight in terms)
        assert total == pytest.approx(flow.score, abs=0.01)

        page.get_by_label("Since").fill("2023-11-15")
        press(page, "Apply")
        expect(page.locator(".in-force")).to_contain_text("Only from 2023-11-15.")
        expect(page.locator(".in-force")).to_be_in_viewport()
        expect(page.get_by_role("button", name="Apply")).to_be_in_viewport()


def test_a_file_without_times_is_not_from_1970(browser, tmp_path):
    context = open_case(tmp_path, decoded([{"source": "ann", "target": "b"}]), **SETTINGS)
    with serving(context) as site, visiting(browser, f"{site}/") as page:
        expect(page.locator(".heading")).to_contain_text("the input has no times")
        card(page, "Cases that need a person").get_by_role("listitem").click()
        expect(card(page, "Timeline")).to_contain_text("Exposure fired")
        assert "1970" not in page.inner_text("main")
        assert "1970" not in downloaded(page, "Case report").read_text()
