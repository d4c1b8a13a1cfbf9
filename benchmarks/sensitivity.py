"""Each number of `streamd/thresholds.py` lowered and raised, and scored as `backtest` scores.

python -m benchmarks.sensitivity [THRESHOLD...]

It prints the table of docs/thresholds.md.
"""

from __future__ import annotations

import argparse
import gc
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from benchmarks import dials
from benchmarks.laundering import DAY, amlworld_attempts, planted, run
from connectors.events import EventBatch
from streamd.alerts.backtest import RuleResult, backtest

_DAYS, _PLANTED_ON_DAY = 20, 5
_NOTICEABLE = 0.01  # of precision or recall
# These make the runs short enough for over two hundred of them.
_LONG_TICKS = ("tick=1h",)
_NO_TOURS = ("walker.tours_per_node=0", "walker.scout_share=0", "walker.sweep_share=0")


class LabelledLog(NamedTuple):
    events: EventBatch
    illicit: frozenset[str]  # every other address counts as benign
    settings: tuple[str, ...]

    def score(self) -> RuleResult:
        """The alerts of all rules together, at the thresholds now in force."""
        alerts, labels = run(self.events, self.settings).alerts, dict.fromkeys(self.illicit, True)
        results = backtest(alerts, float(np.ptp(self.events.time)), labels)
        return next(result for result in results if result.rule == "all")


def thefts() -> LabelledLog:
    """The first weeks of three real cases, planted in real traffic."""
    events, cases = planted(start_days=_PLANTED_ON_DAY)
    events = events.slice(0, int(np.searchsorted(events.time, events.time[0] + _DAYS * DAY)))
    illicit = frozenset().union(*(case.addresses for case in cases.values()))
    return LabelledLog(events, illicit & _addresses(events), _LONG_TICKS + _NO_TOURS)


def amlworld() -> LabelledLog:
    events, _, launderers = amlworld_attempts()
    return LabelledLog(events, _addresses(events) & launderers, _LONG_TICKS)


def _addresses(events: EventBatch) -> frozenset[str]:
    return frozenset({*events.source.to_pylist(), *events.target.to_pylist()})


def neighbours(value: float) -> tuple[float, float]:
    """Half and twice a value. Of a share it is half and twice the odds, so that it stays one."""
    if isinstance(value, int):
        return max(value // 2, 1), 2 * value
    if 0 < value < 1:
        return value / (2 - value), 2 * value / (1 + value)
    return value / 2, 2 * value


def table(logs: dict[str, LabelledLog], names: Iterable[str]) -> Iterator[str]:
    """Markdown, with a row for each threshold that makes a noticeable difference."""
    usual, idle = {title: log.score() for title, log in logs.items()}, []
    for title, log in logs.items():
        size = f"{len(log.events):,} transfers, {len(log.illicit):,} illicit addresses"
        yield f"{title}: {size}; {usual[title].alerts} alerts; {_figures(usual[title])}\n"
    sides = [f"{title}, {side}" for title in logs for side in ("lower", "higher")]
    yield _line(["Threshold", "Lower, default, higher", *sides])
    yield _line(["---"] * (2 + len(sides)))
    for name in names:
        lower, higher = neighbours(default := dials.DEFAULTS[name])
        cells = []
        for title, log in logs.items():
            for value in (lower, higher):
                with dials.turned(name, value):
                    result = log.score()
                cells.append(_figures(result) if _differs(result, usual[title]) else "")
        if any(cells):
            yield _line([f"`{name}`", " / ".join(map(_number, (lower, default, higher))), *cells])
        else:
            idle.append(f"`{name}`")
    yield f"\nNo noticeable difference, {len(idle)}: {', '.join(idle)}."


def _differs(result: RuleResult, usual: RuleResult) -> bool:
    shares = (result.precision, usual.precision), (result.recall, usual.recall)
    has_moved = any(abs((new or 0) - (old or 0)) >= _NOTICEABLE for new, old in shares)
    return has_moved or result.pages != usual.pages


def _figures(result: RuleResult) -> str:
    """Pages, precision and recall."""
    shares = ("-" if it is None else f"{it:.0%}" for it in (result.precision, result.recall))
    return ", ".join([str(result.pages), *shares])


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", metavar="THRESHOLD", help="by default, all")
    names = parser.parse_args().names or list(dials.DEFAULTS)
    if unknown := set(names) - set(dials.DEFAULTS):
        parser.error(f"streamd/thresholds.py has no {min(unknown)}")
    gc.set_threshold(500_000)  # as in the command
    dials.install()
    for line in table({"Thefts": thefts(), "AMLworld": amlworld()}, names):
        print(line, flush=True)


if __name__ == "__main__":
    main()
