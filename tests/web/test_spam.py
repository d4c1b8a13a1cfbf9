"""How look-alike addresses and forged transfers show."""

import pytest
from playwright.sync_api import expect

from connectors.wording import short_and_distinct
from streamd.state.history import History
from streamd.state.inputs import Inputs
from streamd.tracing.questions import where_money_went
from streamd.web.context import RequestContext
from tests.support.spam import (
    HACKER,
    MULE,
    USDT,
    VICTIM,
    address,
    decoded,
    fed,
    look_alike,
    transfer,
    watching,
    zero_transfer,
)
from tests.web.browsing import card, visiting
from tests.web.casework import client_of, read
from tests.web.test_browser import serving

FAKE = look_alike(MULE, 6, 6)
NODE, MARK = f"{VICTIM}@{USDT}", f"look-alike of {MULE}"


@pytest.fixture(scope="module")
def context(tmp_path_factory):
    """The victim pays 100, is shown 61 lures, and then pays 700 to the look-alike."""
    engine = watching(VICTIM, **{"server.listen": "127.0.0.1:0"})
    rows = [transfer(HACKER, VICTIM, 1000), transfer(VICTIM, MULE, 100, at=1)]
    rows += [zero_transfer(VICTIM, FAKE, 2)]
    rows += [transfer(VICTIM, FAKE, 100, address(n), "USD\u0422", at=3) for n in range(60)]
    history = History(tmp_path_factory.mktemp("spam") / "history.sqlite")
    history.record(fed(engine, decoded(*rows, transfer(VICTIM, FAKE, 700, at=4))))
    return RequestContext.of_replay(engine, history, "spam.json", Inputs())


def test_spam_is_apart_from_an_address_s_figures(context):
    found = read(client_of(context), "nodes", name=NODE)
    assert (found["activity"]["transfers"], found["activity"]["sent"]["amount"]) == (3, 800)
    assert (found["spam"]["transfers"], found["spam"]["assets"]) == (61, 61)
    assert read(client_of(context), "nodes", name=VICTIM)["other_assets"] == [NODE]
    totals = read(client_of(context), "transfers", node=NODE)["totals"]
    assert (totals["transfers"], len(totals["remarks"])) == (4, 1)


def test_a_look_alike_is_marked_in_every_answer(context):
    api, fake = client_of(context), f"{FAKE}@{USDT}"
    assert [it["imitates"] for it in read(api, "marks", node=[fake, MULE])] == [MULE, ""]
    assert [it["label"] for it in read(api, "trace", node=NODE)["stops"]] == [MARK, ""]
    nodes = read(api, "graph", node=NODE)["nodes"]
    assert len({it["title"] for it in nodes}) == len(nodes) == 4
    assert [it["id"] for it in nodes if it["subtitle"] == MARK] == [fake]
    for format in ("csv", "json", "graphml"):
        assert MARK in api.get("export", params={"node": NODE, "format": format}).text
    page = next(it for it in read(api, "alerts")["items"] if it["name"] == "exposure")
    assert MARK in api.get(f"alerts/{page['id']}/report").text
    _, notes = where_money_went(context.engine.graph, NODE, 0, context.engine.config.watch, False)
    assert f"{FAKE} is a {MARK}." in notes


def test_names_that_begin_and_end_alike_are_shortened_apart():
    names = ["0x1234567aa" + "0" * 30, "0x1234567ab" + "0" * 30, "0x1234567b" + "0" * 31, "b" * 20]
    shown = ["0x1234567aa…00000", "0x1234567ab…00000", "0x1234567b…00000", "bbbbbbb…bbbbb"]
    assert short_and_distinct(names) == dict(zip(names, shown, strict=True))


def test_the_address_page_folds_spam_away_and_marks_a_look_alike(browser, context):
    with serving(context) as url, visiting(browser, f"{url}/#/nodes/{NODE}") as page:
        paid, spam = card(page, "Paid to"), card(page, "Spam")
        expect(paid.get_by_role("row").filter(has_text="look-alike")).to_contain_text(FAKE[:17])
        expect(spam).to_contain_text("61 zero or forged transfers in 61 assets")
        expect(spam.get_by_role("table")).to_be_hidden()
        spam.get_by_text("Spam:").click()
        expect(spam.get_by_role("table")).to_contain_text("100 counterfeit USD\u0422 (0x")
