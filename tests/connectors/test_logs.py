import json
import logging
import os
import re
import subprocess
import sys

import pytest

from connectors.logs import Formatter
from tests.support.environment import ROOT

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


@pytest.mark.parametrize("is_journal", [True, False])
def test_the_journal_gets_a_priority_on_every_line(tmp_path, is_journal):
    code = (
        "from connectors import logs; logs.set_up('text'); logs.info('a'); logs.warning('b');"
        "logs.error('c', ValueError('d'))"
    )
    with (tmp_path / "log").open("w") as log:
        status = os.fstat(log.fileno())
        stream = {"JOURNAL_STREAM": f"{status.st_dev}:{status.st_ino + (not is_journal)}"}
        subprocess.run([sys.executable, "-c", code], stderr=log, env=os.environ | stream, cwd=ROOT)
    priorities = re.findall(r"(?m)^<(\d)>", (tmp_path / "log").read_text())
    assert priorities == (["6", "4", "3", "3"] if is_journal else [])
