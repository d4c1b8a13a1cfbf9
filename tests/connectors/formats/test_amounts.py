import pytest

from connectors.formats.amounts import parse_amount
from connectors.formats.problems import RecordError


@pytest.mark.parametrize(
    "text",
    [
        *("-1234567.5", "-1,234,567.50", "-1.234.567,5", "-1 234 567,5", "-1'234'567.5"),
        *("-12,34,567.5", "(1,234,567.50)", "1.234.567,50-", "\u22121\u00a0234\u00a0567,5 €"),
        *("-$1,234,567.5", "EUR -1234567,5", "-1,2345675E+06"),
    ],
)
def test_each_spelling_gives_the_same_amount(text):
    assert parse_amount(text) == -1234567.5


@pytest.mark.parametrize("text", ["1,2,3", "1.2.3", "12 34", "--5", "(5", "5k", "1_000", "."])
def test_what_is_no_number_is_refused(text):
    with pytest.raises(RecordError):
        parse_amount(text)


def test_a_number_with_the_other_mark_is_refused_and_not_misread():
    with pytest.raises(RecordError, match="decimal comma"):
        parse_amount("12.5", "comma")
