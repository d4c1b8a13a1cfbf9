"""JSON to the graph, beside msgspec only decoding the same bytes."""

from __future__ import annotations

import gzip
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import msgspec

from benchmarks import edge_data
from benchmarks.harness import DATA, Row, main, seconds_of
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from connectors.sources.files.source import FileSource, read_in_time_order
from streamd.graph.window import Graph

_REAL_FILES = {
    "Esplora": "esplora/mainnet_8131.jsonl.gz",
    "Bitcoin Core": "core/block_215049_v3.json",
    "bitcoin-etl": "etl/fork_block_277996_enriched.jsonl",
}
_FILE_BYTES = 200_000_000
_REPEATS = 7
_MESSAGES_A_POLL = 5000


def measure(scale: float = 1.0) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for format, name in _REAL_FILES.items():
            log = Path(folder) / "transactions.jsonl"
            transactions = write_copies(log, name, int(_FILE_BYTES * scale))
            sides = partial(_to_graph, log, transactions), partial(_decode_lines, log)
            runs = [[seconds_of(side) for side in sides] for _ in range(_REPEATS)]
            ours, peer = map(min, zip(*runs, strict=True))
            work = f"{format} JSON, file to graph, {transactions:,} transactions"
            yield _row(work, transactions, ours, peer)
    messages = _edge_messages(int(500_000 * scale))
    ours = seconds_of(partial(_decode_messages, messages), repeats=3)
    peer = seconds_of(lambda: sum(map(len, map(msgspec.json.decode, messages))), repeats=3)
    yield _row("edge events, messages to checked columns", len(messages), ours, peer)


def write_copies(log: Path, name: str, size: int) -> int:
    """Copies of a real file, each later than the last and with its own ids and addresses."""
    data = (DATA / "bitcoin" / name).read_bytes()
    lines = (gzip.decompress(data) if name.endswith(".gz") else data).splitlines()
    transactions = copy = 0
    with log.open("wb") as file:
        while file.tell() < size:
            for line in lines:
                record = _shifted(msgspec.json.decode(line), copy)
                file.write(msgspec.json.encode(record) + b"\n")
                transactions += len(record.get("tx", [record]))
                if file.tell() >= size:
                    break
            copy += 1
    return transactions


def _shifted(value, copy: int, key: str = ""):
    if isinstance(value, dict):
        return {name: _shifted(inner, copy, name) for name, inner in value.items()}
    if isinstance(value, list):
        return [_shifted(inner, copy, key) for inner in value]
    if key in ("txid", "hash", "block_hash", "address", "addresses", "scriptpubkey_address"):
        return f"{value[:-6]}{copy:06x}"
    if key == "block_timestamp":
        return str(datetime.fromisoformat(value) + timedelta(seconds=200_000 * copy))
    if key in ("time", "block_time"):
        return value + 200_000 * copy
    return value + 1000 * copy if key in ("height", "block_height", "block_number") else value


def _to_graph(log: Path, transactions: int) -> None:
    def consume(source: FileSource) -> Graph:
        graph = Graph()
        while (batch := source.poll(1.0)) is not None:
            graph.apply(batch)
        return graph

    graph = read_in_time_order([log], InputSettings(), lambda _: None, consume)
    if graph.counters.events != transactions:
        raise RuntimeError(f"the graph took {graph.counters.events} of {transactions}")


def _decode_lines(log: Path) -> None:
    decode = msgspec.json.Decoder().decode
    with log.open("rb", buffering=1 << 20) as file:
        for line in file:
            decode(line)


def _edge_messages(count: int) -> list[bytes]:
    names = ("source", "target", "weight", "time")
    return [
        msgspec.json.encode(dict(zip(names, row, strict=True)))
        for batch in edge_data.batches(count, count // 2, per_second=20)
        for row in zip(*(getattr(batch, name).tolist() for name in names), strict=True)
    ]


def _decode_messages(messages: list[bytes]) -> None:
    decoder = MessageDecoder(InputSettings(), lambda _: None)
    for start in range(0, len(messages), _MESSAGES_A_POLL):
        decoder.decode(messages[start : start + _MESSAGES_A_POLL], str)


def _row(work: str, count: int, ours: float, peer: float) -> Row:
    rates = f"{count / ours:,.0f} a second", f"msgspec decoding only, {count / peer:,.0f} a second"
    return Row(work, *rates, f"{peer / ours:.2f}x")


if __name__ == "__main__":
    main(measure)
