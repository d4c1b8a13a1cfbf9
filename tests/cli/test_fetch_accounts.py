"""`streamd fetch --etherscan` against loopback stand-ins for Etherscan and Blockscout."""

import csv
import json
import shutil
from collections import Counter

import numpy as np
import pytest
from typer.testing import CliRunner

from connectors.errors import InputError
from connectors.events import SIGNED
from connectors.sources.chain import explorer
from connectors.sources.chain.accounts import etherscan
from streamd.cli import fetch as command
from streamd.cli.main import build_app
from tests.support.chain_servers import unreliable
from tests.support.etherscan import (
    KEY,
    USDT,
    WETH,
    Accounts,
    BlockscoutServer,
    EtherscanServer,
    address,
)
from tests.support.inputs import read_paths
from tests.support.ledgers import OAK, payments

ETHER, DOLLAR = 10**18, 10**6
NAMES = "victim thief pool router mule exchange forger lookalike grocer dusted"
VICTIM, THIEF, POOL, ROUTER, MULE, EXCHANGE, FORGER, LOOKALIKE, GROCER, DUSTED = map(
    address, NAMES.split()
)
SERVERS = [EtherscanServer, BlockscoutServer]
STOLEN = {
    (VICTIM, THIEF, "USDT"): 9000,
    (THIEF, POOL, "USDT"): 9000,
    (POOL, ROUTER, "WETH"): 3,
    (ROUTER, WETH, "WETH"): 3,
    (WETH, ROUTER, "ETH"): 3,
    (ROUTER, THIEF, "ETH"): 3,
    (THIEF, MULE, "ETH"): 3,
    (THIEF, DUSTED, "ETH"): 1e-9,
    (THIEF, LOOKALIKE, "OAK"): 3,
}


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(explorer, "_FIRST_WAIT_SECONDS", 1e-5)
    monkeypatch.setattr(etherscan, "_PACE_SECONDS", 0)


def fetch(server, *arguments, **options):
    arguments = ["fetch", "--etherscan", getattr(server, "url", server), *map(str, arguments)]
    return CliRunner().invoke(build_app(("fetch", "run")), arguments, **options)


def asked_for(server):
    """The addresses of which a whole list was asked."""
    whole = (path for path in server.requests if "address=" in path and "endblock" not in path)
    return {path.partition("address=")[2][:42] for path in whole}


def paid_in(path):
    return payments(read_paths(path, strict=True).batch)


def swap(chain, payer, payee, **more):
    """9,000 USDT for 3 ETH, which the router unwraps."""
    tokens = [(payer, POOL, 9000 * DOLLAR, USDT), (POOL, ROUTER, 3 * ETHER, WETH)]
    calls = [(WETH, ROUTER, 3 * ETHER), (ROUTER, payee, 3 * ETHER)]
    calls += [(ROUTER, payee, ETHER, "failed"), (ROUTER, payee, 2 * ETHER, "delegatecall")]
    return chain.send(payer, ROUTER, tokens=tokens, calls=calls, **more)


@pytest.fixture
def chain():
    """The thief swaps the loot and pays a mule, who pays an exchange. A forger imitates that."""
    chain = Accounts()
    chain.send(MULE, GROCER, ETHER)  # before the loot came
    chain.theft = chain.send(THIEF, USDT, tokens=[(VICTIM, THIEF, 9000 * DOLLAR, USDT)])
    swap(chain, THIEF, THIEF)
    chain.send(THIEF, GROCER, ETHER, failed=True)
    chain.send(THIEF, MULE, 3 * ETHER)
    chain.send(THIEF, DUSTED, 10**9)
    chain.send(FORGER, OAK, tokens=[(THIEF, LOOKALIKE, 300, OAK), (THIEF, LOOKALIKE, 0, USDT)])
    chain.send(MULE, EXCHANGE, 2 * ETHER)
    for number in range(12):
        chain.send(EXCHANGE, address(f"customer{number}"), ETHER)
    return chain


