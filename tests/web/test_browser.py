"""The dashboard in headless Chromium, against real servers on loopback."""

import csv
import json
import re
from dataclasses import replace
from urllib.parse import quote

import httpx
import networkx as nx
import pytest
from playwright.sync_api import expect

from streamd.findings.records import Findings
from streamd.web.context import StreamStatus
from streamd.web.links import alert_link
from streamd.web.report.document import FATES
from streamd.web.report.page import write_report
from tests.support import records
from tests.support.daemon import Daemon
from tests.support.environment import data_file, run_streamd
from tests.web.browsing import card, exported, visiting
from tests.web.casework import (
    MARKUP,
    RING,
    SECOND,
    START,
    TAG,
    open_case,
    served,
    serving,
    two_thefts,
)

TOKEN = "correct-horse-battery-staple"
EXPLORER = {"dashboard.transaction_url": "https://explorer.example/tx/{}"}


@pytest.fixture(scope="module")
def context(tmp_path_factory):
    return open_case(
        tmp_path_factory.mktemp("case"), **{"server.listen": "127.0.0.1:0"}, **EXPLORER
    )


@pytest.fixture(scope="module")
def site(context):
    with serving(context) as url:
        yield url


@pytest.fixture(scope="module")
def ring(context):
    return context.history.communities(member=MARKUP)[0].id


def investigate(page, url):
    """From the overview to an alert, its community, a member and its trace, exporting each."""
    alerts = httpx.get(f"{url}/api/v1/alerts?limit=500", trust_env=False).json()["items"]
    alert = next(a for a in alerts if a["name"] in ("round_trip", "community_formed"))
    expect(card(page, "Top communities").get_by_role("listitem").first).to_be_visible()
    page.get_by_role("link", name="All alerts").click()
    page.get_by_label("Rule").select_option(alert["name"])
    page.locator(f'a[href="#/alerts/{alert["id"]}"]').click()
    page.get_by_role("link", name="Open community").click()

    member = card(page, "Members").get_by_role("link").first
    name = member.get_attribute("title")
    expect(card(page, "Flows").get_by_role("button", name=name, exact=True)).to_be_visible()
    document = json.loads(exported(page, "JSON").read_text())
    assert document["finding"]["id"] == alert["community"]
    assert name in document["finding"]["members"]
    assert name in nx.read_graphml(exported(page, "GraphML"))

    page.locator(f'[aria-label="Members"] a[title="{name}"]').click()
    expect(page.get_by_role("heading", level=1)).to_contain_text(name)
    page.get_by_role("link", name="Trace forward").click()
    expect(card(page, "Where it rests").get_by_role("row").nth(1)).to_be_visible()
    with exported(page, "CSV").open() as file:
        rows = list(csv.DictReader(file))
    assert name in {row["source"] for row in rows}
    assert all(re.fullmatch("[0-9a-f]{64}", row["id"]) for row in rows)


def test_an_investigation_on_the_demo(browser, tmp_path):
    with Daemon(tmp_path, "demo") as demo:
        demo.wait_for(lambda: demo.json("/api/v1/alerts?name=round_trip")["total"], "an alert")
        with visiting(browser, f"{demo.url}/") as page:
            clock = page.locator(".heading time")
            expect(clock).not_to_have_text(clock.inner_text())
            investigate(page, demo.url)


def test_an_investigation_on_a_replay_of_mainnet(browser, tmp_path):
    run_streamd("replay", data_file("bitcoin/esplora/mainnet_8131.jsonl.gz"), "--out", tmp_path)
    with served(tmp_path) as (url, process), visiting(browser, f"{url}/") as page:
        expect(page.locator(".tile", has_text="Events read")).to_contain_text("8,131")
        investigate(page, url)
    assert process.returncode == 0


def test_serve_refuses_a_folder_that_holds_no_replay(tmp_path):
    assert "holds no replay" in run_streamd("serve", tmp_path, status=2).stderr


def test_awkward_names_show_as_text_and_open(browser, site, ring):
    with visiting(browser, f"{site}/#/communities/{ring}") as page:
        for name in RING:
            card(page, "Members").get_by_title(name, exact=True).click()
            expect(page.locator("h1 code")).to_have_text(name)
            page.get_by_role("link", name="Trace backward").click()
            expect(card(page, "Main routes").get_by_role("button", name=name)).to_be_visible()
            page.go_back()
            page.go_back()
        page.keyboard.press("/")
        page.keyboard.type("thi\n")
        expect(page.locator("h1 .badge")).to_have_text(TAG)
        expect(page.locator("main img, main script")).to_have_count(0)


