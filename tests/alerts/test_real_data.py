"""Alerts on real Bitcoin transactions, with default settings."""

import json
from collections import Counter

import pytest
from pytest import approx

from connectors.events import Kind
from connectors.sources.files.source import FileSource
from streamd.config import Config
from streamd.engine import Engine
from streamd.findings.records import Findings
from tests.support.environment import data_file, run_streamd

WANNACRY = "115p7UMMngoj1pMvkpHijcRdfJNXj6LrLn"


@pytest.fixture(scope="module")
def mainnet():
    """The findings, and the ids of the CoinJoins. Two well-known ones are among them."""
    names = "mainnet_8131.jsonl.gz", "wabisabi-coinjoin.json", "whirlpool-coinjoin.json"
    paths = [str(data_file(f"bitcoin/esplora/{name}")) for name in names]
    source, engine = FileSource(paths, Config().input, notify=print), Engine(Config())
    found, mixes = [], set()
    while (batch := source.poll(1)) is not None:
        found.append(engine.ingest(batch))
        kinds = zip(batch.id.to_pylist(), batch.kind, strict=True)
        mixes |= {id for id, kind in kinds if kind == Kind.COINJOIN}
    return Findings.concat([*found, engine.finish()]), mixes


def test_ordinary_mainnet_traffic_hardly_pages(mainnet):
    findings, _ = mainnet
    assert findings.communities
    assert len({alert.id for alert in findings.alerts if alert.severity != "info"}) <= 50


def test_no_coinjoin_is_reported_as_a_ring(mainnet):
    findings, mixes = mainnet
    assert len(mixes) >= 2
    rings = [c for c in findings.communities if c.shape in ("ring", "cycle")]
    assert mixes.isdisjoint(transfer.id for ring in rings for transfer in ring.evidence)


def test_the_wannacry_ransom_is_followed_out_of_its_address(tmp_path):
    history = data_file("bitcoin/blockchain_info/wannacry_rawaddr_1.json")
    pack = data_file("illicit/tagpacks/ransomware.yaml")
    run_streamd("replay", history, "--out", tmp_path, "--window", "all", "--watch", pack)
    alerts = list(map(json.loads, (tmp_path / "alerts.jsonl").read_text().splitlines()))

    # Straight from the file: the transactions that spend from the address, and whom they pay.
    paid, spent_in = Counter(), {}
    for transaction in json.loads(history.read_text())["txs"]:
        if {leg["prev_out"]["addr"] for leg in transaction["inputs"]} == {WANNACRY}:
            for output in transaction["out"]:
                paid[output["addr"]] += output["value"] / 1e8
                spent_in[output["addr"]] = transaction["hash"]

    (spent,) = [a for a in alerts if a["name"] == "watchlist" and a["severity"] == "critical"]
    assert spent["node"] == WANNACRY and "wannacry" in spent["summary"].lower()
    assert {each["target"]: each["id"] for each in spent["evidence"]} == spent_in
    assert spent["figures"]["amount"] == approx(paid.total())
    (case,) = [a for a in alerts if a["name"] == "exposure" and a["node"] == WANNACRY]
    assert set(case["members"]) == {WANNACRY, *paid}
    assert case["figures"]["amount"] - case["figures"]["fees"] == approx(paid.total())
    assert {each["target"]: each["id"] for each in case["evidence"]} == spent_in
    assert [part["fate"] for part in case["breakdown"]] == ["resting", "fees"]
    assert case["remarks"] == ["The money was followed coin by coin."]