def without_zeros(paid):
    return {ends: amount for ends, amount in paid.items() if amount}


@pytest.mark.parametrize("most", [1000, 3])
@pytest.mark.parametrize("kind", SERVERS)
def test_a_theft_is_followed_through_a_swap_to_a_busy_address(chain, tmp_path, kind, most):
    out = tmp_path / "case.jsonl"
    with kind(chain, most=most) as server:
        server.trouble = unreliable
        server.refusal = lambda n, _: n % 7 == 0 and "Max calls per sec rate limit reached (3/sec)"
        result = fetch(server, THIEF.upper(), "--hops", 5, "--busy", 10, "--out", out)
    assert result.exit_code == 0, result.exception
    onward = {(MULE, EXCHANGE, "ETH"): 2, (MULE, GROCER, "ETH"): 1}
    assert without_zeros(paid_in(out)) == STOLEN | onward
    assert asked_for(server) == {THIEF, MULE, EXCHANGE}
    assert f"left out {EXCHANGE}: it has more transactions than --busy 10" in result.stderr
    assert f"left out {POOL}: it paid another asset" in result.stderr
    assert "1 transfer of tokens that look forged" in result.stderr
    assert "1 transfer of dust" in result.stderr and "2 whole histories" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == [out.name]


def test_a_trace_of_the_fetched_file_goes_through_the_swap(chain, tmp_path):
    with EtherscanServer(chain) as server:
        fetch(server, THIEF, "--hops", 1, "--out", tmp_path / "case")
    arguments = ["trace", str(tmp_path / "case"), "--from", f"{VICTIM}@{USDT}", "--in-time"]
    result = CliRunner().invoke(build_app(("trace", "run")), arguments)
    shares = {
        row["node"]: float(row["share"]) for row in csv.DictReader(result.stdout.splitlines())
    }
    assert (shares[EXCHANGE], shares[MULE]) == pytest.approx((2 / 3, 1 / 3), abs=1e-5)


def test_each_transfer_says_whether_its_payer_signed(chain, tmp_path):
    with EtherscanServer(chain) as server:
        result = fetch(server, THIEF)
    assert "stopped after hop 0; --hops 1 would go on to 1 more address" in result.stderr
    (tmp_path / "case").write_text(result.stdout)
    batch = read_paths(tmp_path / "case").batch
    ends = ([name[:42] for name in side.to_pylist()] for side in (batch.source, batch.target))
    signed = dict(zip(zip(*ends, strict=True), batch.attributes[SIGNED].tolist(), strict=True))
    assert {pair for pair in signed if signed[pair]} == {(THIEF, to) for to in (POOL, MULE, DUSTED)}
    assert not np.isnan(batch.attributes[SIGNED]).any()
    assert Counter(batch.transaction_ids())[chain.transactions[2].hash] == 5


def test_a_tagged_service_is_not_even_asked_for(chain, tmp_path):
    (tags := tmp_path / "tags.csv").write_text(f"address,label,category\n{EXCHANGE},Big,exchange\n")
    with EtherscanServer(chain) as server:
        result = fetch(server, THIEF, "--hops", 5, "--tags", tags)
    assert asked_for(server) == {THIEF, MULE}
    assert f"left out {EXCHANGE}: it is tagged as a service (Big)" in result.stderr


@pytest.mark.parametrize(("spam", "reaches"), [(25, True), (60, False)])
def test_spam_does_not_make_a_mule_a_service(chain, spam, reaches):
    for _ in range(spam):
        chain.send(FORGER, MULE, 1)
        chain.send(FORGER, OAK, tokens=[(MULE, LOOKALIKE, 5, OAK)])
    with EtherscanServer(chain) as server:
        result = fetch(server, THIEF, "--hops", 2, "--busy", 10)
    assert (EXCHANGE in asked_for(server)) == reaches
    assert ("it need not be a service, so name it" in result.stderr) != reaches