def test_a_view_that_arrives_does_not_interrupt_a_search(browser, site, ring):
    with visiting(browser, f"{site}/#/communities/{ring}") as page:
        expect(card(page, "Members")).to_be_visible()
        page.keyboard.press("/")
        page.keyboard.type("th")
        page.evaluate("location.hash = '#/nodes/mule'")
        expect(page.locator("h1 code")).to_have_text("mule")
        page.keyboard.type("i\n")
        expect(page.locator("h1 .badge")).to_have_text(TAG)
        expect(page.locator("main")).to_be_focused()


def test_the_graph_works_by_keyboard_and_keeps_its_expansion_in_the_url(browser, site):
    with visiting(browser, f"{site}/#/trace/mule") as page:
        nodes, mule = page.locator(".drawing .node"), page.get_by_label("mule", exact=True)
        expect(nodes).to_have_count(3)
        mule.press("Enter")
        mule.press("Enter")
        expect(page.locator(".drawing .node.watched")).to_have_attribute("aria-label", "thief")
        expect(mule).to_be_focused()
        page.reload()
        expect(nodes).to_have_count(4)
        for key in ("ArrowLeft", "+"):
            place = mule.get_attribute("transform")
            mule.press(key)
            expect(mule).not_to_have_attribute("transform", place)


def test_a_group_opens_and_the_keyboard_reaches_its_actions_in_a_zoomed_drawing(browser, site):
    with visiting(browser, f"{site}/#/trace/hub") as page:
        group, footer = page.locator(".drawing .node.group"), page.locator(".graph-footer")
        expect(group).to_contain_text("32 addresses")
        for _ in range(6):
            page.locator(".drawing").press("+")
        page.keyboard.press("Tab")
        group.focus()
        place, frame = (
            group.locator("circle").bounding_box(),
            page.locator(".drawing").bounding_box(),
        )
        assert frame["y"] < place["y"] < frame["y"] + frame["height"]
        page.keyboard.press("Enter")
        expect(footer).to_contain_text("In 528 BTC")  # 1 + 2 + ... + 32
        expect(footer).to_contain_text("1–10 of 32")  # noqa: RUF001
        page.keyboard.press("Tab")
        expect(page.get_by_role("button", name="Draw its largest")).to_be_focused()
        page.keyboard.press("Enter")
        expect(footer).to_contain_text("In 253 BTC")  # 1 + 2 + ... + 22
        ends = card(page, "Where it rests")
        for first in ("payee-25", "payee-10"):
            ends.get_by_role("button", name="Next").click()
            expect(ends.get_by_role("link", name=first, exact=True)).to_be_visible()
        expect(ends).to_contain_text("payee-10")


def test_a_cut_network_and_an_unseen_address_are_explained(browser, site):
    with visiting(browser, f"{site}/#/trace/mule", tolerate="ERR_FAILED|status of 404") as page:
        page.get_by_label("mule", exact=True).click()
        page.route("**/api/v1/graph*", lambda route: route.abort())
        page.get_by_role("button", name="Show neighbours").click()
        expect(page.locator(".graph-footer")).to_contain_text("The drawing is unchanged")
        assert "expand" not in page.url
        page.goto(f"{site}/#/paths/mule?to=nobody")
        expect(page.locator("h1")).to_contain_text("Not known")


def test_a_link_from_an_alert_opens_its_evidence_with_explorer_links(browser, site, context):
    alert = context.history.alerts(name="watchlist", node="thief")[-1]
    with visiting(browser, alert_link(site, alert.id)) as page:
        expect(page.locator(".lead")).to_have_text(alert.summary)
        link = card(page, "Transfers").get_by_title("in a block explorer").first
        href = f"https://explorer.example/tx/{quote(alert.evidence[0].id, safe='')}"
        expect(link).to_have_attribute("href", href)


@pytest.mark.parametrize(("scheme", "paper"), [("light", "245, 246, 248"), ("dark", "15, 19, 26")])
def test_every_view_fits_a_phone_in_both_themes(browser, site, ring, scheme, paper):
    views = {
        "": "Most central addresses",
        "alerts": "Watchlist",
        "communities": "Ring of 5 addresses",
        f"communities/{ring}": "Lifecycle",
        "centrality": "payee-",
        "clusters": "Does clustering suit this graph?",
        "clusters/1": "Its largest flows",
        "nodes/hub": "30 smaller counterparties left out",
        "nodes/mule": "that came from the watched address",
        "trace/thief": "45%",
        "search/payee-": "There may be more",
    }
    phone = {"viewport": {"width": 360, "height": 740}, "color_scheme": scheme}
    with visiting(browser, f"{site}/", **phone) as page:
        expect(page.locator("body")).to_have_css("background-color", f"rgb({paper})")
        for path, text in views.items():
            page.goto(f"{site}/#/{path}")
            expect(page.locator("main")).to_contain_text(text)
            expect(page.locator("main")).not_to_contain_text("Loading…")
            assert page.evaluate("document.documentElement.scrollWidth") == 360, path


