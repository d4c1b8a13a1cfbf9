"""The API on a window of 5 million transfers, while the engine ingests as fast as it can.

Ingestion never rests here, so every millisecond that a request takes from it shows. The clients
are in another process. Spells with and without dashboards alternate, so that drift cancels.
"""

from __future__ import annotations

import http.client
import json
import multiprocessing
import random
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import numpy as np

from benchmarks.harness import Row, main

_TRANSFERS = 5_000_000
_BATCH_RECORDS = 2000
_POLL_SECONDS = 3.0  # as in streamd/web/static/app.js
_SPELL_SECONDS = 6.0
_SPELLS = 5
_PROBE_SECONDS = 40.0
_CASEWORK_SECONDS = 30.0
_SCREENING_SECONDS = 30.0
_EXPORT_SECONDS = 60.0
_EXPORTERS = 8
_SCREENINGS_A_SECOND = 25  # asked for; the target is 20


class BusyError(RuntimeError):
    """The budget for searches is used up."""


class Client:
    def __init__(self, authority: str) -> None:
        self._connection = http.client.HTTPConnection(authority, timeout=300)

    def get(self, path: str, **parameters: object) -> Any:
        """None for an address that has just left the window."""
        return self._ask("GET", f"{path}?{urlencode(parameters)}")

    def put(self, path: str, **body: object) -> Any:
        return self._ask("PUT", path, json.dumps(body).encode())

    def _ask(self, method: str, path: str, body: Any = None) -> Any:
        self._connection.request(method, f"/api/v1/{path}", body)
        response = self._connection.getresponse()
        body = json.loads(response.read())
        if response.status == 429:
            raise BusyError
        if response.status not in (200, 404):
            raise RuntimeError(f"{path}: {response.status} {body}")
        return body if response.status == 200 else None


def _refresh(client: Client, tab: int, community: str, node: str) -> None:
    """What one open tab asks for, with all its parts due. A browser asks for less."""
    client.get("session")
    client.get("status")
    brief = {"evidence": False, "limit": 5}
    if tab < 4:
        client.get("series")
        client.get("communities", status="active", **brief)
        client.get("alerts", status="firing", severity="warning", **brief)
        client.get("centrality", limit=8)
    elif tab < 6:
        client.get("alerts", evidence=False, limit=25, offset=25 * (tab - 4))
    elif tab < 8:
        client.get(f"communities/{community}")
        client.get("graph", community=community)
        client.get("alerts", community=community, **brief)
    else:
        client.get("nodes", name=node)
        client.get("alerts", node=node, **brief)


def watch(authority: str, communities: list[str], nodes: list[str], seconds: float) -> None:
    """Ten dashboards, their refreshes spread evenly."""
    client, start = Client(authority), time.monotonic()
    # Two address tabs trace both ways every 30 s: four traces in five spells.
    with suppress(BusyError):
        direction = random.choice(["forward", "backward"])
        client.get("trace", node=nodes[0], direction=direction, limit=6)
    for turn in range(round(10 * seconds / _POLL_SECONDS)):
        _refresh(client, turn % 10, communities[turn % 2], nodes[turn % 2])
        time.sleep(max(0, start + (turn + 1) * _POLL_SECONDS / 10 - time.monotonic()))


def probe(
    authority: str, communities: list[str], nodes: list[str], seconds: float
) -> dict[str, list[float]]:
    """Seconds for each answer, by kind of route. A number in each request defeats the cache."""
    client, chance, end = Client(authority), random.Random(0), time.monotonic() + seconds
    taken: dict[str, list[float]] = defaultdict(list)
    while time.monotonic() < end:
        page = {"offset": chance.randrange(200), "limit": chance.randrange(40, 60)}
        requests: list[tuple[str, str, dict[str, Any]]] = [
            ("list", "communities", page),
            ("list", "alerts", page),
            ("list", "centrality", page),
            ("list", "clusters", page),
            ("detail", "summary", {}),
            ("detail", f"communities/{chance.choice(communities)}", {}),
            ("detail", "graph", {"community": chance.choice(communities)}),
            ("detail", "nodes", {"name": chance.choice(nodes)}),
            ("on demand", chance.choice(["trace", "circles"]), {"node": chance.choice(nodes)}),
            ("on demand", "search", {"prefix": chance.choice(nodes)[:12]}),
        ]
        for kind, path, parameters in requests:
            start = time.perf_counter()
            try:
                client.get(path, **parameters)
                taken[kind].append(time.perf_counter() - start)
            except BusyError:
                taken["refused on demand"].append(time.perf_counter() - start)
            time.sleep(0.02)
    return taken


