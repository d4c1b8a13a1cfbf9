import json
import logging

from connectors.logs import Formatter

FIELDS = {"node": 'a\n\x1b[2J"b', "count": 3}
RECORD = logging.makeLogRecord({"msg": "x", "levelname": "WARNING", "created": 0, "fields": FIELDS})


def test_a_name_cannot_forge_a_line_or_command_the_terminal():
    line = Formatter(as_json=False).format(RECORD)
    assert line == r'1970-01-01T00:00:00.000Z warning x node="a\n\u001b[2J\"b" count=3'


def test_json_keeps_each_field_as_it_is():
    entry = json.loads(Formatter(as_json=True).format(RECORD))
    assert entry == {
        "time": "1970-01-01T00:00:00.000Z",
        "level": "warning",
        "message": "x",
        **FIELDS,
    }
