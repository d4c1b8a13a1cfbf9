"""The waits between tries, and what a server may ask for."""

import time
from email.utils import formatdate

import pytest

from connectors.backoff import Backoff, RetryableError, retry_after


def test_the_wait_doubles_up_to_its_limit_and_starts_again_after_a_success():
    backoff = Backoff(0.5, 3.0)
    assert [backoff.failed() for _ in range(2000)] == [0.5, 1.0, 2.0] + [3.0] * 1997
    backoff.succeeded()
    assert backoff.failed(OSError("refused")) == 0.5


@pytest.mark.parametrize(("asked", "wait"), [(0, 0.5), (90, 90), (1e9, 3600)])
def test_a_server_may_ask_for_a_longer_wait_of_up_to_an_hour(asked, wait):
    assert Backoff(0.5, 3.0).failed(RetryableError("busy", asked)) == wait


@pytest.mark.parametrize(
    ("text", "seconds"),
    [(" 7 ", 7), (formatdate(1120, usegmt=True), 120), (formatdate(900, usegmt=True), 0)]
    + [(nonsense, 0) for nonsense in ("", "soon", "-5", "²")],
)
def test_retry_after_is_seconds_or_a_date(monkeypatch, text, seconds):
    monkeypatch.setattr(time, "time", lambda: 1000.0)
    assert retry_after({"retry-after": text}) == seconds
