"""How the time to refuse a file of broken JSON grows with its size."""

from __future__ import annotations

import gzip
import re
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import cycle, islice
from pathlib import Path

from benchmarks.harness import DATA, Row, main, seconds_of
from connectors.errors import InputError
from connectors.formats.settings import InputSettings
from connectors.sources.files.source import FileSource, read_in_time_order

_LINES = 8131  # the whole mainnet file
_DAMAGE = {
    "the closing quote of each address removed": (rb'(_address": ?"[^"]*)"', rb"\1"),
    "the last brace of each line removed": (rb"\}\n", b"\n"),
}


def measure(scale: float = 1.0) -> Iterator[Row]:
    lines = gzip.decompress((DATA / "bitcoin/esplora/mainnet_8131.jsonl.gz").read_bytes())
    sound = b"".join(islice(cycle(lines.splitlines(keepends=True)), int(_LINES * scale)))
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder) / "small.json", Path(folder) / "large.json"
        for damage, (pattern, replacement) in _DAMAGE.items():
            broken = re.sub(pattern, replacement, sound)
            small.write_bytes(broken)
            large.write_bytes(broken * 4)
            runs = [[seconds_of(partial(_refuse, log)) for log in (small, large)] for _ in range(3)]
            once, fourfold = map(min, zip(*runs, strict=True))
            yield Row(
                f"refusing {4 * len(broken) / 1e6:.0f} MB of transactions with {damage}",
                f"{fourfold:.2f} s",
                f"a quarter of it, {once:.2f} s",
                f"{fourfold / once:.1f}x",
            )


def _refuse(log: Path) -> None:
    def consume(source: FileSource) -> None:
        while source.poll(1.0) is not None:
            pass

    try:
        read_in_time_order([log], InputSettings(), lambda _: None, consume)
    except InputError:
        return
    raise RuntimeError(f"{log.name} was not refused")


if __name__ == "__main__":
    main(measure)
