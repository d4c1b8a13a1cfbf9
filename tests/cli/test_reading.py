"""What the commands read: a span of time, or a replay's folder."""

import shutil

import pytest
from typer.testing import CliRunner

from connectors.errors import InputError
from streamd.cli.main import build_app
from tests.support.environment import run_streamd

LOG = """source,target,amount,time
a,b,8,2024-02-29T23:59:59Z
b,c,4,2024-03-01T00:00:00Z
c,d,2,2024-03-01T23:59:59.5Z
d,e,1,2024-03-02T00:00:00Z
"""


def run(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


def payers(*arguments):
    return "".join(line[0] for line in run("edges", *arguments).stdout.splitlines()[1:])


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    path = tmp_path_factory.mktemp("reading") / "log.csv"
    path.write_text(LOG)
    return path


def replayed(log, name, *options):
    run_streamd("replay", log, "--out", log.parent / name, *options)
    return log.parent / name


@pytest.fixture(scope="module")
def folder(log):
    return replayed(log, "out", "--window", "all", "--set", "watch.services=c")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--since 2024-03-01", "bcd"),
        ("--until 2024-03-01", "abc"),
        ("--since 2024-03-01 --until 2024-03-01", "bc"),
        ("--until 2024-03-01T01:00:00+01:00", "ab"),
        ("--since 1709337600", "d"),
        ("--since 2030-01-01", ""),
    ],
)
def test_a_span_includes_both_ends_and_a_date_is_the_whole_day(log, folder, options, expected):
    assert payers(log, *options.split()) == payers(folder, *options.split()) == expected


@pytest.mark.parametrize(
    ("options", "reason"),
    [("--since 03/04/2024", "is not a time"), ("--since 20 --until 10", "later than until")],
)
def test_a_span_that_is_none_is_refused(log, options, reason):
    with pytest.raises(InputError, match=reason):
        payers(log, *options.split())


def test_what_a_span_leaves_out_or_cannot_judge_is_said(log, tmp_path):
    assert "left out 3 records" in run("edges", log, "--since", "2024-03-02").stderr
    (tmp_path / "plain.csv").write_text("source,target\na,b\n")
    assert "kept 1 record without" in run("edges", tmp_path / "plain.csv", "--until", "5").stderr


@pytest.mark.parametrize("command", ["edges", "centrality", "clusters", "trace --from a --in-time"])
def test_a_replay_gives_what_its_log_gives_with_its_tags(log, folder, command):
    expected = run(*command.split(), log, "--set", "watch.services=c").stdout
    assert run(*command.split(), folder).stdout == expected
    assert len(expected.splitlines()) > 2


def test_a_replay_without_an_archive_says_that_it_holds_only_its_last_window(log):
    flags = "--window", "1h", "--until", "2024-03-01", "--set", "archive.enabled=false"
    result = run("edges", replayed(log, "short", *flags))
    assert result.stdout.splitlines()[1:] == ["c,d,2.0,1"]
    assert "its last window (1h), up to 2024-03-01 23:59:59 UTC" in result.stderr
    assert "incomplete: no archive holds what is older" in result.stderr


def test_a_replay_is_refused_where_it_cannot_stand_for_its_log(log, folder, tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    bare = shutil.copytree(folder, log.parent / "bare", ignore=shutil.ignore_patterns("archive"))
    for arguments, reason in (
        (("edges", folder, log), "read alone"),
        (("replay", bare, "--out", tmp_path / "again"), "name the log"),
        (("edges", tmp_path), "without --no-analysis"),
    ):
        with pytest.raises(InputError, match=reason):
            run(*arguments)


def test_an_address_given_for_a_watchlist_is_told_how_to_watch_it(log):
    with pytest.raises(InputError, match=r"--watch takes a file.* --set watch\.addresses=ADDRESS"):
        run("replay", log, "--out", log.parent / "never", "--watch", "ann")
    assert not (log.parent / "never").exists()
