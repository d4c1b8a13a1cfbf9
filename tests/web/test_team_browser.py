"""Several people at one dashboard, in Chromium."""

from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import pytest
from playwright.sync_api import expect

from streamd.config_loader import load_config
from streamd.state.audit import Author
from streamd.state.users import Users
from streamd.web.context import RequestContext
from tests.support.environment import free_port
from tests.web.browsing import card, downloaded, visiting
from tests.web.casework import MARKUP, START, open_case, serving, two_thefts

LOOPBACK = {"server.listen": "127.0.0.1:0"}
REFUSALS = "status of 40[19]|ERR_"
ROWS = [("payer", "out", 777, START, "tx")]


class Desk(NamedTuple):
    context: RequestContext
    url: str
    tokens: dict[str, str]
    alert: str


@pytest.fixture
def desk(tmp_path):
    context, roles = two_thefts(tmp_path, **LOOPBACK), {"ana": "admin", "ben": "analyst"}
    tokens = {
        name: Users(tmp_path).add(context.history.notes, Author("test"), name, role)
        for name, role in (roles | {"vi": "viewer"}).items()
    }
    with serving(context) as url:
        yield Desk(context, url, tokens, context.history.alerts()[0].id)


def sign_in(page, token):
    page.get_by_label("Token", exact=True).fill(token)
    page.keyboard.press("Enter")


@contextmanager
def seated(browser, desk, name, path):
    with visiting(browser, f"{desk.url}/#/{path}", tolerate=REFUSALS) as page:
        page.clock.install()
        sign_in(page, desk.tokens[name])
        expect(page.locator("#account summary")).to_have_text(name)
        yield page


def poll(page):
    page.clock.fast_forward(3000)


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def note(page):
    return page.get_by_label("Note", exact=True)


def trail(desk):
    found = desk.context.history.notes.triage_of([desk.alert]).get(desk.alert)
    return [(it.author, it.state, it.note) for it in found.trail] if found else []


def test_two_people_see_each_others_work_and_overwrite_none_unseen(browser, desk):
    path = f"alerts/{desk.alert}"
    with seated(browser, desk, "ana", path) as ana, seated(browser, desk, "ben", path) as ben:
        expect(button(ben, "Escalate")).to_be_visible()
        note(ben).fill("a mule")
        note(ana).fill(MARKUP)
        button(ana, "Dismiss").click()
        expect(card(ana, "Triage").get_by_role("status")).to_have_text("Saved.")
        poll(ben)
        expect(ben.get_by_label("Trail")).to_contain_text("dismissed ana")
        button(ben, "Escalate").click()
        expect(ben.get_by_label("What changed")).to_contain_text(f"new → dismissednote: {MARKUP}")
        expect(note(ben)).to_have_value("a mule")
        poll(ben)
        button(ben, "Escalate").click()
        expect(note(ben)).to_have_value("")
        assert trail(desk) == [("ana", "dismissed", MARKUP), ("ben", "escalated", "a mule")]

        for page in (ana, ben):
            page.goto(f"{desk.url}/#/nodes/out")
            expect(card(page, "Label and watch")).to_contain_text("Watching starts")
        ben.get_by_label("Category").fill("theft")
        ben.get_by_label("Since").fill("2023-01-01")
        typed_in = ben.get_by_label("Category").element_handle()
        button(ben, "Apply").click()
        typed_in.wait_for_element_state("hidden")  # the page has been built anew
        expect(ben.get_by_label("Category")).to_have_value("theft")
        ana.get_by_label("Label", exact=True).fill("Shop")
        button(ana, "Save").click()
        expect(card(ana, "Label and watch").get_by_role("status")).to_have_text("Saved.")
        button(ben, "Save").click()
        expect(ben.get_by_label("What changed")).to_contain_text("label: Shop")
        expect(ben.get_by_label("Label", exact=True)).to_have_value("Shop")
        poll(ben)
        button(ben, "Save").click()
        expect(card(ben, "Label and watch").get_by_role("status")).to_have_text("Saved.")
        poll(ana)
        expect(ana.get_by_label("Category")).to_have_value("theft")