def casework(
    authority: str, nodes: list[str], ids: list[str], seconds: float
) -> dict[str, list[float]]:
    """Seconds for each answer, by route. Each write empties the cache, so none comes from it."""
    client, chance, end = Client(authority), random.Random(0), time.monotonic() + seconds
    alerts = [alert["id"] for alert in client.get("alerts", evidence=False, limit=200)["items"]]
    taken: dict[str, list[float]] = defaultdict(list)
    while time.monotonic() < end:
        node, id, alert = map(chance.choice, (nodes, ids, alerts))
        text = chance.choice([node, node[:12], id, id[:10], alert[:8], "No Such Label"])
        state = chance.choice(["reviewing", "escalated", "dismissed"])
        for kind, request in (
            ("find", partial(client.get, "find", q=text)),
            ("transaction", partial(client.get, f"transactions/{quote(id, safe='')}")),
            ("triage", partial(client.put, f"alerts/{alert}/triage", state=state, note=text)),
        ):
            start = time.perf_counter()
            request()
            taken[kind].append(time.perf_counter() - start)
            time.sleep(0.02)
    return taken


def screening(authority: str, nodes: list[str], seconds: float) -> tuple[float, float]:
    """Addresses screened a second, one after another, and the share of them that were exposed."""
    client, start, exposed = Client(authority), time.monotonic(), []
    for turn, node in enumerate(cycle(nodes)):
        if (now := time.monotonic()) >= start + seconds:
            break
        time.sleep(max(0, start + turn / _SCREENINGS_A_SECOND - now))
        with suppress(BusyError):
            if found := client.get("screen", node=node):
                exposed.append(bool(found["sources"]))
    return len(exposed) / (time.monotonic() - start), float(np.mean(exposed))


def export(authority: str, hub: str, seconds: float) -> int:
    """Eight readers export a hub again and again. Gives the number of files that they got."""
    end = time.monotonic() + seconds

    def read(_: int) -> int:
        files = 0
        while time.monotonic() < end:
            try:
                files += bool(Client(authority).get("export", node=hub, format="json"))
            except BusyError:
                time.sleep(1)
        return files

    with ThreadPoolExecutor(_EXPORTERS) as readers:
        return sum(readers.map(read, range(_EXPORTERS)))


