import pytest

from connectors.wording import amount, percent


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "0"), (100, "100"), (1.23456, "1.235"), (1234567.8, "1,234,568"), (5.46e-6, "0.00000546")],
)
def test_amounts_have_no_exponent_and_no_trailing_zeros(value, text):
    assert amount(value, "BTC") == f"{text} BTC"


def test_a_small_share_is_not_rounded_to_nothing():
    assert [percent(share) for share in (1, 0.126, 0.00042)] == ["100%", "13%", "0.04%"]
