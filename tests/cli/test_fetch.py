"""`streamd fetch` against a loopback server that pages, throttles and drops connections."""

import json
import time
from contextlib import closing
from email.utils import formatdate
from threading import Event

import pytest
from typer.testing import CliRunner

from connectors.errors import InputError
from connectors.sources.chain import explorer
from connectors.sources.chain.download import Download
from connectors.sources.chain.settings import EsploraSettings
from streamd.cli.main import build_app
from tests.support.chain_servers import (
    Chain,
    EsploraServer,
    MempoolServer,
    addresses_of,
    unreliable,
)
from tests.support.environment import free_port, run_streamd


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(explorer, "_FIRST_WAIT_SECONDS", 1e-5)


def fetch(server, *arguments):
    url = getattr(server, "url", server)
    return CliRunner().invoke(build_app(("fetch", "run")), ["fetch", "--esplora", url, *arguments])


def ids_in(text):
    return sorted(json.loads(line)["txid"] for line in text.splitlines())


def history(chain, *addresses):
    return sorted(it["txid"] for it in chain.confirmed() if addresses_of(it) & set(addresses))


@pytest.fixture
def chain():
    """60 victims pay the thief, who sends it on: to `a` and `b`, from `a` to `c`, then `d`, `e`."""
    chain, coins = Chain(), []
    for number in range(60):
        coins.append((chain.pay([chain.mine(f"victim{number}")], ("thief", 1000)), 0))
    split = chain.pay(coins, ("a", 40_000), ("b", 19_000))
    coin = chain.pay([(split, 0)], ("c", 39_000)), 0
    for address in "de":
        coin = chain.pay([coin], (address, 38_000)), 0
    chain.pay([chain.mine("a")], ("grocer", 7))  # not the thief's money
    chain.pay([chain.mine("stranger")], ("grocer", 8))
    chain.mine()
    return chain


@pytest.mark.parametrize("page", [7, 25, 50])
@pytest.mark.parametrize(
    ("hops", "reached"), [("0", ""), ("1", "ab"), ("2", "abc"), ("9", "abcde")]
)
def test_every_transaction_comes_exactly_once(chain, page, hops, reached):
    with EsploraServer(chain, page) as server:
        server.trouble = unreliable
        result = fetch(server, "thief", "--hops", hops)
    assert result.exit_code == 0, result.exception
    assert ids_in(result.stdout) == history(chain, "thief", *reached)


def test_what_it_writes_is_ready_for_replay(chain, tmp_path):
    out = tmp_path / "case.jsonl"
    with EsploraServer(chain) as server:
        result = run_streamd("fetch", "thief", "--esplora", server.url, "--hops", 1, "-o", out)
    assert "fetched 64 transactions, 3 whole histories" in result.stderr
    run_streamd("replay", out, "--no-analysis", "--out", tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["events"], summary["rejected"], summary["unresolved_inputs"]) == (64, 0, 0)


def test_an_output_without_an_address_is_followed_too():
    chain = Chain()
    first = chain.pay([chain.mine("thief")], (None, 900))
    second = chain.pay([(first, 0)], ("a", 800))
    chain.pay([(second, 0)], ("b", 700))
    chain.mine()
    with EsploraServer(chain) as server:
        assert ids_in(fetch(server, "thief", "--hops", "2").stdout) == history(chain, "thief", "a")


def test_a_busy_address_is_left_and_named_unless_it_was_asked_for(chain):
    with EsploraServer(chain) as server:
        result = fetch(server, "thief", "--hops", "5", "--busy", "3")
    assert ids_in(result.stdout) == history(chain, "thief", "b")
    assert "left out a: its 4 transactions are more than --busy 3" in result.stderr


