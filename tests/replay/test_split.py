import json
import shutil
import threading
from pathlib import Path

import pytest

from connectors.archive.reading import Archive
from connectors.errors import InputError
from streamd.replay.driver import replay
from streamd.replay.folder import open_replay
from streamd.replay.job import ReplayJob, ReplayProgress
from streamd.replay.split.driver import replay_in_spans
from tests.compute.test_dask_pool import running_cluster
from tests.support import chains
from tests.support.archives import archived, shrink, transfers
from tests.support.environment import ROOT, run_streamd
from tests.support.in_process import START, configured, planted_log, ring_rows, write_log

RINGS = 24
WATCH = f"import sys; sys.path.append({str(ROOT)!r}); from tests.replay.test_split import *;"


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """Short rings all along, so that some cross each join, and one that outlasts every span."""
    lasting = ring_rows("lasting-", START, laps=40)
    lasting = [(*row[:3], START + 48 * hop) for hop, row in enumerate(lasting)]
    rows = sorted(planted_log(5, RINGS) + lasting, key=lambda row: row[3])
    rows.insert(300, ("x", "y", "much", START))
    return write_log(tmp_path_factory.mktemp("split") / "log.csv", rows)


@pytest.fixture(scope="module")
def split(log):
    run_streamd(
        "replay",
        log,
        "--out",
        log.parent / "split",
        "--window",
        "20m",
        "--spans",
        4,
        "--threads",
        2,
    )
    return log.parent / "split"


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def groups(records):
    return sorted(record["members"][0].partition("-")[0] for record in records if record["members"])


