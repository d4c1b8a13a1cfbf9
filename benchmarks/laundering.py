"""Real laundering planted in real traffic, AMLworld's patterns, and how quiet ordinary traffic is.

python -m benchmarks.laundering [cases] [robustness] [amlworld] [quiet] [--set KEY=VALUE]
"""

from __future__ import annotations

import csv
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from benchmarks.harness import DATA
from benchmarks.planting import read
from connectors.events import EventBatch

FOLDER = DATA / "laundering"
CASES = ("HB", "LIFI", "XScam")
DAY = 86_400
TRAFFIC_MEDIAN = 1000.0  # dollars


class Case(NamedTuple):
    events: EventBatch
    addresses: frozenset[str]
    sources: tuple[str, ...]
    cashouts: frozenset[str]


@cache
def case(name: str) -> Case:
    with (FOLDER / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    payers, payees, ids = ([row[key] for row in rows] for key in ("From", "To", "Tx_hash"))
    times = np.array([row["Timestamp"] for row in rows], "datetime64[s]").astype(float)
    amounts = [float(row["Value_in_USD"]) for row in rows]
    sources, cashouts = (
        (FOLDER / f"{name}.{kind}.txt").read_text().split() for kind in ("sources", "cashouts")
    )
    events = EventBatch.of_edges(payers, payees, amounts, times, ids)
    return Case(events, frozenset({*payers, *payees}), tuple(sources), frozenset(cashouts))


def planted(
    cases: Iterable[str] = CASES,
    start_days: float = 10.0,
    traffic_scale: float = 1.0,
    scale: float = 1.0,
) -> tuple[EventBatch, dict[str, Case]]:
    """The token traffic in time order, with each case begun `start_days` into it.

    The traffic's median becomes 1,000 dollars times `traffic_scale`; `scale` multiplies everything.
    """
    traffic, chosen = read(FOLDER / "near_transfers.csv.gz"), {name: case(name) for name in cases}
    factor = traffic_scale * TRAFFIC_MEDIAN / np.median(traffic.weight)
    parts, start = [replace(traffic, weight=traffic.weight * factor)], traffic.time.min()
    for events, *_ in chosen.values():
        parts.append(
            replace(events, time=events.time - events.time.min() + start + start_days * DAY)
        )
    events = EventBatch.concat(parts)
    events = events.take(np.argsort(events.time, kind="stable"))
    return replace(events, weight=events.weight * scale), chosen
