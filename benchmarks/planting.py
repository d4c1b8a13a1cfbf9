"""Groups planted in three backgrounds: how many the engine finds, how soon, and what else pages.

python -m benchmarks.planting [mainnet] [amlsim] [synthetic] [--seeds N] [--misses]
"""

from __future__ import annotations

import argparse
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import msgspec
import numpy as np

from benchmarks.harness import DATA, Row
from connectors.events import RELAY_PREFIX, EventBatch
from connectors.sources.files.source import FileSource
from connectors.sources.synthetic.groups import GROUP_KINDS, LARGEST, SMALLEST, Planted, script
from connectors.sources.synthetic.source import SyntheticSource
from streamd.cli.options import configure
from streamd.config import Config
from streamd.engine import Engine
from streamd.findings.records import Alert, Community, Findings
from streamd.recompute.settings import RecomputeSettings

MAINNET = DATA / "bitcoin/esplora/mainnet_8131.jsonl.gz"
AMLSIM = DATA / "illicit/amlsim_20K_fanin200cycle200_transactions.csv"
JACCARD = 0.7
KIND_NAMES = {"ring": "rings of 3 to 6 laps", "cycle": "rings of one lap", "dense": "dense groups"}


class Trial(NamedTuple):
    """A stream in time order, and the groups in it."""

    events: EventBatch
    groups: list[Planted]


class Outcome(NamedTuple):
    group: Planted
    jaccard: float  # with the closest community, in its last state
    shape: str  # of that community
    delay: float  # ticks from its last transfer to the first match; negative if found sooner
    pages: int  # alerts of severity warning or above that are about it

    @property
    def found(self) -> bool:
        return self.jaccard >= JACCARD


class Result(NamedTuple):
    outcomes: list[Outcome]
    other_pages: int
    communities: int


class Sets:
    """Sets of names, to find the closest of."""

    def __init__(self, sets: Iterable[Iterable[str]]) -> None:
        self.sets = [frozenset(members) for members in sets]
        self._holding = defaultdict(list)
        for number, members in enumerate(self.sets):
            for name in members:
                self._holding[name].append(number)

    def touching(self, members: Iterable[str]) -> list[int]:
        return sorted({number for name in members for number in self._holding.get(name, ())})

    def closest(self, members: Iterable[str]) -> tuple[float, int]:
        """The highest Jaccard similarity, and the set that has it; -1 if none overlaps."""
        members = frozenset(members)
        return max(
            (
                (len(members & self.sets[number]) / len(members | self.sets[number]), number)
                for number in self.touching(members)
            ),
            default=(0.0, -1),
        )


@cache
def read(path: object, columns: str | None = None) -> EventBatch:
    settings = configure(None, None, {"input.columns": columns}).input
    source = FileSource([str(path)], settings, notify=lambda note: None)
    return EventBatch.concat(list(iter(lambda: source.poll(1.0), None)))


def plant(background: EventBatch, seed: int, count: int) -> Trial:
    """Add `count` groups of each kind, of new addresses, with 1 to 9 minutes between hops."""
    random = np.random.default_rng(seed)
    names = {*background.source.to_pylist(), *background.target.to_pylist()}
    outsiders = sorted(name for name in names if not name.startswith(RELAY_PREFIX))
    typical, batches, groups = np.median(background.weight), [background], []
    for number, kind in enumerate(GROUP_KINDS * count):
        size, hop_seconds = int(random.integers(SMALLEST, LARGEST + 1)), random.uniform(120, 360)
        rows = script(random, kind, size)
        start = random.uniform(background.time.min(), background.time.max())
        cast = [f"{kind}-{number}-{member}" for member in range(size)]
        cast += [outsiders[at] for at in random.integers(len(outsiders), size=rows.outsiders)]
        batches.append(
            EventBatch.of_edges(
                (cast[at] for at in rows.source),
                (cast[at] for at in rows.target),
                rows.weight * typical * random.lognormal(1, 1),
                start + rows.time * hop_seconds,
            )
        )
        groups.append(
            Planted(kind, tuple(cast[:size]), start, start + rows.completed * hop_seconds)
        )
    events = EventBatch.concat(batches)
    return Trial(events.take(np.argsort(events.time, kind="stable")), groups)


def in_mainnet(seed: int, scale: float) -> Trial:
    return plant(read(MAINNET), seed, math.ceil(40 * scale))


def amlsim() -> EventBatch:
    """With a step as an hour."""
    steps = read(AMLSIM, "source=sourceNodeId,target=targetNodeId,weight=value,time=time")
    return replace(steps, time=steps.time * 3600 / steps.time.min())


def in_amlsim(seed: int, scale: float) -> Trial:
    return plant(amlsim(), seed, math.ceil(40 * scale))


