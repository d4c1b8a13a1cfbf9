"""What earlier releases stored must open whole, and the daemon must go on from it."""

import json
import shutil
from contextlib import closing

import msgspec
import pytest

from streamd.config import Config
from streamd.state.position import SourcePosition
from tests.state.make_fixture import COIN_SETTINGS, FIXTURES, SETTINGS, batches, theft, written
from tests.support.in_process import START, Inbox, batch_of, configured, open_daemon, ring_rows

WATCHED = ["thief", "partner", "payroll"]


@pytest.mark.parametrize("name", sorted(path.name for path in FIXTURES.glob("format-*")))
def test_the_daemon_goes_on_from_each_released_format(tmp_path, name):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "state")
    expected = json.loads((folder / "expected.json").read_text())
    log, inbox = batches(), Inbox()
    with closing(open_daemon(configured(folder, **SETTINGS), log, inbox)) as daemon:
        engine, history = daemon.engine, daemon.history
        assert msgspec.to_builtins(engine.summary()).items() >= expected["summary"].items()
        communities = {c.id: [list(c.members), c.status] for c in history.each_community()}
        assert communities == expected["communities"]
        assert {alert.id: alert.status for alert in history.each_alert()} == expected["alerts"]
        assert json.loads(json.dumps(engine.analysis.top("markov", 1))) == expected["centrality"]

        # The first three hops are already in the window, under the same ids.
        rows = ring_rows("begun-", START + 4300)
        log.append(batch_of([(*row, f"{31 + number:064x}") for number, row in enumerate(rows)]))
        for _ in range(3):
            daemon.loop.step()
        assert engine.summary().duplicates == 3
        assert engine.summary().events == expected["summary"]["events"] + 12
        assert {found.members[0] for found in engine.communities()} == {"begun-0", "open-0"}
        daemon.senders.all[0].step(0)
    assert {id for id, _ in inbox.reports()} >= set(expected["alerts"])


@pytest.mark.parametrize("name", sorted(path.parent.name for path in FIXTURES.glob("*/coins")))
def test_stored_coins_flows_and_exposure_go_on(tmp_path, name):
    folder = shutil.copytree(FIXTURES / name / "coins", tmp_path / "state")
    expected, (chain, coins) = json.loads((folder / "expected.json").read_text()), theft()
    log, stored = [written(chain, tmp_path)], len(chain.lines)
    chain.pay(coins[:1], ("exchange", 20_000_000))
    del chain.lines[:stored]
    log.append(written(chain, tmp_path))
    with closing(open_daemon(configured(folder, **COIN_SETTINGS), log, Inbox())) as daemon:
        engine, history = daemon.engine, daemon.history
        assert msgspec.to_builtins(engine.summary()).items() >= expected["summary"].items()
        assert {alert.id: alert.status for alert in history.each_alert()} == expected["alerts"]
        for _ in range(3):
            daemon.loop.step()
        history.record(engine.walk_idle())
        (flow,), (exposure,) = engine.communities(), engine.monitor.exposure_of("exchange")
        assert (flow.shape, flow.sources, flow.principal) == ("layering", ("thief",), 0.8)
        assert flow.id in expected["communities"] and "exchange" in flow.destinations
        assert (exposure.origin, exposure.held) == ("thief", pytest.approx(0.2))
        assert len(history.evidence.of(flow.id)) == 1 + 2 + 4 + 4 + 4 + 1


def test_stored_alerts_keep_their_ids_triage_and_labels_and_get_cases(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-2" / "noted", tmp_path / "state")
    expected = json.loads((folder / "expected.json").read_text())
    settings = {"watch__addresses": WATCHED, "recompute__periodic": False}
    with closing(open_daemon(configured(folder, **settings), [], Inbox())) as daemon:
        alerts, notes = list(daemon.history.each_alert()), daemon.history.notes
        triage = msgspec.json.encode(notes.triage_of(list(expected["alerts"])))
        labels = msgspec.to_builtins(notes.labels())
        cases = {name: it.id for it in daemon.history.cases(merged=False) for name in it.watched}
    told = {a.id: [a.name, a.node, a.severity, a.status, a.summary] for a in alerts}
    assert told == expected["alerts"]
    # That release kept no authors and no versions.
    assert json.loads(triage) == {
        id: it | {"version": 0, "trail": [change | {"author": ""} for change in it["trail"]]}
        for id, it in expected["triage"].items()
    }
    assert labels == [
        it | {"address": it["address"].lower(), "version": 0} for it in expected["labels"]
    ]
    assert cases["thief"] == cases["partner"] != cases["payroll"]
    assert {(a.node, a.case) for a in alerts if a.node} == set(cases.items())


def test_a_state_with_an_earlier_default_cap_can_be_resumed():
    saved = SourcePosition("replay", b"", {"max_edges": 50_000_000})
    assert saved.differences(Config()) == []
    assert saved.differences(Config(max_edges=9)) == ["max_edges was 50000000 and is now 9"]