@pytest.mark.parametrize("kind", SERVERS)
def test_a_swap_that_pays_another_is_followed_to_that_one(kind):
    chain = Accounts()
    swap(chain, THIEF, MULE)
    with kind(chain) as server:
        assert fetch(server, THIEF, "--hops", 1).exit_code == 0
    assert asked_for(server) == {THIEF, MULE}


@pytest.mark.parametrize("kind", SERVERS)
def test_wrapping_is_two_transfers_with_the_wrapper(tmp_path, kind):
    chain, out = Accounts(), tmp_path / "case"
    chain.send(THIEF, WETH, 5 * ETHER)
    chain.send(THIEF, WETH, calls=[(WETH, THIEF, 2 * ETHER)])
    with kind(chain) as server:
        for _ in range(2):
            assert fetch(server, THIEF, "--hops", 1, "--out", out).exit_code == 0
    into = {(THIEF, WETH, "ETH"): 5, (WETH, THIEF, "WETH"): 5}
    assert paid_in(out) == into | {(THIEF, WETH, "WETH"): 2, (WETH, THIEF, "ETH"): 2}
    assert asked_for(server) == {THIEF}


@pytest.mark.parametrize("kind", SERVERS)
def test_a_hash_starts_from_whoever_gained_by_it(chain, tmp_path, kind):
    with kind(chain) as server:
        assert fetch(server, chain.theft, "--out", tmp_path / "case").exit_code == 0
        assert "cannot start from the transaction" in str(fetch(server, "0x" + "f" * 64).exception)
    assert (asked_for(server), without_zeros(paid_in(tmp_path / "case"))) == ({THIEF}, STOLEN)


@pytest.mark.parametrize("limits", [{"most": 4}, {"window": 30}, {}])
def test_a_history_longer_than_the_window_comes_whole_with_its_equal_transfers(tmp_path, limits):
    chain = Accounts()
    for number in range(70):
        twice = [(VICTIM, THIEF, DOLLAR, USDT)] * 2
        chain.send(VICTIM, ROUTER, tokens=twice, same_block=number % 7 > 0)
    with EtherscanServer(chain, **limits) as server:
        assert fetch(server, THIEF, "--out", tmp_path / "case").exit_code == 0
    assert paid_in(tmp_path / "case") == {(VICTIM, THIEF, "USDT"): 140}


def test_what_the_server_cannot_give_is_said_to_be_incomplete(chain):
    with BlockscoutServer(chain) as server:
        server.is_indexed = False
        result = fetch(server, THIEF)
    assert f"{THIEF} is incomplete: " in str(result.exception) and chain.theft in result.stdout
    assert "not yet been processed" in str(result.exception) and "0 whole" in result.stderr
    for _ in range(9):
        chain.send(VICTIM, THIEF, ETHER, same_block=True)
    with EtherscanServer(chain, window=8) as server:
        assert f"{THIEF} is incomplete: txlist: " in str(fetch(server, THIEF).exception)


def test_a_server_without_receipts_gives_a_swaps_two_ends_and_says_so(chain, tmp_path):
    with EtherscanServer(chain) as server:
        server.trouble = lambda _, path: None if "module=account" in path else 404
        result = fetch(server, THIEF, "--out", tmp_path / "case")
    assert f"{chain.transactions[2].hash} is incomplete" in str(result.exception)
    own = {ends: amount for ends, amount in STOLEN.items() if THIEF in ends}
    assert without_zeros(paid_in(tmp_path / "case")) == own