class Bench:
    """A full window with one recompute behind it, and a stream that goes on."""

    def __init__(self, folder: Path, transfers: int) -> None:
        from connectors.sources.synthetic.source import SyntheticSource
        from streamd.config_loader import load_config
        from streamd.engine import Engine
        from streamd.state.history import History

        settings = {"window": "all", "max_edges": transfers, "server.listen": "127.0.0.1:0"}
        source = SyntheticSource(0, batch_records=_BATCH_RECORDS)
        self.engine = Engine(load_config(overrides=settings), source.tags, inline_recompute=False)
        self.history, self._batches = History(folder / "history.sqlite"), iter(source)
        while not (summary := self.engine.summary()).evicted:
            if summary.transfers < 0.75 * transfers:  # to fill it sooner
                self.engine.graph.apply(next(self._batches))
                self.engine.graph.close_tick()
            else:
                self._step()
        if job := self.engine.begin_recompute(force=True):
            self.history.record(self.engine.end_recompute(analysis := job()))
            self.history.record_analysis(analysis)

    def _step(self) -> None:
        self.history.record(self.engine.ingest(next(self._batches)))

    def ingest_during(self, work: Future[Any]) -> tuple[int, float]:
        """Events taken in, and the seconds that this took."""
        before, start = self.engine.summary().events, time.perf_counter()
        while not work.done():
            self._step()
        work.result()
        return self.engine.summary().events - before, time.perf_counter() - start

    def subjects(self) -> tuple[list[str], list[str]]:
        """Communities and addresses to ask about; the two largest hubs come first."""
        graph = self.engine.graph
        sizes = graph.adjacency.nodes["size"]
        recent = graph.all_transfers(max(0, graph.log_end - 1000)).source
        nodes = graph.names([*np.argsort(-sizes)[:20], *recent[:180]])
        return [community.id for community in self.history.communities(limit=300)], nodes

    def deposits(self) -> tuple[list[str], list[str]]:
        """The payees and the ids of transfers from all over the window's newer half."""
        graph = self.engine.graph
        rows = graph.all_transfers((graph.log_start + graph.log_end) // 2)
        rows = rows[np.random.default_rng(0).integers(len(rows), size=2000)]
        return graph.names(rows.target), graph.ids(rows.payment)


def measure(scale: float = 1.0) -> Iterator[Row]:
    from streamd.web.context import RequestContext, StreamStatus
    from streamd.web.server import Probes, Server

    transfers, spawn = int(_TRANSFERS * scale), multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, spawn) as clients:
        bench = Bench(Path(folder), transfers)
        server = Server(bench.engine.config, Probes())
        server.site.open(RequestContext(bench.engine, bench.history, lambda: StreamStatus("live")))
        authority = server.url.partition("//")[2]
        with server:
            clients.submit(probe, authority, *bench.subjects(), 3.0).result()  # compiles
            alone, watched = np.zeros(2), np.zeros(2)
            for _ in range(max(1, round(_SPELLS * scale**0.5))):
                alone += bench.ingest_during(clients.submit(time.sleep, _SPELL_SECONDS))
                tabs = clients.submit(watch, authority, *bench.subjects(), _SPELL_SECONDS)
                watched += bench.ingest_during(tabs)
            probes = clients.submit(
                probe, authority, *bench.subjects(), _PROBE_SECONDS * scale**0.5
            )
            bench.ingest_during(probes)
            clients.submit(casework, authority, *bench.deposits(), 1.0).result()  # compiles
            work = clients.submit(
                casework, authority, *bench.deposits(), _CASEWORK_SECONDS * scale**0.5
            )
            bench.ingest_during(work)
            clients.submit(screening, authority, bench.deposits()[0], 1.0).result()
            screened = clients.submit(
                screening, authority, bench.deposits()[0], _SCREENING_SECONDS * scale**0.5
            )
            bench.ingest_during(screened)
            hub = bench.subjects()[1][0]
            files = clients.submit(export, authority, hub, _EXPORT_SECONDS * scale**0.5)
            events, exporting = bench.ingest_during(files)
        bench.history.close()

    window = f"{transfers:,} transfers"
    for kind, seconds in (probes.result() | work.result()).items():
        median, worst = np.percentile(seconds, [50, 99]) * 1000
        figure = f"{worst:.0f} ms at the 99th percentile, {median:.0f} ms median"
        what = f"API {kind} routes during ingestion, {window}, {len(seconds)} requests"
        yield Row(what, figure, "target: about 100 ms", f"{worst / 100:.2f}")
    rate, exposed = screened.result()
    yield Row(
        f"Screening during ingestion, {window}, {_SCREENINGS_A_SECOND} asked for a second",
        f"{rate:.1f} addresses/s, {exposed:.0%} of them exposed",
        "target: 20 addresses/s",
        f"{rate / 20:.2f}",
    )
    rate, base = watched[0] / watched[1], alone[0] / alone[1]
    yield Row(
        f"Ingestion with ten dashboards open, {window}",
        f"{rate:,.0f} events/s",
        f"none open: {base:,.0f} events/s",
        f"{rate / base:.2f}",
    )
    yield Row(
        f"Ingestion while eight readers export a hub, {window}, {files.result()} files",
        f"{events / exporting:,.0f} events/s",
        f"no reader: {base:,.0f} events/s",
        f"{events / exporting / base:.2f}",
    )


if __name__ == "__main__":
    main(measure)
