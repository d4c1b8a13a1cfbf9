"""`streamd trace` by coins, from a file and through Kafka, and between two addresses."""

import csv

import pytest
from pytest import approx
from typer.testing import CliRunner

from connectors.errors import InputError
from streamd.cli.main import build_app
from tests.support.broker import any_broker, new_topic
from tests.support.daemon import Daemon
from tests.support.environment import run_streamd
from tests.tracing.ledgers import FEES, Ledger, write_log

EXPECTED = {
    "thief": {"exchange": 0.9, FEES: 0.1},  # its coin lies beside a larger one
    "robber": {"market": 0.98, "shop1": 0.01, "shop2": 0.01},  # change, three times in a block
    "A": {"A": 1},  # round a ring, on stamps that run backwards
}


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    ledger = Ledger()
    ledger.pay([ledger.coin("saver", 9)], ("hop", 9))
    ledger.pay(ledger.pay([ledger.coin("thief", 1)], ("hop", 1)), ("exchange", 0.9))
    coins = ledger.pay([ledger.coin("robber", 1)], ("till", 1), height=104)
    coins = ledger.pay(coins, ("till", 0.99), ("shop1", 0.01), height=104)
    coins = ledger.pay(coins[:1], ("till", 0.98), ("shop2", 0.01), height=104)
    ledger.pay(coins[:1], ("market", 0.98), height=104)
    coins = ledger.pay([ledger.coin("A", 1)], ("B", 1), time=1_700_070_000)
    ledger.pay(ledger.pay(coins, ("C", 1), time=1_700_069_000), ("A", 1), time=1_700_071_000)
    return write_log(tmp_path_factory.mktemp("trace") / "log.jsonl", ledger.transactions[::-1])


def trace(*arguments):
    given = ["trace", *map(str, arguments)]
    result = CliRunner().invoke(build_app(), given, catch_exceptions=False)
    return list(csv.DictReader(result.stdout.splitlines())), result.stderr


@pytest.mark.parametrize("origin", EXPECTED)
def test_a_trace_in_time_follows_coins_and_says_so(log, origin):
    rows, notes = trace(log, "--from", origin, "--in-time", "--details")
    assert {row["node"]: float(row["share"]) for row in rows} == approx(EXPECTED[origin])
    assert {row["rule"] for row in rows} == {"coins"} and "followed coin by coin" in notes


def test_the_daemon_gives_the_same_traces_and_exposure_from_three_partitions(log, tmp_path):
    with any_broker(tmp_path / "broker") as cluster:
        kafka = "--brokers", cluster.address, "--topic", new_topic()
        run_streamd("produce", log, *kafka, "--partitions", 3)
        with Daemon(tmp_path, "run", *kafka, settings={"watch.addresses": "thief"}) as daemon:
            daemon.wait_for_metric("streamd_events_total", 10)
            for origin, expected in EXPECTED.items():
                answer = daemon.wait_for(
                    lambda node=origin: (
                        daemon.get("/api/v1/trace", params={"node": node}).json().get("stops")
                    ),
                    "a trace",
                )
                assert {stop["node"]: stop["share"] for stop in answer} == approx(expected)
            (exposure,) = daemon.wait_for(
                lambda: daemon.json("/api/v1/nodes/exchange")["exposures"], "exposure"
            )
    assert (exposure["origin"], exposure["held"]) == ("thief", approx(0.9))


def test_accounts_are_pooled_and_the_output_says_so(tmp_path):
    (tmp_path / "log.csv").write_text("source,target,amount,time\nx,a,3,1\nw,a,1,2\na,b,2,3\n")
    rows, notes = trace(tmp_path / "log.csv", "--from", "w", "--in-time")
    assert [tuple(row.values()) for row in rows] == [("a", "0.5"), ("b", "0.5")]
    assert "followed by pooling" in notes


def test_the_paths_to_an_address_have_amounts_times_and_ids(log):
    rows, notes = trace(log, "--from", "thief", "--to", "exchange")
    assert [",".join(row.values()) for row in rows] == [
        "1,0.9,thief,hop,1.0,BTC,2023-11-15T15:13:20Z,t2",
        "1,0.9,hop,exchange,0.9,BTC,2023-11-15T15:23:20Z,t3",
    ]
    assert "Yes: 0.9 BTC, 90% of the 1 BTC that thief paid, reached exchange." in notes


def test_another_coin_at_the_same_address_is_a_plain_no(log):
    rows, notes = trace(log, "--from", "saver", "--to", "exchange")
    assert rows == []
    assert "No: none of the 9 BTC that saver paid reached exchange." in notes


def test_paths_that_are_not_listed_are_accounted_for(tmp_path):
    (tmp_path / "log.csv").write_text("source,target,amount,time\na,b,3,1\na,b,1,2\n")
    rows, notes = trace(tmp_path / "log.csv", "--from", "a", "--to", "b", "--paths", 1)
    assert [row["amount"] for row in rows] == ["3.0"] and "1 of it came by further paths" in notes


@pytest.mark.parametrize(
    ("options", "reason"),
    [("--to exchang", "did you mean 'exchange'"), ("--to hop --backwards", "swap --from")],
)
def test_a_question_that_has_no_answer_is_refused(log, options, reason):
    with pytest.raises(InputError, match=reason):
        trace(log, "--from", "thief", *options.split())
