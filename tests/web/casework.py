"""A small case whose every figure can be worked out on paper, with names that try to be code."""

from fastapi import FastAPI
from fastapi.testclient import TestClient

from connectors.events import EventBatch
from connectors.tags import Tag
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.state.history import History
from streamd.web.context import RequestContext, StreamStatus
from streamd.web.routes import router

START = 1_700_000_000  # 2023-11-14 22:13:20 UTC
MARKUP = "<img src=x onerror=alert(1)>"
RING = [MARKUP, "a/b?c#d", "=1+1", "..", "50% é\"'&"]
LAPS = 3
HUB_PAYEES = 40
TAG = "</title><script>alert(2)</script>"
TAGS = (Tag("thief", label=TAG, abuse="ransomware"), Tag(MARKUP, label="=2+2"))


def transfers():
    """A ring that passes 10 round; a thief whose 100 rests at `left` (30), `right` (45) and
    `mule` (25); and a hub that pays 1, 2, ... 40."""
    rows = [(RING[hop % 5], RING[(hop + 1) % 5], 10) for hop in range(5 * LAPS)]
    rows += [("victim", "thief", 100), ("thief", "mule", 100), ("mule", "left", 30)]
    rows += [("mule", "right", 45), ("bell\a", "line\nbreak", 1)]
    rows += [("hub", f"payee-{n}", n) for n in range(1, HUB_PAYEES + 1)]
    return [(*row, START + 60 * at, f"tx/{at}") for at, row in enumerate(rows)]


def open_case(folder, rows=None, mode="replay", **settings):
    config = load_config(overrides={"window": "all", **settings})
    engine, history = Engine(config, TAGS), History(folder / "history.sqlite")
    engine.on_analysis = history.record_analysis
    if rows := transfers() if rows is None else rows:
        engine.graph.unit = "BTC"
        history.record(engine.ingest(EventBatch.of_edges(*zip(*rows, strict=True))))
        history.record(engine.finish())
    return RequestContext(engine, history, lambda: StreamStatus(mode, "case.csv"))


def client_of(context):
    app = FastAPI(openapi_url=None)
    app.include_router(router(context))
    return TestClient(app, base_url="http://127.0.0.1/api/v1/")