def test_it_finds_each_planted_group_once_and_counts_each_record_once(log, split, tmp_path):
    replay(ReplayJob([str(log)], tmp_path, configured("unused", window="20m")), ReplayProgress())
    planted = sorted(["lasting", *(f"r{number}" for number in range(RINGS))])
    listed, alerts = lines(split / "communities.jsonl"), lines(split / "alerts.jsonl")
    communities = [it for it in listed if it["status"] != "merged"]  # a ring may begin as a chain
    assert groups(listed) == groups(lines(tmp_path / "communities.jsonl"))
    assert groups(communities) == planted
    assert groups(alerts) == groups(lines(tmp_path / "alerts.jsonl"))
    named = {id for alert in alerts for id in alert["communities"]}
    assert {c["id"] for c in communities} <= named <= {c["id"] for c in listed}
    (lasting,) = (c for c in communities if c["members"][0] == "lasting-0")
    assert lasting["first_seen"] < START + 600 < START + 9000 < lasting["last_seen"]

    whole, parts = (json.loads((out / "summary.json").read_text()) for out in (tmp_path, split))
    for summary in (whole, parts):
        del summary["tours"], summary["tours_accepted"]
    assert parts == whole
    assert (split / "rejects.jsonl").read_bytes() == (tmp_path / "rejects.jsonl").read_bytes()
    engine, history = open_replay(split)
    assert engine.summary().events == history.series()[-1].events == whole["events"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster"), workers=2) as cluster:
        from distributed import Client

        # On a busy machine a worker's first import can outlast the pool's patience.
        with Client(cluster.address, timeout=120, set_as_default=False) as client:
            client.run(exec, "import streamd.replay.split.span")
        yield cluster


def on_cluster(cluster, log, out, spans, **settings):
    notes, config = [], configured("unused", recompute__scheduler=cluster.address, **settings)
    outcome = replay_in_spans(
        ReplayJob([str(log)], out, config), ReplayProgress(notes.append), spans
    )
    assert [note for note in notes if "away" in note] == []
    return outcome


def test_a_cluster_gives_the_same_bytes_as_this_machine(cluster, log, split, tmp_path):
    outcome = on_cluster(cluster, log, tmp_path, 4, window="20m")
    assert "can differ from a single replay's" in outcome.notes[-1]
    for path in split.glob("*.*"):
        assert (tmp_path / path.name).read_bytes() == path.read_bytes(), path.name


def layered_rows():
    """Money halved through three layers, whose parts then move on, one hop every five minutes."""
    rows, layer = [("thief", "m", 64_000.0, START + 1000)], ["m"]
    for depth in range(3):
        paid = [(payer, payer + side) for payer in layer for side in "ab"]
        rows += [(*pair, 32_000.0 / 2**depth, START + 1060 + 60 * depth) for pair in paid]
        layer = [payee for _, payee in paid]
    for hop in range(24):
        layer.append(f"hop{hop}")
        rows.append((layer[hop], layer[-1], 8000.0, START + 1500 + 300 * hop))
    return rows


def whole_and_split(cluster, log, tmp_path, **settings):
    whole, split = tmp_path / "whole", tmp_path / "split"
    replay(ReplayJob([str(log)], whole, configured("unused", **settings)), ReplayProgress())
    on_cluster(cluster, log, split, 3, **settings)
    return whole, split


def with_evidence(out, file, field, value):
    history = open_replay(out)[1]
    records = [record for record in lines(out / file) if record[field] == value]
    return [(record, history.evidence.of(record["id"])) for record in records]


@pytest.mark.parametrize("watched", [(), ("thief",)])
def test_a_case_many_windows_long_is_reported_once_and_whole(cluster, tmp_path, watched):
    case = layered_rows()
    rows = sorted(planted_log(5, RINGS) + case, key=lambda row: row[3])
    log = write_log(tmp_path / "log.csv", rows)
    whole, split = whole_and_split(cluster, log, tmp_path, window="45m", watch__addresses=watched)

    ((flow, evidence),) = with_evidence(split, "communities.jsonl", "shape", "layering")
    assert flow["principal"] == 64_000
    assert sorted((it.source, it.target, it.weight, it.time) for it in evidence) == sorted(case)
    assert [(flow, evidence)] == with_evidence(whole, "communities.jsonl", "shape", "layering")
    alerts = [it for it in lines(split / "alerts.jsonl") if "hop23" in it["members"]]
    (page,) = (alert for alert in alerts if alert["severity"] != "info")
    assert page["name"] == ("exposure" if watched else "laundering")
    assert set(page["members"]) == {name for row in case for name in row[:2]}
    for rule in ("exposure", "watchlist", "laundering"):
        found, wanted = (with_evidence(it, "alerts.jsonl", "name", rule) for it in (split, whole))
        assert found == wanted


def test_watched_coins_are_followed_across_joins_and_a_fork(cluster, tmp_path):
    """The coin passes through an address that also spends another, so pooling would go astray."""
    coin, blocks = chains.old("thief"), []
    for height in range(1, 31):
        passed = chains.pay(f"t{height}", [coin], (f"mule{height}", chains.BTC))
        other = chains.old(coin.address, txid=f"own{height}")
        clean = [chains.pay(f"c{height}", [other], (f"shop{height}", chains.BTC))] * (height > 1)
        if height == 20:
            lost = chains.pay("lost", [coin], ("nobody", chains.BTC))
            blocks.append(chains.block(height, lost, name="stale"))
        blocks.append(chains.block(height, *clean, passed))
        coin = passed[0]
    log = tmp_path / "blocks.jsonl"
    log.write_text("".join(json.dumps(chains.core(block)) + "\n" for block in blocks))
    outs = whole_and_split(cluster, log, tmp_path, window="30m", watch__addresses=["thief"])
    wanted, found = (with_evidence(out, "alerts.jsonl", "name", "exposure") for out in outs)
    ((alert, evidence),) = found
    assert set(alert["members"]) == {"thief", *(f"mule{height}" for height in range(1, 31))}
    assert [transfer.id for transfer in evidence] == [f"t{height}" for height in range(1, 31)]
    assert found == wanted


def watch_files(notebook):
    """In a worker: use tiny parts too, and note each task's kind, span and files of the archive."""
    import pyarrow as pa

    from streamd.replay.split import span

    patches, task = pytest.MonkeyPatch(), threading.local()
    shrink(patches)
    lead_in, os_file = span._lead_in, pa.OSFile

    def begin(plan, number, end):
        task.name = ["span" if end == plan.spans[number].end else "hand_on", number]
        task.name += [plan.warm_up(number), plan.spans[number].end]
        return lead_in(plan, number, end)

    def opening(path):
        with notebook.open("a") as file:
            file.write(json.dumps([*task.name, Path(path).name]) + "\n")
        return os_file(path)

    patches.setattr(span, "_lead_in", begin)
    patches.setattr(pa, "OSFile", opening)
    span.stop_watching = patches.undo


def test_each_span_of_an_archive_opens_only_its_own_files(cluster, tmp_path, monkeypatch):
    """A theft is still followed from the first span to the last, as in one replay of the log."""
    import pyarrow as pa
    from distributed import Client

    shrink(monkeypatch)
    log = write_log(
        tmp_path / "log.csv", sorted(planted_log(5, RINGS) + layered_rows(), key=lambda it: it[3])
    )
    whole, split, notebook = tmp_path / "whole", tmp_path / "split", tmp_path / "opened.jsonl"
    settings = {"window": "10m", "watch__addresses": ["thief"]}
    replay(ReplayJob([str(log)], whole, configured("unused", **settings)), ReplayProgress())
    parts = {f"{it.number:08}.parquet": it for it in Archive.open(whole).manifest.parts}

    by_driver, os_file = [], pa.OSFile
    with Client(cluster.address, set_as_default=False) as client, monkeypatch.context() as patches:
        patches.setattr(pa, "OSFile", lambda path: by_driver.append(path) or os_file(path))
        client.run(exec, f"{WATCH} watch_files(Path({str(notebook)!r}))", {})
        try:
            on_cluster(cluster, whole, split, 4, **settings)
        finally:
            client.run(exec, "from streamd.replay.split import span; span.stop_watching()", {})

    opened = {}
    for *task, name in lines(notebook):
        opened.setdefault(tuple(task), []).append(name)
    assert sorted(task[:2] for task in opened) == [
        *(("hand_on", number) for number in range(3)),
        *(("span", number) for number in range(4)),
    ]
    for (kind, _, start, end), names in opened.items():
        own = [name for name, it in parts.items() if it.last_time >= start and it.first_time < end]
        assert names == (own if kind == "span" else own[: len(names)])
        assert len(names) < 0.4 * len(parts)
    assert not [path for path in by_driver if whole in Path(path).parents]
    assert {Path(path).name for path in by_driver} <= {max(parts)}  # which the output takes up

    found, wanted = (with_evidence(it, "alerts.jsonl", "name", "exposure") for it in (split, whole))
    assert "hop23" in found[0][0]["members"]
    assert found == wanted
    summaries = [json.loads((out / "summary.json").read_text()) for out in (split, whole)]
    for summary in summaries:
        del summary["tours"], summary["tours_accepted"]
    assert summaries[0] == summaries[1]
    assert transfers(archived(split)) == transfers(archived(whole))
    assert not (split / "state" / "lead-ins").exists()


def test_an_archive_splits_on_this_machine_within_dates_and_names_a_damaged_file(split, tmp_path):
    def run(out, **settings):
        config = configured("unused", window="20m", threads=1, **settings)
        return replay_in_spans(ReplayJob([str(source)], out, config), ReplayProgress(), 3)

    source = shutil.copytree(split / "state" / "archive", tmp_path / "copy")
    wanted = [it for it in transfers(archived(source)) if it[0].time >= START + 4000]
    assert run(tmp_path / "out", input__since=str(START + 4000)).summary.events == len(wanted)
    assert transfers(archived(tmp_path / "out")) == wanted
    (source / "transfers" / "00000000.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"transfers/00000000\.parquet is damaged"):
        run(tmp_path / "other")


@pytest.mark.parametrize(
    ("text", "window", "message"),
    [("a,b,1,5\n", "all", "needs a finite --window"), ("a,b\nb,c\n", "1d", "has no times")],
)
def test_what_cannot_be_split_is_refused(tmp_path, text, window, message):
    (tmp_path / "log.csv").write_text(text)
    job = ReplayJob(
        [str(tmp_path / "log.csv")], tmp_path / "out", configured("unused", window=window)
    )
    with pytest.raises(InputError, match=message):
        replay_in_spans(job, ReplayProgress(), 2)