def test_it_stops_at_the_budget_and_goes_on_with_a_larger_one(chain, tmp_path):
    out = tmp_path / "case.jsonl"
    with EsploraServer(chain) as server:
        result = fetch(server, "thief", "c", "-o", str(out), "--max-transactions", "30")
        assert len(ids_in(out.read_text())) == 30
        assert "left thief unfinished\nleft c unfinished\n" in result.stderr
        assert "at the budget of 30 transactions" in result.stderr
        fetch(server, "thief", "c", "-o", str(out))
    assert ids_in(out.read_text()) == history(chain, "thief", "c")
    assert [path.name for path in tmp_path.iterdir()] == ["case.jsonl"]


@pytest.mark.parametrize("last_request", range(4, 22, 3))
def test_it_resumes_wherever_it_broke_off_without_paging_again(chain, tmp_path, last_request):
    out, pages = tmp_path / "case.jsonl", []
    with EsploraServer(chain, page=5) as server:
        server.trouble = lambda n, path: 503 if n > last_request else pages.append(path)
        result = fetch(server, "thief", "--hops", "2", "-o", str(out))
        assert "HTTP status 503" in str(result.exception)
        assert "run the same command to go on" in str(result.exception)
        with out.open("a") as file:
            file.write('{"txid":"half a li')
        server.trouble = lambda _, path: pages.append(path)
        assert fetch(server, "thief", "--hops", "2", "-o", str(out)).exit_code == 0
    assert ids_in(out.read_text()) == history(chain, "thief", *"abc")
    pages = [path for path in pages if "/txs/" in path]
    assert len(pages) == len(set(pages))


def test_a_second_fetch_adds_what_is_new_and_confirms_what_was_waiting(chain, tmp_path):
    out = tmp_path / "case.jsonl"
    waiting = chain.pay([chain.mine()], ("thief", 5))
    with EsploraServer(chain) as server:
        fetch(server, "thief", "-o", str(out))
        assert ids_in(out.read_text()) == sorted([*history(chain, "thief"), waiting])
        chain.mine("thief")
        out.write_text(out.read_text().replace("\n", "\r\n").rstrip())  # as an editor may save it
        fetch(server, "thief", "-o", str(out))
    assert ids_in(out.read_text()) == history(chain, "thief")
    assert '"confirmed":false' not in out.read_text()


def test_a_payment_that_arrives_meanwhile_does_not_cut_the_history_short(chain):
    with EsploraServer(chain, page=5) as server:
        server.trouble = lambda number, _: chain.mine("thief") if number == 3 else None
        assert ids_in(fetch(server, "thief").stdout) == history(chain, "thief")


def test_a_history_shorter_than_the_servers_count_is_an_error(chain):
    with EsploraServer(chain) as server:
        server.withheld = set(history(chain, "thief")[:2])
        result = fetch(server, "thief")
    expected = "thief is incomplete: the server counts 61 transactions, and gave 59"
    assert str(result.exception) == expected
    assert len(ids_in(result.stdout)) == 59


def test_what_is_wrong_is_named_and_no_file_is_harmed(chain, tmp_path):
    notes = tmp_path / "notes.json"
    notes.write_text('{"mine": 1}')
    with EsploraServer(chain) as server:
        for url, arguments, cause in (
            ("", ["thief"], "there is no default"),
            (f"http://{server.address}", ["thief"], "ends in /api"),
            (server.url, ["0xabc"], "0xabc is no address of this chain.*Invalid Bitcoin address"),
            (server.url, ["../blocks"], "is no address"),
            (server.url, ["thief", "-o", str(notes)], "line 1 was not written by"),
        ):
            with pytest.raises(InputError, match=cause):
                raise fetch(url, *arguments).exception
    assert notes.read_text() == '{"mine": 1}'
    error = str(fetch(f"http://me:s3cret@127.0.0.1:{free_port()}/key", "thief").exception)
    assert error.startswith("cannot reach 127.0.0.1") and "s3cret" not in error


def test_a_self_hosted_mempool_gives_the_same_history_with_every_payer(chain):
    waiting = [chain.pay([], ("thief", 5)) for _ in range(12)]
    with MempoolServer(chain) as server:
        result = fetch(server, "thief", "--hops", "2")
    assert result.exit_code == 0, result.exception
    assert ids_in(result.stdout) == sorted([*history(chain, "thief", *"abc"), *waiting])
    assert '"prevout":null' not in result.stdout and "did not list" not in result.stderr


