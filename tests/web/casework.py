"""A small case whose every figure can be worked out on paper, with names that try to be code."""

import json
import re
import subprocess
from contextlib import contextmanager
from xml.etree import ElementTree

from fastapi import FastAPI
from fastapi.testclient import TestClient

from connectors.events import EventBatch
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from connectors.tags import Tag
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.state.history import History
from streamd.state.inputs import Inputs
from streamd.web.context import RequestContext
from streamd.web.routes import router
from streamd.web.server import Probes, Server
from tests.support.environment import STREAMD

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


def ring_payments(count):
    """10 goes round five addresses, a hop every ten seconds."""
    return [(f"r{n % 5}", f"r{(n + 1) % 5}", 10, START + 10 * n, f"ring-{n}") for n in range(count)]


def layering():
    """Amid small payments, a thief's 40,000 goes through 20 and then 40 addresses to 40 more."""
    rows = [
        (f"buyer{n}", f"shop{n % 50}", 1 + n % 9, START + 40 * n, f"sale{n}") for n in range(500)
    ]
    case = [("thief", f"first{n}", 2000) for n in range(20)]
    case += [(f"first{n // 2}", f"second{n}", 1000) for n in range(40)]
    case += [(f"second{n}", f"out{n}", 1000) for n in range(40)]
    rows += [(*row, START + 10_000 + 30 * n, f"case{n}") for n, row in enumerate(case)]
    return sorted(rows, key=lambda row: row[3])


def txid(number):
    return f"{number:02x}" + "ab" * 31


def bitcoin_batch():
    """The thief's coin of 10 and a partner's 1 pay a mule 8, with 2 as change and 1 as the fee."""

    def message(number, inputs, outputs):
        def coin(address, value):
            return {"scriptpubkey_address": address, "value": round(value * 1e8)}

        vin = [{"txid": txid(parent), "vout": 0, "prevout": coin(*it)} for parent, *it in inputs]
        block = {
            "block_height": 100 + number,
            "block_hash": txid(100 + number),
            "block_time": START + 600 * number,
        }
        fields = {
            "vin": vin,
            "vout": [coin(*it) for it in outputs],
            "status": {"confirmed": True, **block},
        }
        return json.dumps({"txid": txid(number), **fields}).encode()

    messages = [
        message(1, [(90, "victim", 10)], [("thief", 10)]),
        message(2, [(1, "thief", 10), (91, "partner", 1)], [("mule", 8), ("thief", 2)]),
        message(3, [(2, "mule", 8)], [("exchange", 7.5)]),
    ]
    return MessageDecoder(InputSettings(), print).decode(messages, str)[0]


def open_case(folder, rows=None, **settings):
    """A finished replay of `rows`, which may be a batch."""
    config = load_config(overrides={"window": "all", **settings})
    engine, history = Engine(config, TAGS), History(folder / "history.sqlite")
    engine.on_analysis = history.record_analysis
    if len(rows := transfers() if rows is None else rows):
        engine.graph.unit = "BTC"
        is_batch = isinstance(rows, EventBatch)
        history.record(
            engine.ingest(rows if is_batch else EventBatch.of_edges(*zip(*rows, strict=True)))
        )
        history.record(engine.finish())
    return RequestContext.of_replay(engine, history, "case.csv", Inputs())


@contextmanager
def served(folder, *options):
    """The URL and the process of a real `streamd serve`."""
    command = [*STREAMD, "serve", folder, "--listen", "127.0.0.1:0", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://[\d.:]+", process.stdout.readline())[0], process
        finally:
            process.terminate()


@contextmanager
def serving(context, config=None):
    """The URL of a server in this process."""
    server = Server(config or context.engine.config, Probes(), context.history.notes.path.parent)
    server.site.open(context)
    with server:
        yield server.url


def read(api, path, **parameters):
    return api.get(path, params=parameters).raise_for_status().json()


def body_of(report):
    return ElementTree.fromstring(report[report.index("<body>") : report.index("</html>")])


def client_of(context):
    app = FastAPI(openapi_url=None)
    app.include_router(router(context))
    return TestClient(app, base_url="http://127.0.0.1/api/v1/")


FIRST, SECOND, COLLECTOR = (f"0x{digits * 20}" for digits in ("ab", "cd", "ef"))


def two_thefts(folder, **settings):
    """Two watched addresses pay 100 and 60 to a mule each. Hours later both mules pay one collector
    all but 10. It pays that on, which makes the two cases one."""
    rows = [(FIRST, "mule-1", 100), (SECOND, "mule-2", 60)]
    rows += [("mule-1", COLLECTOR, 90), ("mule-2", COLLECTOR, 50), (COLLECTOR, "out", 140)]
    rows = [(*row, START + 3600 * at, f"tx-{at}") for at, row in enumerate(rows)]
    return open_case(folder, rows, **{"watch.addresses": [FIRST, SECOND]}, **settings)


THEFTS = [("ann", "mule-a", 100.123456789), ("bob", "mule-b", 60)]


def decoded(messages):
    encoded = [json.dumps(it).encode() for it in messages]
    return MessageDecoder(InputSettings(), print).decode(encoded, str)[0]


def payments(rows, first_hour=0):
    return decoded(
        {"source": source, "target": target, "weight": weight, "time": START + 3600 * hour}
        | {"id": f"tx-{hour}"}
        for hour, (source, target, weight) in enumerate(rows, first_hour)
    )