def test_a_draft_outlasts_everything_and_is_written_once(browser, desk):
    with seated(browser, desk, "ben", f"alerts/{desk.alert}") as page:
        status, notes = card(page, "Triage").get_by_role("status"), desk.context.history.notes
        note(page).fill("x" * 12_003)
        button(page, "Add note").click()
        expect(status).to_contain_text("12,003 characters, and may have 10,000")
        note(page).fill("first")
        page.get_by_role("link", name="Labels").click()
        expect(note(page)).to_have_count(0)
        page.go_back()
        expect(note(page)).to_have_value("first")

        token = Users(notes.path.parent).renew_token(notes, Author("test"), "ben")
        poll(page)
        expect(page.locator("main")).to_contain_text("That token was not accepted.")
        sign_in(page, token)
        expect(note(page)).to_have_value("first")

        expect(button(page, "Add note")).to_be_visible()
        page.context.set_offline(True)
        button(page, "Add note").click()
        expect(status).to_contain_text("may not be saved")
        page.context.set_offline(False)

        held = []
        page.route("**/triage?*", lambda route: held.append(route), times=1)
        button(page, "Add note").dblclick()
        note(page).fill("first second")
        expect(status).to_have_text("Saving…")
        held[0].continue_()
        expect(note(page)).to_have_value("second")
        expect(status).to_have_count(0)

        expect(page.get_by_label("Trail")).to_contain_text("first")
        place = button(page, "Escalate").bounding_box()
        button(page, "Dismiss").dblclick(delay=50)
        expect(button(page, "Dismiss")).to_be_disabled()
        assert button(page, "Escalate").bounding_box() == place
        expect(status).to_have_text("Saved.")
        note(page).fill("third")
        expect(status).to_have_count(0)
    assert trail(desk) == [("ben", "new", "first"), ("ben", "dismissed", "second")]


def test_a_viewer_has_nothing_to_write_with_and_can_sign_out(browser, desk):
    with seated(browser, desk, "vi", "labels") as page:
        for path, text in (
            (f"alerts/{desk.alert}", "Triage"),
            ("transactions/tx-0", "Bridge"),
            ("nodes/out", "Received"),
            ("users", "Token from"),
        ):
            page.goto(f"{desk.url}/#/{path}")
            expect(page.locator("main")).to_contain_text(text)
            expect(page.locator("main")).not_to_contain_text("Loading…")
            expect(page.locator("main :is(form.fields, textarea, .entries button)")).to_have_count(
                0
            )
        page.locator("#account summary").click()
        page.get_by_role("link", name="Audit trail").click()
        expect(page.get_by_label("Changes").get_by_role("listitem")).to_have_count(3)
        assert len(downloaded(page, "Export CSV").read_text().splitlines()) == 1 + 3
        page.locator("#account summary").click()
        button(page, "Sign out").click()
        expect(page.locator("main")).to_contain_text("This streamd asks for your token.")


def test_an_open_server_gets_its_first_admin_who_manages_the_others(browser, tmp_path):
    context, users = open_case(tmp_path, [], **LOOPBACK), Users(tmp_path)
    with serving(context) as url, visiting(browser, f"{url}/#/users") as page:
        page.clock.install()
        for name, role in (("ana", "admin"), ("ben", "viewer")):
            page.get_by_label("Name").fill(name)
            card(page, "Add a user").get_by_label("Role").select_option(role)
            button(page, "Add").dblclick()
            expect(page.get_by_role("group", name=name)).to_be_visible()
            poll(page)
            expect(page.locator("#account summary")).to_have_text("ana")
            expect(page.locator("main")).not_to_contain_text("Once there is a user")
            token = card(page, "New token").locator("code").inner_text()
            assert (users.with_token(token).name, users.with_token(token).role) == (name, role)
        ben = page.get_by_role("group", name="ben")
        ben.get_by_label("Role").select_option("analyst")
        button(page, "Change the role").click()
        expect(ben.get_by_label("Role")).to_have_value("analyst")
        button(ben, "Remove").click()
        button(page, "Remove ben").click()
        expect(ben).to_have_count(0)
    assert [it.name for it in users.all()] == ["ana"]


def test_a_restart_with_other_data_reloads_the_page_and_keeps_the_draft(browser, tmp_path):
    config = load_config(overrides={"server.listen": f"127.0.0.1:{free_port()}"})
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
    first, second = two_thefts(tmp_path / "first"), open_case(tmp_path / "second", ROWS)
    with ExitStack() as running:
        url = running.enter_context(serving(first, config))
        with visiting(browser, f"{url}/#/nodes/out", tolerate=REFUSALS) as page:
            expect(page.locator("main")).to_contain_text("140 BTC")
            page.get_by_label("Label", exact=True).fill("Half a thought")
            running.close()
            running.enter_context(serving(second, config))
            expect(page.locator("main")).to_contain_text("777 BTC")
            expect(page.get_by_label("Label", exact=True)).to_have_value("Half a thought")
