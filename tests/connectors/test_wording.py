import random
from importlib.resources import files

import pytest
from playwright.sync_api import sync_playwright

from connectors import wording
from connectors.wording import amount, clipped, iso_moment, moment, percent, short, span
from tests.support.environment import program


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0, "0"),
        (100, "100"),
        (1.23456, "1.235"),
        (-1234567.8, "-1,234,568"),
        (5.46e-6, "0.00000546"),
        (2.5e-9, "2.5e-9"),
        (1e300, "1e+300"),
    ],
)
def test_amounts_keep_four_digits_and_their_unit(value, text):
    assert amount(value, "BTC") == f"{text} BTC"


def test_a_share_is_rounded_neither_to_nothing_nor_to_all():
    shares = (1, 0.997, 0.126, 0.00042, 0)
    assert [percent(share) for share in shares] == ["100%", "99.7%", "13%", "0.04%", "0%"]


def test_times_show_their_zone_and_survive_any_value():
    assert moment(1_700_000_000.9) == "2023-11-14 22:13:20 UTC"
    assert iso_moment(1_700_000_000) == "2023-11-14T22:13:20Z"
    assert moment(1e18) == iso_moment(1e18) == "1e+18 s"


def test_a_span_takes_the_largest_unit_of_which_it_holds_two():
    spans = [span(seconds) for seconds in (1, 119, 5400, 172_800)]
    assert spans == ["1 second", "119 seconds", "90 minutes", "2 days"]


def test_a_table_shows_the_ends_of_an_address_and_a_sentence_all_of_it():
    address = "13AM4VW2dhxYgXeQepoHkHSQuy6NgaEb94"
    assert (short(address), clipped(address)) == ("13AM4VW…aEb94", address)
    assert clipped("x" * 500) == "x" * 79 + "…"


def test_the_dashboard_words_everything_as_python_does():
    draw = random.Random(1)
    sizes = [10 ** draw.uniform(-12, 20) for _ in range(500)]
    ties = [k / 16 for k in range(200)] + [k + 0.5 for k in range(998, 1004)] + [1.0005, 9.9996]
    shares = [k / 2000 for k in range(2001)] + [size for size in sizes if size < 1]
    calls = [("amount", sign * value, "BTC") for value in sizes + ties for sign in (1, -1)]
    calls += [("percent", share) for share in shares]
    calls += [("moment", sign * value) for value in sizes for sign in (1, -1)]
    calls += [("span", value) for value in [*range(0, 10_000, 30), *sizes] if value < 1e12]
    calls += [("counted", count, "hop") for count in (0, 1, 2, 1_234_567)]
    calls += [("counted", 2, "address", "addresses"), ("title", "round_trip")]
    calls += [("short", "é😀abcdefghijklmnopqrstuvwxyz"[:size]) for size in range(28)]
    calls += [("short", "abcdefghijklmnopqrstuvwxyz", 18)]
    script = (files("streamd.web") / "static" / "wording.js").read_text()
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program("chromium"))
        texts = chromium.new_page().evaluate(
            """async ([script, calls]) => {
                const wording = await import(`data:text/javascript,${encodeURIComponent(script)}`);
                return calls.map(([name, ...given]) => wording[name](...given));
            }""",
            [script, [list(call) for call in calls]],
        )
        chromium.close()
    expected = [getattr(wording, name)(*given) for name, *given in calls]
    assert [row for row in zip(calls, texts, expected, strict=True) if row[1] != row[2]] == []