def test_what_does_not_exist_says_so(browser, site):
    with visiting(browser, f"{site}/#/communities/none", tolerate="status of 404") as page:
        expect(page.locator("main")).to_contain_text('There is no community "none"')
        page.goto(f"{site}/#/nowhere")
        expect(page.locator("main")).to_contain_text("no such page")


def test_an_address_that_was_never_seen_can_be_watched(browser, tmp_path):
    context = open_case(tmp_path, **{"server.listen": "127.0.0.1:0"})
    with (
        serving(context) as url,
        visiting(browser, f"{url}/#/search/new", tolerate="of 404") as page,
    ):
        page.get_by_role("link", name="label or watch it").click()
        page.get_by_label("Watch its money").check()
        page.get_by_role("button", name="Save").click()
        expect(page.locator("h1 .badge")).to_have_text("watched")
    assert "new" in context.engine.monitor.watched


def test_an_empty_stream_a_lost_broker_and_a_lost_server_are_told_apart(browser, tmp_path):
    problems, pause = [], {}
    context = open_case(tmp_path, [], **{"server.listen": "127.0.0.1:0"})
    context = replace(
        context, stream=lambda: StreamStatus("live", problems=tuple(problems), **pause)
    )
    server = serving(context)
    with visiting(browser, f"{server.__enter__()}/", tolerate="ERR_CONNECTION") as page:
        expect(page.locator("#health")).to_have_text("Live")
        for text in ("no event has arrived", "Nothing needs attention", "first recompute"):
            expect(page.locator("main")).to_contain_text(text)
        pause.update(silent_seconds=600)
        expect(page.locator("#health")).to_have_text("Quiet for 10 minutes")
        problems.append("The broker is unreachable.")
        pause.update(silent_seconds=3 * 86_400, silent=True)
        expect(page.locator("#banner")).to_have_text(problems[0])
        expect(page.locator("#health")).to_have_text("Silent for 3 days")
        server.__exit__(None, None, None)
        expect(page.locator("#health")).to_have_text("Disconnected")


def test_with_a_token_no_data_route_answers_without_it(browser, tmp_path):
    context = open_case(tmp_path, **{"server.listen": "127.0.0.1:0", "server.token": TOKEN})
    with serving(context) as url, httpx.Client(base_url=url, trust_env=False) as client:
        document = client.get("/api/v1/openapi.json", headers={"Authorization": f"Bearer {TOKEN}"})
        paths = [*document.json()["paths"], "/api/v1/openapi.json"]
        assert {client.get(path).status_code for path in paths} == {401}
        with visiting(browser, f"{url}/#/nodes/mule", tolerate="status of 401") as page:
            for token, answer in (("wrong", "was not accepted"), (TOKEN, "Where its money went")):
                page.get_by_label("Token").fill(token)
                page.keyboard.press("Enter")
                expect(page.locator("main")).to_contain_text(answer)
            assert "mule,right,45" in exported(page, "CSV").read_text()


def test_the_report_stands_alone(browser, context, tmp_path):
    write_report(tmp_path / "report.html", context)
    with visiting(browser, (tmp_path / "report.html").as_uri(), java_script_enabled=False) as page:
        expect(page.locator(".card").first).to_have_css("border-radius", "10px")
        expect(page.locator("code", has_text=MARKUP).first).to_be_visible()


def test_a_merged_alert_leads_to_its_heir_with_its_breakdown_and_its_case(browser, tmp_path):
    context = two_thefts(tmp_path, **{"server.listen": "127.0.0.1:0"})
    (merged,) = context.history.alerts(node=SECOND, status="resolved")
    rise = {"raised_from": "info", "raised_time": START + 86_400}
    context.history.record(Findings(alerts=(records.alert("raised", **rise),)))
    with serving(context) as url, visiting(browser, alert_link(url, merged.id)) as page:
        page.get_by_role("link", name="Open that alert").click()
        money = card(page, "Where the money is")
        expect(money).to_contain_text(re.compile("Rests at addresses160 BTC3out.*140 BTC"))
        expect(money).to_contain_text("followed by pooling")
        expect(card(page, "Other alerts of its case").get_by_role("listitem")).to_have_count(3)
        page.get_by_role("link", name="All 4 alerts of the case").click()
        expect(page.locator(".list li")).to_have_count(4)
        page.goto(f"{url}/#/alerts")
        expect(page.locator(".list li").first).to_contain_text("raised from info 2023-11-15 22:13")
        assert page.evaluate("import('./static/wording.js').then((it) => it.FATES)") == FATES
