"""Behind a window of one day, answers are those of a window of all time."""

import math
import random
from contextlib import closing
from functools import partial

import pytest

from connectors.events import EventBatch
from connectors.tags import Tag
from streamd.archive.excerpt import Bounds
from streamd.archive.past import COMMAND, Past
from streamd.engine import Engine
from streamd.graph.spam import ForgeryJudge
from streamd.graph.transactions import transaction_named
from streamd.graph.wallets import wallet_of
from streamd.tracing.follow import follow_money
from streamd.web.activity import activity_of
from streamd.web.labels import labeller
from tests.support.archives import archiving, forking_chain, graph_of, save, shrink
from tests.support.chains import described
from tests.support.environment import data_file
from tests.support.in_process import START, configured, open_daemon
from tests.support.inputs import read_paths

DAY = 86_400.0
PIECEMEAL = COMMAND._replace(whole_rows=0)
RONIN, MAINNET = "thefts/ronin.csv.gz", "bitcoin/esplora/mainnet_8131.jsonl.gz"
WANNACRY = "bitcoin/blockchain_info/wannacry_rawaddr_1.json"


def payments(*rows):
    """Each is a payer, a payee, an amount, a day, and perhaps an id."""
    columns = zip(
        *((*row[:3], START + DAY * row[3], (*row[4:], "")[0]) for row in rows), strict=True
    )
    return EventBatch.of_edges(*columns)


def chain_of(hops):
    return payments(*((f"a{it}", f"a{it + 1}", 10.0, it) for it in range(hops)))


