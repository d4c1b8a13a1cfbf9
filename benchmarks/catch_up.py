"""Catching up from a node and from an Esplora server, beside reading the same blocks from a file.

Real mainnet transactions are repeated under new ids. Each server runs in a process of its own and
answers from memory. Both sides feed the same engine, as a replay and the daemon do.
"""

from __future__ import annotations

import gzip
import json
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache, partial
from pathlib import Path

from benchmarks.harness import DATA, Row, main
from connectors.events import EventBatch
from connectors.sources.table import choose_source
from streamd import Engine, Graph, load_config, read_events
from tests.support.chain_servers import START, Chain, CoreServer, EsploraServer, Server

_TRANSACTIONS = 100_000
_BLOCK_TRANSACTIONS = 2500
_ROUNDS = 3


def measure(scale: float = 1.0) -> Iterator[Row]:
    blocks = max(int(_TRANSACTIONS * scale) // _BLOCK_TRANSACTIONS, 2)
    for kind, make in (("node", _core), ("esplora", _esplora)):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "blocks.jsonl")
            with apart(make(blocks, path)) as url:
                for work, sink in (("the window alone", _window), ("with analysis", _engine)):
                    sides = partial(_served, kind, url, blocks), partial(read_events, path)
                    rates = [[_rate(side(), sink()) for side in sides] for _ in range(_ROUNDS)]
                    ours, file = map(max, zip(*rates, strict=True))
                    yield Row(
                        f"catching up with `--{kind}`, {blocks} blocks, {work}",
                        f"{ours:,.0f} transactions/s",
                        f"from a file {file:,.0f}",
                        f"{ours / file:.2f} of it",
                    )


def _window() -> Callable[[EventBatch], object]:
    return Graph().apply


def _engine() -> Callable[[EventBatch], object]:
    return Engine(load_config()).ingest


def _rate(batches: Iterator[EventBatch], sink: Callable[[EventBatch], object]) -> float:
    start, transactions = time.perf_counter(), 0
    for batch in batches:
        sink(batch)
        transactions += int(batch.is_transaction().sum())
    return transactions / (time.perf_counter() - start)


def _served(kind: str, url: str, last: int) -> Iterator[EventBatch]:
    config = load_config(overrides={f"{kind}.url": url, f"{kind}.from_height": 1})
    chosen = choose_source(config.source_tables())
    with closing(chosen.open(config.input, None, print)) as source:
        while (progress := source.progress()) is None or progress.height < last:
            yield source.poll(1.0)


@contextmanager
def apart(server: Server) -> Iterator[str]:
    process = multiprocessing.get_context("fork").Process(target=server.serve, daemon=True)
    process.start()
    try:
        yield server.url.replace("://", "://alice:s3cret@")
    finally:
        process.kill()
        process.join()


def _repeated(transactions: list[dict], blocks: int) -> Iterator[list[dict]]:
    text, pool, copies = json.dumps(transactions), [], 0
    for _ in range(blocks):
        while len(pool) < _BLOCK_TRANSACTIONS:
            copies += 1
            pool += json.loads(re.sub(r'("txid": ")\w{6}', rf"\g<1>{copies:06x}", text))
        yield pool[:_BLOCK_TRANSACTIONS]
        del pool[:_BLOCK_TRANSACTIONS]


def _core(blocks: int, path: Path) -> Server:
    files = sorted((DATA / "bitcoin" / "core").glob("block_*_v3.json"))
    real = [each for file in files for each in json.loads(file.read_bytes())["tx"][1:]]
    texts = {
        height: json.dumps(
            {
                "hash": f"{height:064x}",
                "previousblockhash": f"{height - 1:064x}",
                "height": height,
                "time": START + 600 * height,
                "tx": transactions,
            },
            separators=(",", ":"),
        ).encode()
        for height, transactions in enumerate(_repeated(real, blocks), 1)
    }
    path.write_bytes(b"\n".join(texts.values()))
    return CoreServer(texts)


def _esplora(blocks: int, path: Path) -> Server:
    with gzip.open(DATA / "bitcoin" / "esplora" / "mainnet_8131.jsonl.gz") as file:
        real, chain = [*map(json.loads, file)], Chain()
    for transactions in _repeated(real, blocks):
        chain.transactions |= {each["txid"]: each for each in transactions}
        chain.mine(ids=[each["txid"] for each in transactions])
    path.write_text("\n".join(map(json.dumps, chain.confirmed()[1:])))
    server = EsploraServer(chain)
    answer = server.answer

    @cache
    def remembered(route: str) -> tuple[int, bytes]:
        status, body = answer(route)
        return status, body if isinstance(body, bytes) else json.dumps(body).encode()

    server.answer = lambda route, *_: remembered(route)
    return server


if __name__ == "__main__":
    main(measure)
