"""`centrality`, `clusters` and `trace`, in this process but for the exit status."""

import csv
import io
import math
from collections import Counter

import pytest
from typer.testing import CliRunner

from connectors.errors import InputError
from streamd.cli.main import build_app
from streamd.recompute.methods import CENTRALITIES, CLUSTERINGS
from tests.support.environment import data_file, run_streamd

APP = build_app(("centrality", "clusters", "trace"))
# b paid "early" before a's money arrived.
LOG = "source,target,weight,time,id\nb,early,2,1,t1\na,b,8,2,t2\nb,late,2,3,t3\nlate,=1+1,2,4,t4\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text(LOG)
    (tmp_path / "risk.csv").write_text("node,risk\nb,1\nlate,1\nelsewhere,1\n")
    (tmp_path / "tags.csv").write_text("address,abuse\na,ransomware\nb,ransomware\n")
    (tmp_path / "distrust.csv").write_text("source,target,weight,time\nearly,a,-1,5\n")


def run(command, *files):
    result = CliRunner().invoke(APP, [*command.split(), *map(str, files)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return list(csv.DictReader(io.StringIO(result.stdout))), result.stderr


def values(command, *files):
    return {node: float(value) for node, value in (row.values() for row in run(command, *files)[0])}


@pytest.mark.parametrize("method", CENTRALITIES)
def test_every_centrality_lists_each_node_highest_first(method):
    rows, _ = run(f"centrality log.csv distrust.csv --attributes risk.csv --method {method}")
    assert list(rows[0]) == ["node", "score"]
    assert sorted(row["node"] for row in rows) == ["'=1+1", "a", "b", "early", "late"]
    scores = [float(row["score"]) for row in rows]
    assert scores == sorted(scores, reverse=True)


@pytest.mark.parametrize(
    "command",
    [f"clusters --method {method}" for method in CLUSTERINGS]
    + [f"centrality --method {method}" for method in ("markov", "flow", "density", "tour")],
)
def test_the_relay_of_a_coinjoin_is_never_listed(command):
    rows, _ = run(command, data_file("bitcoin/esplora/whirlpool-coinjoin.json"))
    assert len(rows) == 10
    assert not any(row["node"].startswith("tx:") for row in rows)


def test_the_default_is_markov_with_its_diagnostics_beside_the_result():
    rows, notes = run(
        "centrality --undirected --exact --details", data_file("benchmarks/karate.edges.csv")
    )
    scores = {row["node"]: float(row["score"]) for row in rows}
    assert scores["34"] == pytest.approx(4.82504, abs=1e-5)
    assert list(scores.values()) == sorted(scores.values(), reverse=True)
    assert "largest" in rows[0]
    assert "centralization" in notes


def test_views_and_weighting_reach_the_method():
    assert values("centrality log.csv --method flow")["a"] == 1.5  # halves, quarters
    assert values("centrality log.csv --method flow --reversed")["a"] == 0
    even = values("centrality log.csv --method path")
    assert values("centrality log.csv --method flow --weighting none") == even
    assert even["b"] == pytest.approx(math.log2(3) + 1 / 3)


def test_ties_are_listed_by_name():
    assert list(values("centrality log.csv --method clique")) == [
        "b",
        "late",
        "'=1+1",
        "a",
        "early",
    ]


def test_topics_come_from_a_file_or_from_tags():
    topic = "centrality log.csv --method topic --set twisted.theta=50 --set twisted.sampler=edge"
    assert values(f"{topic} --attributes risk.csv")["b"] == 1
    assert values(f"{topic} --attributes risk.csv --watch tags.csv --topic ransomware")["a"] == 1


def test_clusters_are_numbered_by_size_and_keep_their_hierarchy():
    karate = data_file("benchmarks/karate.edges.csv")
    before = values("clusters --undirected --top 0.3 --rounds 0", karate)
    rows, _ = run("clusters --undirected --top 0.3 --rounds 1 --details", karate)
    assert {row["node"]: float(row["level_1"]) for row in rows} == before
    sizes = Counter(int(row["cluster"]) for row in rows)
    assert list(sizes) == list(range(1, len(sizes) + 1))
    assert list(sizes.values()) == sorted(sizes.values(), reverse=True)
    assert len(sizes) < len(set(before.values()))


def test_a_trace_goes_forwards_backwards_and_up_to_a_service():
    assert values("trace log.csv --from a") == {"b": 0.5, "'=1+1": 0.25, "early": 0.25}
    assert values("trace log.csv --from late --backwards") == {"a": 1}
    assert values("trace log.csv --from a --set watch.services=b") == {"b": 1}
    assert "add --backwards" in run("trace log.csv --from early")[1]


def test_a_trace_in_time_skips_what_was_paid_before_the_money_came():
    rows, _ = run("trace log.csv --from a --in-time --details")
    assert {row["node"]: float(row["share"]) for row in rows} == {"b": 0.75, "'=1+1": 0.25}
    assert (rows[1]["path"], rows[1]["ids"]) == ("a > b > late > =1+1", "t2 t3 t4")


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("centrality log.csv --undirected --reversed", "not both"),
        ("centrality log.csv --method path --weighting amount", "use --method flow"),
        ("centrality log.csv --method topic", "needs node attributes"),
        ("centrality distrust.csv --attributes risk.csv", "no node of risk.csv"),
        ("clusters log.csv --method cdce --rounds 2", "belong to absorption"),
        ("clusters log.csv --top 30", "absorption.top"),
        ("trace log.csv --from ear", "did you mean 'early'"),
        ("trace log.csv --from a --in-time --exact", "leave out"),
    ],
)
def test_bad_usage_is_named(command, complaint):
    with pytest.raises(InputError, match=complaint):
        run(command)


def test_an_impossible_request_exits_2_and_prints_no_rows():
    result = run_streamd("centrality", "-", "--method", "trust", input=LOG, status=2)
    assert "no negative one" in result.stderr
    assert result.stdout == ""
