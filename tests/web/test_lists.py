"""Our addresses and labels, through the API, the daemon and a replay's folder."""

from contextlib import closing

import pytest
from typer.testing import CliRunner

from connectors.watchlists import load_tags
from streamd.cli.main import build_app
from streamd.graph.reading import Role
from streamd.replay.folder import open_replay
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Watchlist
from streamd.web.context import RequestContext, StreamStatus
from tests.support.in_process import START, batch_of, configured, open_daemon, write_log
from tests.web.casework import bitcoin_batch, client_of, open_case, read, txid

TYPED = "0x" + "aB" * 20
ROWS = [("a", "filed", 10.0, START), ("a", TYPED.lower(), 10.0, START + 1)]


def ours_in(graph):
    names = [target for _, target, *_ in ROWS]
    return graph.has_role(graph.find_all(names), Role.OWN).tolist()


def api_of(daemon):
    status, changed = StreamStatus("live"), daemon.loop.own_changed.append
    return client_of(
        RequestContext(daemon.engine, daemon.history, lambda: status, apply_own=changed)
    )


def test_an_address_is_added_looked_up_kept_and_removed(tmp_path):
    (own := tmp_path / "ours.csv").write_text("filed,ann\n")
    config, path = configured(tmp_path / "state", watch__own=[str(own)]), f"own/{TYPED}"
    with closing(open_daemon(config, [batch_of(ROWS)])) as daemon:
        api = api_of(daemon)
        assert api.get(path).status_code == 404
        assert api.put(path, json={"customer": "bob"}).json()["address"] == TYPED.lower()
        daemon.loop.step()
        assert ours_in(daemon.engine.graph) == [True, True]
        assert read(api, "own/filed")["customer"] == "ann"
        assert [api.delete(f"own/{it}").status_code for it in ("filed", "x")] == [409, 404]
    with closing(open_daemon(config, [batch_of(ROWS)])) as daemon:
        api = api_of(daemon)
        daemon.loop.step()
        assert [it["customer"] for it in read(api, "own")["items"]] == ["bob"]
        assert daemon.engine.watchlist.customer_of(TYPED.lower()) == "bob"
        api.delete(path).raise_for_status()
        daemon.loop.step()
        assert (api.get(path).status_code, ours_in(daemon.engine.graph)) == (404, [True, False])


def test_a_replay_says_what_it_loaded_and_keeps_our_addresses_out_of_its_checkpoint(tmp_path):
    log, own, tags = write_log(tmp_path / "log.csv", ROWS), tmp_path / "own", tmp_path / "tags"
    own.write_text("".join(f"spare{n}\n" for n in range(20_000)) + f"{TYPED},bob\n")
    tags.write_text("a,Blender,mixer\nb,Bourse,exchange\nc,Someone\n")
    command = ["replay", str(log), f"--out={tmp_path / 'out'}", f"--own={own}", f"--tags={tags}"]
    said = CliRunner().invoke(build_app(), command, catch_exceptions=False).stderr
    assert "3 tagged, 0 watched, 1 risky, 2 services that end traces, 20,001 ours" in said
    assert (tmp_path / "out/state/checkpoint").stat().st_size < own.stat().st_size / 2
    engine, history = open_replay(tmp_path / "out")
    history.close()
    assert ours_in(engine.graph) == [False, True]
    assert engine.watchlist.customer_of(TYPED.lower()) == "bob"
    own.write_text("filed\n")
    with pytest.raises(Exception, match="our addresses have changed"):
        CliRunner().invoke(build_app(), [*command, "--resume"], catch_exceptions=False)


def test_exported_labels_come_back_as_they_were(tmp_path):
    context = open_case(tmp_path, [("a", "b", 1, START, "t")])
    with closing(context.history):
        api = client_of(context)
        api.put("labels/a", json={"label": "Lost it to a hacker", "watch": False})
        api.put("labels/b", json={"category": "exchange", "watch": True})
        api.put("labels/c", json={"category": "victim"})
        (tmp_path / "pack.yaml").write_text(api.get("tagpack.yaml").text)
    loaded = Watchlist(WatchSettings(), load_tags([tmp_path / "pack.yaml"]))
    for lists in (context.engine.watchlist, loaded):
        assert [*map(lists.is_watched, "abc")] == [False, True, False]
        assert [*map(lists.category_of, "abc")] == ["", "exchange", "victim"]


def test_the_routes_show_a_deposit_address_and_likely_change(tmp_path):
    context = open_case(tmp_path, bitcoin_batch())
    with closing(context.history):
        api = client_of(context)
        assert read(api, "nodes/mule")["deposit_address"] is None
        api.put("labels/exchange", json={"label": "Bourse", "category": "exchange"})
        deposit = read(api, "nodes/mule")["deposit_address"]
        assert (deposit["exchange"], [it["id"] for it in deposit["sweeps"]]) == (
            "Bourse",
            [txid(3)],
        )
        assert [it["node"] for it in read(api, "trace", node="thief")["deposits"]] == ["mule"]
        assert read(api, f"transactions/{txid(2)}")["change"]["index"] == 1