def ask(past, name, question, bounds=PIECEMEAL, **options):
    return past.answer([name], partial(question, name=name, **options), bounds=bounds)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("file", "count"),
    [(WANNACRY, 8), (MAINNET, 8), slow(RONIN, 200), slow(WANNACRY, 200), slow(MAINNET, 200)],
)
def test_traces_and_totals_equal_those_with_a_window_of_all_time(tmp_path, file, count):
    batch = read_paths(data_file(file)).batch
    everything = Engine(configured(tmp_path, window="all"), analysis=False)
    everything.graph.apply(batch)
    whole, label = everything.graph, labeller(everything.monitor)
    ForgeryJudge(whole).judge(0)
    rows, draw = whole.all_transfers(), random.Random(1)
    passing = sorted({*whole.names(rows.source)} & {*whole.names(rows.target)})
    passing = [it for it in passing if not it.startswith("tx:")]
    totals = partial(activity_of, label=label, counterparties=5, latest=5)
    with archiving(tmp_path, window="1d") as (engine, writer):
        engine.graph.apply(batch)
        engine.graph.apply(EventBatch.of_edges("x", "y", 1.0, whole.clock + 2 * DAY))
        save(engine, writer)
        past = Past.of(engine, writer)
        for backwards, ends in ((False, rows.source), (True, rows.target)):
            names = sorted(it for it in set(whole.names(ends)) if not it.startswith("tx:"))
            # Most addresses are ends of trails, so those that pass money on get half the turns.
            chosen = draw.sample(passing, min(count // 2, len(passing)))
            names = sorted({*names} - {*chosen})
            for name in chosen + draw.sample(names, min(count - len(chosen), len(names))):
                trace, coverage = ask(past, name, follow_money, backwards=backwards)
                assert trace == follow_money(whole, name, backwards=backwards)
                assert (coverage.source, coverage.incomplete) == ("archive", ())
                assert ask(past, name, totals).value == totals(whole, name)


@pytest.fixture
def small_parts(monkeypatch):
    shrink(monkeypatch)


@pytest.mark.usefixtures("small_parts")
class TestInSmallParts:
    def test_wallets_and_transactions_are_whole_also_before_a_checkpoint(self, tmp_path):
        def wallet(graph, name):
            return sorted(graph.names(wallet_of(graph, graph.find(name)).nodes))

        batches = forking_chain(0)
        whole = graph_of(batches)
        with archiving(tmp_path, window="100m") as (engine, writer):
            for batch in batches:
                engine.graph.apply(batch)
            past = Past.of(engine, writer)
            for id, expected in list(described(whole).items())[::5]:
                find = partial(transaction_named, id=id)
                found = past.answer([], find, transactions=[id], bounds=PIECEMEAL).value
                assert (found.inputs, found.outputs) == (expected.inputs, expected.outputs)
            for name in ("a1", "a2"):
                assert ask(past, name, wallet).value == wallet(whole, name)

    def test_a_swap_is_followed_though_its_legs_lie_in_different_groups(self, tmp_path):
        swap, token = "ab" * 32, "@0x" + "c" * 40
        others = [(f"x{it}", f"y{it}", 1.0, 5) for it in range(40)]
        log = payments(
            ("thief", "ann", 100.0, 0),
            ("ann", "pool", 100.0, 5, f"{swap}:0"),
            *others,
            (f"pool{token}", f"bob{token}", 4.0, 5, f"{swap}:1"),
            (f"bob{token}", f"cy{token}", 4.0, 9),
            ("x", "y", 1.0, 50),
        )
        with archiving(tmp_path, tags=[Tag("pool", category="defi_dex")], window="1d") as both:
            both[0].graph.apply(log)
            trace = ask(Past.of(*both), "thief", follow_money).value
        assert [(it.node, it.amount) for it in trace.holdings if it.share] == [(f"cy{token}", 4.0)]

    def test_a_token_is_forged_only_if_its_payer_never_held_it(self, tmp_path):
        ann, bob, cy, dan = (f"{it}@0x{'c' * 40}" for it in ("ann", "bob", "cy", "dan"))
        log = payments(
            (ann, bob, 5.0, 0), (bob, dan, 3.0, 9), (cy, dan, 70.0, 10), ("x", "y", 1.0, 50)
        )
        with archiving(tmp_path, window="1d") as (engine, writer):
            engine.graph.apply(log)
            page = partial(activity_of, label=labeller(engine.monitor), counterparties=5, latest=5)
            assert ask(Past.of(engine, writer), dan, page).value.received.amount == 3

    def test_a_hub_is_recognised_from_a_sample_of_its_history(self, tmp_path):
        crowd = [(f"user{it}", "hub", 10.0, it / 10) for it in range(3000)]
        log = payments(("thief", "hub", 10.0, 0), *crowd, ("hub", "stranger", 500.0, 400))
        with archiving(tmp_path, window="1d") as (engine, writer):
            engine.graph.apply(log)
            bounds = Bounds(groups=50, rows=500, rounds=9, whole_rows=0)
            trace, coverage = ask(Past.of(engine, writer), "thief", follow_money, bounds)
            _, of_hub = ask(Past.of(engine, writer), "hub", follow_money, bounds)
        assert [(it.node, it.end) for it in trace.holdings] == [("hub", "hub")]
        assert not coverage.incomplete
        assert "only the latest part of the history of hub" in of_hub.summary

    def test_a_busy_go_between_is_told_from_a_service(self, tmp_path):
        mules = [f"mule{it}" for it in range(110)]
        rows = [("thief", it, 10.0, at / 20) for at, it in enumerate(mules)]
        rows += [(it, "collector", 10.0, 6 + at / 20) for at, it in enumerate(mules)]
        log = payments(*rows, ("collector", "shop", 1100.0, 20), ("x", "y", 1.0, 50))
        with archiving(tmp_path, window="1d") as (engine, writer):
            engine.graph.apply(log)
            trace = ask(Past.of(engine, writer), "thief", follow_money).value
        assert [(it.node, it.share) for it in trace.holdings if it.share] == [
            ("shop", pytest.approx(1))
        ]

    def test_an_answer_that_meets_a_bound_says_so(self, tmp_path):
        with archiving(tmp_path, window="1d") as (engine, writer):
            engine.graph.apply(chain_of(20))
            past = Past.of(engine, writer)
            trace, coverage = ask(past, "a0", follow_money, PIECEMEAL._replace(rounds=5))
            assert trace.holdings[0].node == "a5"
            assert coverage.incomplete == (
                "the search reached its limit, with 1 address not read in full",
            )
            trace, coverage = ask(past, "a0", follow_money)
        assert (trace.holdings[0].node, coverage.incomplete) == ("a20", ())
        assert (coverage.since, coverage.until) == (START, START + 19 * DAY)

    @pytest.mark.parametrize("file", ["transfers/00000001.parquet", "index/shelf-00000000.index"])
    def test_a_damaged_file_makes_an_answer_incomplete(self, tmp_path, file):
        notes = []
        with archiving(tmp_path, notes, window="1d") as (engine, writer):
            engine.graph.apply(chain_of(100))
            save(engine, writer)
            data = bytearray((path := tmp_path / "archive" / file).read_bytes())
            data[40:200] = bytes(160)
            path.write_bytes(data)
            past = Past.of(engine, writer)
            ends = partial(follow_money, name="a99", backwards=True)
            trace, coverage = past.answer(["a99"], ends, bounds=PIECEMEAL)
            writer.view()
        assert trace.holdings[0].node != "a0"
        assert coverage.incomplete == (f"the archive's file {file} is damaged",)
        assert writer.damage == [*coverage.incomplete] and file in notes[0]

    def test_a_missing_index_is_made_again_at_a_start(self, tmp_path):
        with archiving(tmp_path, window="1d") as (engine, writer):
            engine.graph.apply(chain_of(110))
            save(engine, writer)
        files = {path: path.read_bytes() for path in (tmp_path / "archive/index").iterdir()}
        for path in files:
            path.unlink()
        with archiving(tmp_path):
            assert {path: path.read_bytes() for path in files} == files


def test_an_answer_says_what_the_limits_have_dropped(tmp_path):
    with archiving(tmp_path, window="1d", archive__max_age="10d") as (engine, writer):
        engine.graph.apply(chain_of(20))
        save(engine, writer)
        trace, coverage = ask(Past.of(engine, writer), "a20", follow_money, backwards=True)
    assert trace.holdings[0].node == "a9"
    assert "9 transfers from 2023-11-23" in coverage.summary and "max_age" in coverage.summary


def test_an_archive_that_began_late_says_so(tmp_path):
    settings = {"window": "3d", "recompute__periodic": False}
    hours = EventBatch.of_edges("a" * 200, "b" * 200, 1.0, [START + 3600 * it for it in range(200)])
    config = configured(tmp_path, archive__enabled=False, **settings)
    with closing(open_daemon(config, [hours.slice(0, 100)])) as daemon:
        daemon.loop.step()
        daemon.save()
        trace, coverage = ask(Past.of(daemon.engine), "a", follow_money)
    assert (trace.total, coverage.incomplete) == (72, ("no archive holds what is older",))
    batches = [hours.slice(0, 100), hours.slice(100, 200)]
    with closing(open_daemon(configured(tmp_path, **settings), batches)) as daemon:
        daemon.loop.step()
        trace, coverage = ask(Past.of(daemon.engine, daemon.archive), "a", follow_money)
    assert trace.total == 172
    assert coverage.incomplete == ("no archive was kept before 2023-11-16 01:14:00 UTC",)


def test_a_question_of_the_archive_holds_up_no_ingestion(tmp_path):
    def slow_question(graph):
        assert not engine.graph.lock._is_owned()
        engine.graph.apply(payments(("late", "comer", 1.0, 30)))
        save(engine, writer)
        return graph.transfers

    with archiving(tmp_path, window="1d") as (engine, writer):
        engine.graph.apply(chain_of(20))
        found, coverage = Past.of(engine, writer).answer(["a0"], slow_question)
    assert found == 20 and math.isclose(coverage.until, START + 19 * DAY)