def in_synthetic(seed: int, scale: float) -> Trial:
    source = SyntheticSource(seed, transactions=round(200_000 * max(scale, 0.25)), per_second=2.5)
    return Trial(EventBatch.concat(list(source)), source.truth)


BACKGROUNDS: dict[str, Callable[[int, float], Trial]] = {
    "mainnet": in_mainnet,
    "amlsim": in_amlsim,
    "synthetic": in_synthetic,
}


def by_tick(events: EventBatch, config: Config) -> Iterator[tuple[int, Findings]]:
    """What the engine finds in each tick. Centrality and clusters play no part, and are off."""
    recompute = RecomputeSettings(centralities=(), clusterings=(), periodic=False)
    engine = Engine(msgspec.structs.replace(config, recompute=recompute))
    ticks = events.time // config.tick
    starts = np.flatnonzero(np.diff(ticks, prepend=-np.inf)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(events)], strict=True):
        found = [engine.ingest(events.slice(start, stop)), engine.close_tick()]
        yield int(ticks[start]), Findings.concat(found)
    yield int(ticks[-1]), engine.finish()


def run(trial: Trial, config: Config) -> Result:
    planted = Sets(group.members for group in trial.groups)
    communities: dict[str, Community] = {}
    alerts: dict[str, Alert] = {}
    first_match: dict[int, int] = {}
    for tick, findings in by_tick(trial.events, config):
        alerts.update((alert.id, alert) for alert in findings.alerts)
        for community in findings.communities:
            communities[community.id] = community
            jaccard, number = planted.closest(community.members)
            if jaccard >= JACCARD and not community.sources:  # a chain is not yet a ring
                first_match.setdefault(number, tick)
    paged = [planted.closest(a.members)[1] for a in alerts.values() if a.severity != "info"]
    last = [community for community in communities.values() if not community.sources]
    found, outcomes = Sets(community.members for community in last), []
    for number, group in enumerate(trial.groups):
        if group.completed <= trial.events.time[-1]:
            jaccard, closest = found.closest(group.members)
            shape = last[closest].shape if jaccard else ""
            delay = first_match.get(number, math.inf) - group.completed // config.tick
            outcomes.append(Outcome(group, jaccard, shape, delay, paged.count(number)))
    return Result(outcomes, paged.count(-1), len(communities))


def share(flags: Iterable[bool]) -> str:
    flags = list(flags)
    return f"{sum(flags) / max(len(flags), 1):.1%}"


def describe(outcomes: Sequence[Outcome]) -> str:
    found = [outcome for outcome in outcomes if outcome.found]
    return (
        f"{share(outcome.found for outcome in outcomes)} of {len(outcomes)} found, "
        f"{share(outcome.found and outcome.delay <= 2 for outcome in outcomes)} within 2 ticks; "
        f"of those found {share(outcome.shape == outcome.group.kind for outcome in found)} named "
        f"rightly, {share(outcome.pages == 1 for outcome in found)} paged exactly once"
    )


def rows(name: str, results: Sequence[Result]) -> Iterator[Row]:
    outcomes = [outcome for result in results for outcome in result.outcomes]
    for kind, title in KIND_NAMES.items():
        of_kind = [outcome for outcome in outcomes if outcome.group.kind == kind]
        yield Row(f"{title} in {name}", describe(of_kind), "", "")
    pages = np.mean([result.other_pages for result in results])
    communities = np.mean([result.communities for result in results])
    figures = f"{pages:.0f} pages a run, among {communities:.0f} communities"
    yield Row(f"all else in {name}", figures, "", "")


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("backgrounds", nargs="*", metavar="|".join(BACKGROUNDS))
    parser.add_argument("--scale", type=float, default=1.0, help="shrinks the data, for a trial")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--set", action="append", metavar="KEY=VALUE", help="any setting")
    parser.add_argument("--misses", action="store_true", help="list what went wrong")
    given = parser.parse_args()
    config = configure(None, given.set, {})
    seeds = range(given.first_seed, given.first_seed + given.seeds)
    for name in given.backgrounds or BACKGROUNDS:
        results = [run(BACKGROUNDS[name](seed, given.scale), config) for seed in seeds]
        print(*rows(name, results), sep="\n", flush=True)
        for seed, result in zip(seeds, results, strict=True):
            for group, jaccard, shape, delay, pages in result.outcomes if given.misses else ():
                if jaccard < JACCARD or delay > 2 or pages != 1 or shape != group.kind:
                    print(
                        f"seed {seed}: {group.kind} of {len(group.members)}, {group.members[0]}: "
                        f"Jaccard {jaccard:.2f}, shape {shape!r}, delay {delay}, pages {pages}"
                    )


if __name__ == "__main__":
    main()
