import pytest

from connectors.formats.problems import RecordError
from connectors.formats.times import parse_time

MOMENT = 1710428645  # 2024-03-14 15:04:05 UTC
MIDNIGHT = MOMENT - 15 * 3600 - 245

SPELLINGS = {
    MOMENT: [
        *("1710428645", "1710428645000", "1710428645000000", "1710428645000000000"),
        *("1.710428645e9", "1,710,428,645", "20240314150405"),
        *("2024-03-14T15:04:05", "2024-03-14 15:04:05Z", "2024-03-14T17:04:05+02:00"),
        *("2024-03-14 15:04:05 UTC", "2024-03-14 10:04:05.000 -0500", "2024/03/14 15:04:05"),
        *("14/03/2024 15:04:05", "3/14/2024 3:04:05 PM", "14.03.24 16:04:05 CET"),
        *("Thu, 14 Mar 2024 15:04:05 GMT", "Thu Mar 14 15:04:05 UTC 2024"),
        *("March 14th, 2024 at 3:04:05 p.m.", "14-Mar-2024 15:04:05", "14. März 2024 15:04:05"),
    ],
    MIDNIGHT: ["2024-03-14", "14/03/24", "03-14-2024", "20240314", "45365", "3/14/2024 12:00 AM"],
}


@pytest.mark.parametrize(
    ("text", "seconds"), [(text, s) for s, texts in SPELLINGS.items() for text in texts]
)
def test_each_spelling_gives_the_same_moment(read, text, seconds):
    assert read(f"from\tto\tdate\na\tb\t{text}\n").times == [seconds]
    assert read(f'{{"from": "a", "to": "b", "date": "{text}"}}').times == [seconds]


@pytest.mark.parametrize(
    "text", ["31/02/2024", "2024-13-01", "14/03/2024 25:00", "14/03/2024 10:00 IST", "soon", "nan"]
)
def test_an_impossible_or_unclear_time_is_refused(text):
    with pytest.raises(RecordError, match="is not a time"):
        parse_time(text)


def test_small_numbers_are_seconds_unless_the_column_is_a_date(read):
    assert read("from,to,time\na,b,45365\nb,c,20240314\n").times == [45365, 20240314]


def test_a_time_beyond_the_calendar_is_rejected(read):
    result = read("a,b,1,5\na,b,1,1e30\n")
    assert result.rejects == [("line 2", "the time is outside the years 1 to 9999")]
