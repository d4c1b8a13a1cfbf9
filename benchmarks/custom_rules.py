"""What twenty custom rules add to a default replay, of a sparse real log and of a dense one.

They are the five of config/rules.toml, each at four scales of amount.
"""

from __future__ import annotations

import json
import resource
import tempfile
import tomllib
from collections.abc import Iterator
from pathlib import Path

from benchmarks import edge_data
from benchmarks.harness import DATA, STREAMD, Row, main, run_process

_STARTERS = Path(__file__).parents[1] / "config" / "rules.toml"
_SCALES = (0.5, 1, 2, 4)
_AMOUNTS = ("min_amount", "max_amount", "min_total")
_DOLLARS_PER_ETH, _DOLLARS_PER_BTC = 2000, 30_000
# With coins most money is passed straight on, so the rules ask a hundred times the amounts there.
FOR_COINS = _DOLLARS_PER_BTC / 100


def measure(scale: float = 1.0) -> Iterator[Row]:
    repeats, edges = 3 if scale >= 1 else 1, int(3_000_000 * scale)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        edge_data.write_csv(small := folder / "small.csv", edge_data.batches(20_000, 10_000, 100))
        _replay(small, folder, twenty_rules(_DOLLARS_PER_BTC))  # compiles
        ronin = DATA / "thefts" / "ronin.csv.gz"
        yield _compare("Ronin", ronin, folder, _DOLLARS_PER_ETH, repeats)
        edge_data.write_csv(
            dense := folder / "dense.csv", edge_data.batches(edges, edges // 2, 100)
        )
        yield _compare(f"{edges:,} random edges", dense, folder, _DOLLARS_PER_BTC, repeats)


def rule_settings(dollars_per_unit: float) -> dict[str, object]:
    settings: dict[str, object] = {}
    for name, rule in tomllib.loads(_STARTERS.read_text())["rules"]["custom"].items():
        for number, scale in enumerate(_SCALES):
            amounts = {key: rule[key] * scale / dollars_per_unit for key in _AMOUNTS if key in rule}
            for key, value in (rule | amounts | {"enabled": True}).items():
                settings[f"rules.custom.{name}_{number}.{key}"] = value
    return settings


def twenty_rules(dollars_per_unit: float) -> list[str]:
    """As options of a command."""
    settings = rule_settings(dollars_per_unit).items()
    return [f"--set={key}={json.dumps(value).strip(chr(34))}" for key, value in settings]


def _compare(what: str, log: Path, folder: Path, dollars_per_unit: float, repeats: int) -> Row:
    rules = twenty_rules(dollars_per_unit)
    runs = [(_replay(log, folder, []), _replay(log, folder, rules)) for _ in range(repeats)]
    (plain, usual), (ours, alerts) = map(min, zip(*runs, strict=True))
    return Row(
        f"processor time of a default `replay` of {what} with twenty custom rules",
        f"{ours:.1f} s, {alerts - usual:,} more alerts",
        f"without them: {plain:.1f} s",
        f"{ours / plain:.2f}x the time",
    )


def _replay(log: Path, folder: Path, options: list[str]) -> tuple[float, int]:
    """Its processor time, and how many alerts it raised."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    run_process([*STREAMD, "replay", log, "--out", folder / "out", *options])
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return seconds, len((folder / "out" / "alerts.jsonl").read_bytes().splitlines())


if __name__ == "__main__":
    main(measure)