def test_a_fetch_killed_at_any_request_replays_and_goes_on_to_the_same_file(chain, tmp_path):
    out, arguments = tmp_path / "live" / "case", (THIEF, "--hops", 5, "--busy", 10, "--out")
    out.parent.mkdir()
    with EtherscanServer(chain, most=3) as server:

        def copy_as_a_kill_would_leave_it(number, _):
            shutil.copytree(out.parent, tmp_path / str(number))

        server.trouble = copy_as_a_kill_would_leave_it
        assert fetch(server, *arguments, out).exit_code == 0
        total, whole, server.trouble = len(server.requests), paid_in(out), lambda *_: None
        for number in range(3, total + 1, 2):
            killed = tmp_path / str(number) / "case"
            assert all(amount <= whole[ends] for ends, amount in paid_in(killed).items())
            with killed.open("a") as file:
                file.write('{"hash":"0x')
            server.requests.clear()
            assert fetch(server, *arguments, killed).exit_code == 0
            assert killed.read_text() == out.read_text(), number
        assert len(server.requests) < total / 2


@pytest.mark.parametrize("by", ["the budget", "the daily limit"])
def test_a_fetch_that_was_stopped_says_so_and_goes_on(chain, tmp_path, by):
    out = tmp_path / "case"
    with EtherscanServer(chain) as server:
        if by == "the budget":
            stderr = fetch(server, THIEF, "--max-transactions", 2, "--out", out).stderr
            assert f"left {THIEF} unfinished" in stderr and len(out.read_text().splitlines()) == 2
        else:
            server.refusal = lambda number, _: number == 3 and "Max daily rate limit reached"
            assert "run the same command" in str(fetch(server, THIEF, "--out", out).exception)
        assert fetch(server, THIEF, "--out", out).exit_code == 0
    assert without_zeros(paid_in(out)) == STOLEN


def test_a_later_fetch_adds_what_is_new_and_drops_what_a_fork_took(tmp_path):
    chain, out = Accounts(), tmp_path / "case"
    chain.pay_token(VICTIM, THIEF, DOLLAR)
    chain.send(THIEF, GROCER, ETHER)
    with EtherscanServer(chain) as server:
        fetch(server, THIEF, "--out", out)
        chain.send(THIEF, MULE, 2 * ETHER)
        del chain.transactions[1]
        assert "dropped 1 transaction" in fetch(server, THIEF, "--out", out).stderr
        other = fetch(server.url.replace("chainid=1", "chainid=56"), THIEF, "--out", out)
    assert "holds transactions of ethereum" in str(other.exception)
    assert paid_in(out) == {(VICTIM, THIEF, "USDT"): 1, (THIEF, MULE, "ETH"): 2}


def test_the_chain_is_ethereum_unless_the_url_names_another(chain):
    with EtherscanServer(chain) as server:
        assumed = fetch(server.url.replace("chainid=1&", ""), MULE)
        named = fetch(server.url.replace("chainid=1", "chainid=56"), MULE)
    assert "so Ethereum is read" in assumed.stderr
    for result, expected in ((assumed, ("ethereum", "ETH")), (named, ("bsc", "BNB"))):
        line = json.loads(result.stdout.splitlines()[0])
        assert (line["chain"], line["transfers"][0]["symbol"]) == expected


def test_the_key_may_come_from_the_environment_and_is_never_shown(chain, tmp_path, monkeypatch):
    monkeypatch.setattr(command, "_PROGRESS_SECONDS", 0)
    with EtherscanServer(chain) as server:
        bare, out = server.url.partition("&")[0], tmp_path / "case"
        result = fetch(bare, THIEF, "--out", out, env={"STREAMD_ETHERSCAN_API_KEY": KEY})
        assert result.exit_code == 0 and "hop 0: " in result.stderr
        server.requests.clear()
        wrong = fetch(server.url + "X", THIEF).exception
        assert isinstance(wrong, InputError) and len(server.requests) == 1
        elsewhere = fetch(server.url.replace("/v2/api", "/address"), THIEF).exception
    assert "Invalid API Key" in str(wrong) and "check the URL" in str(elsewhere)
    assert KEY not in f"{result.output}{out.read_text()}{wrong}{elsewhere}"


def test_what_is_no_address_is_refused_before_any_request(chain):
    with EtherscanServer(chain) as server:
        assert "is no address" in str(fetch(server, "thief.eth").exception)
    assert not server.requests
