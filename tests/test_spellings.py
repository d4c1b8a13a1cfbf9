"""Every door takes an address in any spelling. A new parameter or option must be classed here."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from typing import get_type_hints

import msgspec
import pytest
from typer.testing import CliRunner

import streamd
from connectors.arrays import strings
from connectors.events import EventBatch
from connectors.tags import Tag
from streamd.cli.main import build_app
from streamd.compute.serialization import pack, unpack
from streamd.state.history import History
from streamd.state.notes import Notes
from streamd.web.context import RequestContext
from tests.state.make_fixture import FIXTURES
from tests.support.chain_servers import Chain, EsploraServer
from tests.support.in_process import START, batch_of, write_log
from tests.support.spellings import (
    BARE_CASH,
    BECH32,
    CASH,
    CHECKSUMMED,
    ETHEREUM,
    LEGACY,
    TRON,
    TRON_HEX,
    TWINS,
)
from tests.web.casework import client_of, read

# Each node, and another way to write it. They pass money round in this order.
TYPED = {ETHEREUM: CHECKSUMMED, BECH32: f" {BECH32.upper()} ", CASH: LEGACY, TRON: TRON_HEX}
RING = [*TYPED, "bob"]
ROWS = [(RING[hop % 5], RING[(hop + 1) % 5], 100.0, START + 10 * hop) for hop in range(15)]

ADDRESS_PARAMETERS = {"node", "to", "member", "expand", "address", "prefix", "q", "nodes name"}
OTHER_PARAMETERS = {
    *("id", "alert", "case", "community", "method", "alerts name", "transaction", "deposit"),
    *("assignee", "category", "users name", "author", "subject", "kind", "open", "group"),
}
ADDRESS_OPTIONS = {"trace origin", "trace target", "communities around", "fetch addresses"}
ADDRESS_OPTIONS |= {"screen address"}
OTHER_OPTIONS = {
    *("files", "set", "format", "columns", "date_order", "since", "until", "window", "watch"),
    *("scheduler", "topic", "listen", "brokers", "state", "node", "cookie", "esplora"),
    *(
        "rewind to",
        "tags",
        "own",
        "etherscan",
        "evm",
        "sql query",
        "backtest rule",
        "backtest sweep",
    ),
    *("link", "transaction", "screen addresses"),
}


def context_of(folder, engine):
    history = History(folder / "history.sqlite")
    return RequestContext.of_replay(engine, history, "log", None)


@pytest.fixture
def api(tmp_path):
    config = streamd.load_config(overrides={"window": "all", "watch.addresses": [*TYPED.values()]})
    context = context_of(tmp_path, engine := streamd.Engine(config))
    context.history.record(engine.ingest(batch_of(ROWS)))
    context.history.record(engine.finish())
    for node in TYPED:
        context.history.notes.set_label(node, label="seen")
        engine.watchlist.ours.note(node, "ann")
    context.apply_labels()
    with closing(context.history):
        yield client_of(context)


def takes_text(schema):
    is_text = schema.get("type") == "string" and "enum" not in schema and "const" not in schema
    return is_text or any(
        map(takes_text, [*schema.get("anyOf", ()), *filter(None, [schema.get("items")])])
    )


def doors_of(api):
    """The method, path and address parameter of each route that has one, with its parameters."""
    for path, operations in read(api, "openapi.json")["paths"].items():
        path = path.removeprefix("/api/v1/")
        for method, operation in operations.items():
            names = [
                it["name"] for it in operation.get("parameters", ()) if takes_text(it["schema"])
            ]
            for name in names:
                keys = {name, f"{path.partition('/')[0]} {name}"}
                assert keys & (ADDRESS_PARAMETERS | OTHER_PARAMETERS), (
                    f"is {path} {name} an address?"
                )
                if keys & ADDRESS_PARAMETERS and method != "delete" and path != "graph/folded":
                    yield method, path, name, names


def test_every_route_answers_alike_for_every_spelling(api):
    doors = list(doors_of(api))
    assert len(doors) >= 23
    for method, path, name, names in doors:

        def answer(address, method=method, path=path, name=name, names=names):
            given = {"node": "bob"} if "node" in names else {}
            given |= {"to": "bob"} if path == "paths" else {}
            edit = {"customer": "ann"} if path.startswith("own") else {"category": "user"}
            body = edit if method == "put" else None
            url = path.replace(f"{{{name}}}", address)
            response = api.request(method, url, params=given | {name: address}, json=body)
            assert response.status_code == 200, (path, name, response.text)
            if "json" not in response.headers["content-type"]:
                return response.text
            return response.json() | {"time": None, "version": None} if body else response.json()

        for node, typed in TYPED.items():
            expected = answer(node)
            assert answer(typed) == expected, (path, name, typed)
            if name != "expand":  # only those that are drawn can be expanded
                assert node in json.dumps(expected), (path, name)
    assert read(api, "labels")["total"] == len(TYPED)


def test_the_beginning_of_another_spelling_finds_the_address(api):
    for node, typed in {ETHEREUM: CHECKSUMMED, BECH32: BECH32.upper(), CASH: BARE_CASH}.items():
        assert [it["node"] for it in read(api, "search", prefix=typed[:12])] == [node]
        assert [it["node"] for it in read(api, "find", q=typed[:12])["addresses"]] == [node]
    assert sorted(it["node"] for it in read(api, "find", q="seen")["addresses"]) == sorted(TYPED)


def run(*arguments):
    result = CliRunner().invoke(build_app(), [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0
    return result.stdout


def test_every_option_that_takes_text_is_classed():
    found = set()
    for command in build_app().registered_commands:
        for name, kind in get_type_hints(command.callback).items():
            if kind in (str, str | None, list[str], list[str] | None) and name not in OTHER_OPTIONS:
                found.add(f"{command.name} {name}")
    assert found - OTHER_OPTIONS == ADDRESS_OPTIONS


@pytest.mark.parametrize(
    "command",
    [
        "trace --in-time --details --from",
        "trace --from bob --to",
        "communities --around",
        "screen --address",
    ],
)
def test_every_command_answers_alike_for_every_spelling(tmp_path, command):
    name, *options = command.split()
    log = write_log(tmp_path / "log.csv", ROWS)
    for node, typed in TYPED.items():
        assert node in (expected := run(name, log, *options, node))
        assert run(name, log, *options, typed) == expected


def test_fetch_asks_for_the_one_spelling():
    chain = Chain()
    chain.pay([chain.mine("victim")], (BECH32, 1000))
    chain.mine()
    with EsploraServer(chain) as server:
        assert BECH32 in run("fetch", "--esplora", server.url, TYPED[BECH32])


def test_the_library_takes_every_spelling():
    graph = streamd.Graph()
    graph.apply(EventBatch.of_edges([CHECKSUMMED, "bob", CASH], ["bob", BARE_CASH, ETHEREUM]))
    scores = streamd.markov_centrality(graph)
    assert set(scores) == {ETHEREUM, "bob", CASH} and scores[CHECKSUMMED] == scores[ETHEREUM]
    assert streamd.trace(graph, LEGACY) == streamd.trace(graph, CASH)
    (circle,) = streamd.find_communities(graph, around=CHECKSUMMED)
    assert set(circle.members) == set(scores)
    with pytest.raises(KeyError):
        scores["Bob"]


@pytest.mark.parametrize(
    ("in_stream", "listed"),
    [(CASH, CASH), (CASH, BARE_CASH), (BARE_CASH, LEGACY), *TWINS, *(it[::-1] for it in TWINS)],
)
def test_a_listed_address_pages_in_any_form_and_its_node_is_not_renamed(
    tmp_path, in_stream, listed
):
    transaction = {
        "txid": "01" * 32,
        "vin": [{"txid": "09" * 32, "addresses": [in_stream], "value": "300000000"}],
        "vout": [{"addresses": ["payee"], "value": "299990000"}],
        "blockHeight": 100,
        "blockTime": START,
    }
    (tmp_path / "log.json").write_text(json.dumps(transaction))
    (tmp_path / "list.txt").write_text(listed)
    run(
        "replay", tmp_path / "log.json", "--watch", tmp_path / "list.txt", "--out", tmp_path / "out"
    )
    alerts = map(json.loads, (tmp_path / "out" / "alerts.jsonl").read_text().splitlines())
    node = CASH if in_stream == BARE_CASH else in_stream
    assert (node, "critical") in {(alert["node"], alert["severity"]) for alert in alerts}


def test_labels_that_a_release_stored_as_typed_are_found_and_joined(tmp_path):
    path = tmp_path / "notes.sqlite"
    path.write_bytes((FIXTURES / "format-2" / "noted" / "notes.sqlite").read_bytes())
    rows = [(CHECKSUMMED, "thief", "user", 1, 5.0), (ETHEREUM, "Lazarus", "", 0, 7.0)]
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM labels")
        rows.append((LEGACY, "", "", 1, 9.0))
        database.executemany("INSERT INTO labels VALUES (?, ?, ?, ?, ?)", rows)
    with closing(Notes(path)) as notes:
        joined = msgspec.structs.astuple(notes.label(CHECKSUMMED))[:5]
        assert joined == (ETHEREUM, "Lazarus; thief", "user", True, 7.0)
        assert notes.label(BARE_CASH).watch
        notes.set_label(CASH, watch=False)
        assert [label.address for label in notes.labels()] == [ETHEREUM]


def test_a_node_that_a_release_named_otherwise_is_found_and_its_money_is_followed_on(tmp_path):
    """The thief paid `TRON_HEX` before the upgrade, which pays on after it."""
    tags, engine = [Tag("thief")], streamd.Engine(tags=[Tag("thief")])
    before = EventBatch.of_edges(["thief"], ["?"], 100.0, START, ["first"])
    engine.ingest(replace(before, target=strings([TRON_HEX])))
    engine.close_tick()
    saved = engine.freeze()()
    header = unpack(saved["graph/header"], dict)
    del header["former_names"]
    saved["graph/header"] = pack(header)
    for _ in range(2):  # the second time from a checkpoint of this release
        engine = streamd.Engine.restore(
            saved, engine.config, [*tags, Tag(TRON, "mule", watch=False)]
        )
        saved = engine.freeze()()
    rows = ["thief", TRON_HEX], [TRON, "bob"], 100.0, [START, START + 100], ["first", "second"]
    engine.ingest(EventBatch.of_edges(*rows))
    engine.close_tick()
    assert (engine.summary().duplicates, engine.graph.nodes) == (1, 3)
    assert [(it.origin, it.held) for it in engine.monitor.exposure_of("bob")] == [("thief", 100)]
    with closing((context := context_of(tmp_path, engine)).history):
        for typed in (TRON, TRON_HEX, TRON_HEX.upper()):
            page = read(client_of(context), "nodes", name=typed)
            assert (page["node"], page["label"], page["activity"]["transfers"]) == (
                TRON_HEX,
                "mule",
                2,
            )