def test_a_payer_or_a_spender_that_the_server_does_not_name_is_an_error(chain):
    unnamed = chain.pay([chain.mine("thief")], (None, 900))
    chain.pay([(unnamed, 0)], ("z", 800))
    chain.mine()
    with MempoolServer(chain) as server:
        server.knows_transactions = False
        error = str(fetch(server, "thief", "--hops", "1").exception)
    assert "does not name all its payers" in error
    assert f"{unnamed} is incomplete: the server does not say what spent it" in error


def forked(chain, payments):
    """The tip is replaced by a block with its first payment, and so many new ones to the shop."""
    chain.undo(1)
    chain.mempool = chain.mempool[:1]
    for _ in range(payments):
        chain.pay([], ("shop", 2))
    chain.mine()


def shop(payments):
    chain = Chain()
    for count in (3, payments):
        for _ in range(count):
            chain.pay([], ("shop", 1))
        chain.mine()
    return chain


def assert_holds_the_chain(out, chain):
    wanted = [it for it in chain.confirmed() if "shop" in addresses_of(it)]
    assert sorted(out.read_text().splitlines()) == sorted(
        json.dumps(it, separators=(",", ":")) for it in wanted
    )


@pytest.mark.parametrize("others", [0, 10, 30])
def test_after_a_fork_the_file_holds_the_chain_as_it_is(tmp_path, others):
    chain, out = shop(11), tmp_path / "case.jsonl"
    with EsploraServer(chain) as server:
        fetch(server, "shop", "-o", str(out))
        forked(chain, others)
        result = fetch(server, "shop", "-o", str(out))
    assert result.exit_code == 0 and "dropped 11 transactions" in result.stderr
    assert_holds_the_chain(out, chain)
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.parametrize("order", [1, -1])
def test_orphans_deep_in_the_file_are_found_by_its_count(tmp_path, order):
    chain, out = shop(11), tmp_path / "case.jsonl"
    with EsploraServer(chain) as server:
        old = fetch(server, "shop").stdout.splitlines()
        forked(chain, 10)
        for _ in range(15):
            chain.mine("shop")
        parts = [old, fetch(server, "shop").stdout.splitlines()][::order]
        out.write_text("\n".join(dict.fromkeys(parts[0] + parts[1])) + "\n")
        assert fetch(server, "shop", "-o", str(out)).exit_code == 0
    assert_holds_the_chain(out, chain)


def test_a_fork_during_a_fetch_is_told_and_the_next_fetch_is_whole(tmp_path):
    chain, out = shop(11), tmp_path / "case.jsonl"
    with EsploraServer(chain) as server:
        server.trouble = lambda number, _: forked(chain, 10) if number == 5 else None
        assert "a fork replaced blocks" in str(fetch(server, "shop", "-o", str(out)).exception)
        assert fetch(server, "shop", "-o", str(out)).exit_code == 0
    assert_holds_the_chain(out, chain)


def test_a_second_fetch_into_a_file_that_is_being_written_is_refused(chain, tmp_path):
    out = tmp_path / "case.jsonl"
    with EsploraServer(chain) as server, closing(Download(out)):
        assert "another fetch is writing" in str(fetch(server, "thief", "-o", str(out)).exception)
    assert out.read_text() == ""


@pytest.mark.parametrize("as_date", [False, True])
def test_the_pause_that_a_server_asks_for_is_kept(chain, as_date):
    waits, stop = [], Event()
    stop.set()
    with EsploraServer(chain) as server:
        server.trouble = lambda *_: 429
        server.retry_after = formatdate(time.time() + 600, usegmt=True) if as_date else "600"
        settings = EsploraSettings(url=server.url)
        client = explorer.Explorer(settings, 12, lambda _, seconds: waits.append(seconds), stop)
        with closing(client), pytest.raises(OSError, match="429"):
            client.tip_hash()
    assert waits == [pytest.approx(600, abs=60)]
