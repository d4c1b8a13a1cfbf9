"""Driving the dashboard in headless Chromium."""

import re
from contextlib import contextmanager

from tests.support.daemon import PATIENCE_SECONDS


@contextmanager
def visiting(browser, url, *, tolerate=None, **options):
    """A page that must log no error, open no dialog, and ask no other host for anything."""
    faults, origin = [], "/".join(url.split("/")[:3]) + "/"

    def screen(route):
        faults.append(f"request to {route.request.url}")
        route.abort()

    with browser.new_context(**options) as profile:
        profile.set_default_timeout(PATIENCE_SECONDS * 1000)
        profile.route(re.compile(f"^(?!{re.escape(origin)})"), screen)
        page = profile.new_page()
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.goto(url)
        yield page
    assert [fault for fault in faults if not (tolerate and re.search(tolerate, fault))] == []


def card(page, name):
    return page.get_by_role("region", name=name, exact=True)


def downloaded(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button).click()
    return download.value.path()


def exported(page, format):
    return downloaded(page, f"Export {format}")
