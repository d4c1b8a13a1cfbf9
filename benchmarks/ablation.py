"""Each part of the search switched off in turn, and what is lost."""

from __future__ import annotations

from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
from msgspec.structs import replace

from benchmarks import planting
from benchmarks.harness import Row, main
from benchmarks.laundering import (
    DAY,
    Case,
    Run,
    amlworld_attempts,
    amlworld_figures,
    case_figures,
    planted,
    run,
)
from connectors.events import EventBatch
from connectors.sources.synthetic.groups import script
from streamd.cli.options import configure
from streamd.communities.flows import registry
from streamd.communities.scores import score

PATTERNS = ("scatter_gather", "gather_scatter", "fan_out", "fan_in", "chain")


def on_real_cases() -> Iterator[Row]:
    events, cases = planted()
    whole = run(events)

    def row(part: str, found: Run) -> Row:
        return Row(f"without {part}", case_figures(found, cases), case_figures(whole, cases), "")

    yield row("the layering detector", run(events, ["detectors.layering.enabled=false"]))
    with patch.object(registry.FlowRegistry, "grow"):
        yield row("following a flow's money", run(events))
    yield row("likely services", run(events, no_services=True))
    with_it, without = (_ranks(whole, cases, entropy) for entropy in (True, False))
    yield Row("without entropy in the score", without, with_it, "")


def _ranks(found: Run, cases: dict[str, Case], entropy: bool) -> str:
    """By how much the lowest case outscores the best finding about anything else."""
    best = dict.fromkeys([*cases, None], 0.0)
    for community in found.communities:
        members, parts = set(community.members), community.parts
        about = (n for n, case in cases.items() if 2 * len(members & case.addresses) > len(members))
        parts = parts if entropy else replace(parts, scatter=0.0)
        name = next(about, None)
        best[name] = max(best[name], score(parts, community.shape, bool(community.sources)))
    return ", ".join(f"{name or 'all else'} {value:.2f}" for name, value in best.items())


def on_amlworld() -> Iterator[Row]:
    def figures(*settings: str) -> str:
        found = run(amlworld_attempts()[0], settings)
        return amlworld_figures(community.members for community in found.communities)

    whole = figures()
    for name in PATTERNS:
        yield Row(f"AMLworld without {name}", figures(f"detectors.{name}.enabled=false"), whole, "")


def on_planted_groups(scale: float) -> Iterator[Row]:
    trial = planting.in_mainnet(0, scale)

    def figures(*settings: str) -> str:
        outcomes = planting.run(trial, configure(None, list(settings), {})).outcomes
        shares = (
            f"{kind} {planting.share(each.found for each in outcomes if each.group.kind == kind)}"
            for kind in planting.KIND_NAMES
        )
        return ", ".join(shares)

    whole = figures()
    for part, setting in (
        ("tours", "walker.tours_per_node=0"),
        ("the search for round trips", "cycles.enabled=false"),
    ):
        yield Row(f"planted groups without {part}", figures(setting), whole, "")


def on_returning_rings() -> Iterator[Row]:
    """Rings of 6 to 15 dissolve, and come back two windows later with 0 to 2 members replaced."""
    random, batches, count, unchanged = np.random.default_rng(0), [], 60, 0
    for number in range(count):
        size, replaced = int(random.integers(6, 16)), number % 3
        unchanged += replaced == 0
        for life in range(2):
            rows = script(random, "ring", size)
            cast = [
                f"{number}-{at}-{life * (at < replaced)}" for at in range(size + rows.outsiders)
            ]
            payers, payees = ((cast[at] for at in ends) for ends in (rows.source, rows.target))
            times = life * 60 * DAY + number * 3600 + rows.time * 120
            batches.append(EventBatch.of_edges(payers, payees, rows.weight, times))
    events = EventBatch.concat(batches)
    found = run(events.take(np.argsort(events.time, kind="stable"))).communities
    ring_of = {community.id: community.members[0].split("-")[0] for community in found}
    pairs = {(ring_of[each.id], ring_of[each.previous]) for each in found if each.previous}
    right = sum(ring == earlier for ring, earlier in pairs)
    yield Row(
        f"{count} returning rings recognised without MinHash LSH",
        f"{unchanged} by equal members",
        f"{right}, and {len(pairs) - right} wrongly",
        "",
    )


def measure(scale: float) -> Iterator[Row]:
    """The second column is without the part, and the third with everything."""
    yield from on_returning_rings()
    yield from on_amlworld()
    yield from on_planted_groups(scale)
    yield from on_real_cases()


if __name__ == "__main__":
    main(measure)
