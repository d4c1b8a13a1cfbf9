"""Pages and commands on a replay whose window has long moved on."""

import csv
from collections import defaultdict
from contextlib import closing, contextmanager

import pytest
from typer.testing import CliRunner

from connectors.errors import InputError
from streamd.cli.main import build_app
from streamd.replay.driver import replay
from streamd.replay.folder import open_archive, open_replay
from streamd.replay.job import ReplayJob, ReplayProgress
from streamd.state.inputs import Inputs
from streamd.web.context import RequestContext
from tests.support.environment import data_file
from tests.support.in_process import START, configured
from tests.web.casework import client_of, read

DAY = 86_400


def replayed(log, out, tags=(), **settings):
    job = ReplayJob([str(log)], out, configured("unused", **settings), tuple(tags))
    replay(job, ReplayProgress())
    return out


@contextmanager
def api_of(out):
    engine, history = open_replay(out)
    with closing(history):
        context = RequestContext.of_replay(engine, history, "log", Inputs(), open_archive(out))
        yield client_of(context)


def command(*arguments):
    """The rows that a command prints, and its notes."""
    result = CliRunner().invoke(build_app(), [*map(str, arguments)], catch_exceptions=False)
    return list(csv.DictReader(result.stdout.splitlines())), result.stderr


@pytest.fixture(scope="module")
def dormant(tmp_path_factory):
    """A theft that rests for 45 days, and of which all is 100 days old at the end."""
    folder = tmp_path_factory.mktemp("dormant")
    rows = [("thief", "mule", 100, 0, "t1"), ("mule", "shop", 100, 45, "t2")]
    rows += [("x", "y", 1, day, f"other{day}") for day in range(5, 150, 10)]
    lines = (f"{a},{b},{n},{START + DAY * day},{id}\n" for a, b, n, day, id in rows)
    (folder / "log.csv").write_text("source,target,weight,time,id\n" + "".join(lines))
    settings = {"watch__addresses": ["thief"], "recompute__periodic": False}
    return replayed(folder / "log.csv", folder / "out", **settings)


def test_no_address_of_a_case_is_a_dead_end_after_a_default_replay(tmp_path):
    log, received = data_file("laundering/HB.csv"), defaultdict(float)
    with log.open() as file:
        rows = {tuple(row.values()): row for row in csv.DictReader(file)}.values()
    for row in rows:
        received[row["To"]] += float(row["Value_in_USD"]) * (row["From"] != row["To"])
    with api_of(replayed(log, tmp_path, recompute__periodic=False)) as api:
        alert = max(read(api, "alerts")["items"], key=lambda it: it["figures"].get("transfers", 0))
        drawn = [it["id"] for it in read(api, "graph", alert=alert["id"])["nodes"]]
        drawn = [it for it in drawn if it.startswith("0x")]
        cash_outs = data_file("laundering/HB.cashouts.txt").read_text().split()
        cash_outs = [it for it in cash_outs if it in received]
        pages = {name: read(api, "nodes", name=name) for name in drawn + cash_outs}
        window = read(api, "status")["analysed"]
    assert sum(page["activity"]["last_time"] < window["since"] for page in pages.values()) > 10
    for name, page in pages.items():
        assert page["activity"]["received"]["amount"] == pytest.approx(received[name])
        assert page["coverage"]["source"] == "archive" and not page["coverage"]["incomplete"]


def test_an_alert_can_be_traced_after_a_hundred_days(dormant):
    with api_of(dormant) as api:
        alert = read(api, "alerts", node="thief")["items"][0]
        trace = read(api, "trace", node=alert["node"])
        assert [(it["node"], it["amount"]) for it in trace["stops"]] == [("shop", 100)]
        assert trace["coverage"]["summary"] == (
            "This covers the archive, from 2023-11-14 22:14:00 UTC to 2024-04-07 22:14:00 UTC."
        )
        assert read(api, "paths", node="thief", to="shop")["amount"] == 100
        assert read(api, "screen", node="shop")["share"] == 1
        assert "shop" in api.get(f"alerts/{alert['id']}/report").text


def test_search_pages_drawings_and_exports_reach_into_the_archive(dormant):
    with api_of(dormant) as api:
        assert [it["node"] for it in read(api, "find", q="sho")["addresses"]] == ["shop"]
        assert [it["node"] for it in read(api, "search", prefix="mu")] == ["mule"]
        assert read(api, "find", q="other15")["transactions"] == ["other15"]
        transaction = read(api, "transactions", id="other15")
        assert (transaction["in_window"], transaction["is_whole"]) == (False, True)
        export = read(api, "export", node="mule")
        assert [it["id"] for it in export["transfers"]] == ["t1", "t2"]
        assert "covers the archive" in export["totals"]["remarks"][0]
        drawing = read(api, "graph", node="shop", expand="mule")
        assert {it["id"] for it in drawing["nodes"]} == {"thief", "mule", "shop"}
        answer = api.get("trace", params={"node": "nobody"})
        assert answer.json() == {"detail": '"nobody" has no transfer in the archive.'}


def test_commands_reach_into_a_replays_archive(dormant):
    for flags in (["--in-time"], []):
        rows, notes = command("trace", dormant, "--from", "thief", *flags)
        assert rows[0]["node"] == "shop" and "This covers the archive, from 2023-11-14" in notes
    rows, _ = command("trace", dormant, "--from", "thief", "--to", "shop")
    assert [it["id"] for it in rows] == ["t1", "t2"]
    rows, _ = command("edges", dormant, "--until", "2023-11-15")
    assert [(it["source"], it["target"]) for it in rows] == [("thief", "mule")]


def test_a_missing_file_is_named_where_an_address_is_not_found(tmp_path, dormant):
    with api_of(dormant) as api:
        assert read(api, "paths", node="thief", to="y")["summary"].startswith("No:")
    path = dormant / "state/archive/transfers/00000000.parquet"
    path.rename(tmp_path / "away")
    try:
        with api_of(dormant) as api:
            detail = api.get("trace", params={"node": "shop"}).json()["detail"]
        with pytest.raises(InputError) as refusal:
            command("trace", dormant, "--from", "mule", "--in-time")
    finally:
        (tmp_path / "away").rename(path)
    for text in (detail, str(refusal.value)):
        assert "incomplete: the archive's file transfers/00000000.parquet is missing" in text


def test_centrality_and_clusters_say_that_they_cover_the_window(tmp_path):
    out = replayed(data_file("laundering/XScam.csv"), tmp_path)
    with api_of(out) as api:
        ranking, clusters = read(api, "centrality"), read(api, "clusters")
    coverage = ranking["coverage"]
    assert coverage == clusters["coverage"] and coverage["source"] == "window"
    assert coverage["until"] - coverage["since"] == 30 * DAY
    rows, notes = command("centrality", out)
    assert len(rows) == ranking["total"] and coverage["summary"] in notes
