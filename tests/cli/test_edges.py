import gzip
import os
import subprocess

from tests.support.environment import STREAMD, run_streamd


def test_edges_are_summed_sorted_and_safe_and_notes_go_to_standard_error():
    log = (
        "from,to,amount,time,id,op\nb,=1+1,0.1,5,,\nb,a,-2,1,x,\nb,a,-2,1,x,\nb,=1+1,0.2,4,,\n"
        "a,a,9,2,,\nc,a,,7,,delete\nc,a,1,6,,\na,b,\x1b[2J,3,,\n"
    )
    result = subprocess.run(
        [*STREAMD, "edges", "-"], input=gzip.compress(log.encode()), capture_output=True, check=True
    )
    assert result.stdout.decode().splitlines() == [
        "source,target,weight,count",
        f"b,'=1+1,{0.1 + 0.2!r},2",
        "b,a,-2.0,1",
    ]
    notes = result.stderr.decode()
    assert "source=from, target=to" in notes and "standard input line 9" in notes
    assert "6 records read, 1 rejected, 1 duplicate" in notes and "\x1b" not in notes


def test_a_file_with_nothing_readable_exits_2_and_says_why(tmp_path):
    (tmp_path / "log.csv").write_text("from,to,amount\na,b,\x1b[2J\n")
    result = run_streamd("edges", tmp_path / "log.csv", status=2)
    assert result.stdout == "" and "line 2: the weight" in result.stderr
    assert "\x1b" not in result.stderr


def test_output_is_utf8_in_any_locale(tmp_path):
    (tmp_path / "log.csv").write_text("source,target\nJosé,b\n", encoding="utf-8")
    plain = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    result = run_streamd("edges", tmp_path / "log.csv", env=plain, encoding="utf-8")
    assert result.stdout.splitlines()[1] == "José,b,1.0,1"
