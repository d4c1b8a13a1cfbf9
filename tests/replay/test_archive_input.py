"""An archive as the input of a replay, of the commands and of the library."""

import json
import re
import shutil

import pytest
from typer.testing import CliRunner

import streamd
from connectors.errors import InputError
from connectors.tags import Tag
from streamd.cli.main import build_app
from streamd.replay.driver import replay
from streamd.replay.job import ReplayJob, ReplayProgress, StoppedError
from streamd.replay.takeover import make_folder
from tests.support import chains
from tests.support.archives import archived, coins, shrink, transfers
from tests.support.environment import data_file
from tests.support.in_process import START, configured, planted_log, write_log

FINDINGS = ("communities.jsonl", "alerts.jsonl", "cases.jsonl", "centrality.csv", "clusters.csv")


def replayed(source, out, progress=None, resume=False, **settings):
    job = ReplayJob([str(source)], out, configured("unused", **settings))
    replay(job, progress or ReplayProgress(), resume=resume)
    return out


def command(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


def tokens(folder):
    """Rings in two currencies, with two transfers to a transaction."""
    lines = [
        f"{source},{target},{weight},{time},{('USD', 'EUR')['1' in source[:3]]},order{number // 2}"
        for number, (source, target, weight, time) in enumerate(planted_log(3, 4))
    ]
    path = folder / "log.csv"
    path.write_text("\n".join(["source,target,amount,time,currency,transaction_hash", *lines]))
    return path, {"window": "10m", "watch__addresses": ["r1-0"]}


def blocks(folder):
    """A watched coin beside clean ones at the same addresses, where pooling would go astray."""
    coin, chain = chains.old("thief"), []
    for height in range(1, 21):
        passed = chains.pay(f"t{height}", [coin], (f"mule{height}", chains.BTC))
        other = chains.old(coin.address, txid=f"own{height}")
        clean = [chains.pay(f"c{height}", [other], (f"shop{height}", chains.BTC))] * (height > 1)
        chain.append(chains.block(height, *clean, passed))
        coin = passed[0]
    path = folder / "blocks.jsonl"
    path.write_text("".join(json.dumps(chains.core(block)) + "\n" for block in chain))
    return path, {"window": "30m", "watch__addresses": ["thief"]}


def a_real_theft(_):
    sources = data_file("laundering/LIFI.sources.txt").read_text().split()
    return data_file("laundering/LIFI.csv"), {"watch__addresses": sources}


def real_ethereum_blocks(_):
    return data_file("ethereum/blocks"), {}


@pytest.mark.parametrize("make", [tokens, blocks, a_real_theft, real_ethereum_blocks])
def test_a_replay_of_the_archive_finds_what_the_replay_of_the_log_found(
    make, tmp_path, monkeypatch
):
    if make in (tokens, blocks):
        shrink(monkeypatch)
    log, settings = make(tmp_path)
    first = replayed(log, tmp_path / "first", **settings)
    second = replayed(first, tmp_path / "second", **settings)
    assert (first / "alerts.jsonl").read_text()
    for name in FINDINGS:
        assert (second / name).read_text() == (first / name).read_text(), name
    original, copy = streamd.read_graph(log), archived(second)
    assert transfers(copy) == transfers(original)
    assert (copy.unit, copy.assets) == (original.unit, original.assets)
    if make is blocks:
        assert coins(copy) == coins(original)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archived")
    log, settings = blocks(folder)
    return replayed(log, folder / "out", **settings)


@pytest.mark.parametrize(
    "words",
    [
        "edges",
        "edges --since 1700003000 --until 1700006000",
        "wallets",
        "centrality",
        "communities",
        "trace --from thief --in-time --details",
        "trace --from thief --to mule20",
    ],
)
def test_a_command_prints_for_the_archive_what_it_prints_for_the_log(out, words):
    name, *options = words.split()
    expected = command(name, out.parent / "blocks.jsonl", *options).stdout
    assert name == "communities" or len(expected.splitlines()) > 1
    for folder in (out / "state", out / "state" / "archive"):
        result = command(name, folder, *options)
        assert result.stdout == expected
        assert "an archive of 39 transfers from" in result.stderr


def test_a_replay_of_an_archive_can_be_resumed(tmp_path, monkeypatch):
    shrink(monkeypatch)
    first = replayed(write_log(tmp_path / "log.csv", planted_log(3, 4)), tmp_path / "first")
    seen = []
    stopping = ReplayProgress(advance=lambda _, n: seen.append(n), wants_stop=lambda: len(seen) > 3)
    with pytest.raises(StoppedError):
        replayed(first, tmp_path / "second", stopping)
    assert 0 < seen[-1] < 100
    second = replayed(first, tmp_path / "second", resume=True)
    assert (second / "alerts.jsonl").read_text() == (first / "alerts.jsonl").read_text()
    assert transfers(archived(second)) == transfers(archived(first))


def test_dates_keep_the_other_files_shut_and_a_damaged_file_is_named(tmp_path, monkeypatch):
    shrink(monkeypatch)
    rows = [(f"a{hour}", "b", 1, START + 3600 * hour) for hour in range(100)]
    out = replayed(write_log(tmp_path / "log.csv", rows), tmp_path / "out")
    (out / "state" / "archive" / "transfers" / "00000000.parquet").write_bytes(b"lost")
    assert streamd.read_graph(out, since=str(START + 3600 * 40)).transfers == 60
    with pytest.raises(InputError, match=r"transfers/00000000\.parquet is damaged"):
        streamd.read_graph(out)


def test_it_says_what_the_archive_dropped_and_which_settings_do_nothing(tmp_path):
    rows = [(f"a{day}", "b", 1, START + 86_400 * day) for day in range(10)]
    log = write_log(tmp_path / "log.csv", rows)
    out = replayed(log, tmp_path / "out", window="1d", archive__max_age="3d") / "state"
    notes = command("edges", out, "--set", "input.token=EUR").stderr
    assert re.search("6 transfers from .* went, to stay within archive.max_age", notes)
    assert "not by input.token" in notes
    with pytest.raises(InputError, match="6 transfers from"):
        command("edges", out, "--strict")


def test_an_archive_is_never_mixed_with_a_log_nor_overwritten_by_its_own_replay(out, tmp_path):
    log = out.parent / "blocks.jsonl"
    with pytest.raises(InputError, match="read alone"):
        streamd.read_graph(log, out / "state")
    for source in (out, out / "state", out / "state" / "archive"):
        with pytest.raises(InputError, match="would land among the input"):
            make_folder(out, [str(source)])
    shutil.copy(log, tmp_path)
    shutil.copytree(out / "state" / "archive", tmp_path / "kept")
    beside = command("edges", tmp_path)
    assert beside.stdout == command("edges", log).stdout
    assert "kept: an archive is read only if named alone" in beside.stderr


def test_the_library_follows_coins_past_the_window_of_a_replay_and_in_a_bare_archive(out, tmp_path):
    kept = shutil.copytree(out / "state" / "archive", tmp_path / "kept")
    for source in (out, str(out / "state"), kept):
        found = streamd.trace(source, "thief", in_time=True)
        assert (found, found.truncated) == ({"mule20": 1}, False)
        assert found.notes[-1].startswith("This covers the archive")
        (path,) = streamd.find_paths(source, "thief", "mule20")
        assert [step.id for step in path.transfers] == [f"t{height}" for height in range(1, 21)]
        tags = [Tag("mule3", category="exchange")]
        assert streamd.trace(source, "thief", in_time=True, tags=tags) == {"mule3": 1}
    assert "thief" in streamd.markov_centrality(out)


def test_the_library_takes_a_replays_services_and_doubts_a_no_without_its_archive(
    tmp_path,
):
    rows = [(f"a{day}", f"a{day + 1}", 1, START + 86_400 * day) for day in range(6)]
    log = write_log(tmp_path / "log.csv", rows)
    out = replayed(log, tmp_path / "out", window="2d", watch__services=["a2"])
    assert streamd.trace(out, "a0", in_time=True) == {"a2": 1}
    assert streamd.trace(streamd.read_graph(out), "a0", in_time=True) == {"a2": 1}
    assert streamd.find_paths(out, "a6", "a5").notes[0].startswith("No:")
    shutil.rmtree(out / "state" / "archive")
    paths = streamd.find_paths(out, "a6", "a5")
    assert paths.truncated
    assert paths.notes[0].startswith("Incomplete:")
    with pytest.raises(InputError, match="no archive; name the log"):
        streamd.read_graph(out)
