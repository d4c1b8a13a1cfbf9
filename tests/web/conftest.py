import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.daemon import PATIENCE_SECONDS
from tests.support.environment import program


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=PATIENCE_SECONDS * 1000)
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program("chromium"))
        yield chromium
        chromium.close()
