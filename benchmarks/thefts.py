"""Unwatched thefts: two raw crawls, patient thefts in several forms, and cheap evasions.

python -m benchmarks.thefts [crawls] [slow] [habits] [evasions] [kept] [--set KEY=VALUE]
"""

from __future__ import annotations

import csv
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from msgspec import structs

from benchmarks import laundering
from benchmarks.haircut import haircut
from benchmarks.harness import DATA, Row
from benchmarks.laundering import DAY, Case, case_figures, engine_of, in_order, planted, run, wired
from benchmarks.planting import read
from benchmarks.slow_thefts import FORMS, Form, Payment, Theft, exchange, random_form, slow_theft
from connectors.events import EventBatch
from streamd.findings.records import Alert, Findings

FOLDER = DATA / "thefts"
THIEVES = {
    "ronin": "0x098b716b8aaf21512996dc57eb0615e2383e2f96",
    "kucoin": "0xeb31973e0febf3e3d7058234a5ebbae1ab4b8c23",
}
MIXERS = {  # Tornado Cash's router, and its pool for 100 ETH
    "0xd90e2f925da726b50c4ed8d0fb90ad053324f31b",
    "0xa160cdab225685da1d56aa342ad8841c3b53f291",
}
_SERVICE_TRANSACTIONS = 2000  # the haircut ends at an address with more, or that was not crawled
_LEAST_ETHER = 10.0  # that a go-between passes on
_HABITS = 15  # thefts in each background


class Paged(NamedTuple):
    """Every page of a run in its last state, and the end of the day when it first named whom."""

    pages: list[Alert]
    named_at: dict[str, dict[str, float]]  # by case, as that stands at the end, and by address

    def case_of(self, addresses: Collection[str]) -> tuple[dict[str, float], set[str]]:
        """What the case that names most of these has named, and all the cases that name any."""
        counts = {case: len(names.keys() & addresses) for case, names in self.named_at.items()}
        best = max(counts, key=counts.__getitem__, default="")
        cases = {case for case in counts if counts[case]}
        return self.named_at[best] if cases else {}, cases


def paged(events: EventBatch, settings: Iterable[str] = ()) -> Paged:
    engine, alerts, heirs = engine_of(settings), dict[str, Alert](), dict[str, str]()
    first: dict[tuple[str, str], float] = {}  # by alert and address

    def note(found: Findings, now: float) -> None:
        heirs.update((case.id, case.merged_into) for case in found.cases if case.merged_into)
        for alert in (*found.alerts, *found.updates):
            if alert.severity != "info":
                alerts[alert.id] = alert
                for name in alert.members:
                    first.setdefault((alert.id, name), now)

    starts = np.flatnonzero(np.diff(events.time // DAY, prepend=-np.inf)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(events)], strict=True):
        found = Findings.concat([engine.ingest(events.slice(start, stop)), engine.close_tick()])
        note(found, events.time[stop - 1])
    note(engine.finish(), events.time[-1])
    for id, alert in alerts.items():
        case = alert.case
        while case in heirs:
            case = heirs[case]
        alerts[id] = structs.replace(alert, case=case)
    named_at: dict[str, dict[str, float]] = defaultdict(dict)
    for (id, name), time in first.items():
        named_at[alerts[id].case or ""].setdefault(name, time)
    return Paged([*alerts.values()], named_at)


def payments_of(events: EventBatch) -> list[Payment]:
    columns = events.source.to_pylist(), events.target.to_pylist()
    return [*zip(*columns, events.weight.tolist(), events.time.tolist(), strict=True)]


def batch_of(payments: Iterable[Payment]) -> EventBatch:
    return in_order(EventBatch.of_edges(*zip(*payments, strict=True)))


def stolen_payments(name: str, events: EventBatch) -> list[Payment]:
    """The stolen part of each payment of a crawl, by a haircut that knows nothing of streamd."""
    with (FOLDER / f"{name}.crawled.csv").open() as file:
        _, *crawled = csv.reader(file)
    private = {address for address, count in crawled if int(count) <= _SERVICE_TRANSACTIONS}
    rows = [row for row in payments_of(events) if row[0] != row[1] and row[2] > 0]
    ends = {payee for _, payee, *_ in rows} - private
    parts = haircut(rows, {THIEVES[name]}, ends)
    return [(a, b, part, time) for (a, b, _, time), part in zip(rows, parts, strict=True) if part]


def crawls(settings: list[str], scale: float) -> Iterator[Row]:
    for name, thief in THIEVES.items():
        events = read(FOLDER / f"{name}.csv.gz")
        stolen, passed, at_mixer = stolen_payments(name, events), Counter[str](), {}
        for payer, payee, part, time in stolen:
            passed[payer] += part
            if payee in MIXERS:
                at_mixer.setdefault(payer, time)
        go_betweens = {it for it in passed if passed[it] >= _LEAST_ETHER} - {thief}
        start = min(time for _, _, part, time in stolen if part >= _LEAST_ETHER)
        found = paged(events, settings)
        named, cases = found.case_of(go_betweens)
        delays = [named.get(it, math.inf) - at_mixer[it] for it in go_betweens & at_mixer.keys()]
        others = sum(page.case not in cases for page in found.pages)
        yield Row(
            f"{name}, whose money first moves on {datetime.fromtimestamp(start, UTC):%Y-%m-%d}",
            f"{_outcome(found, go_betweens, start)}; {sum(it <= 3 * DAY for it in delays)} of the "
            f"{len(delays)} that pay the mixer within 3 days of that; {others} other pages",
            "",
            "",
        )


def _outcome(found: Paged, go_betweens: set[str], start: float) -> str:
    named, cases = found.case_of(go_betweens)
    if not named:
        return "no page"
    first = min(named[name] for name in go_betweens & named.keys())
    return (
        f"a page after {(first - start) / DAY:.0f} days; "
        f"{len(go_betweens & named.keys())} of {len(go_betweens)} go-betweens in one case"
        + f", and more in {len(cases) - 1} others"
        * (len(cases) > 1)
    )


def _between(events: EventBatch, first: str, last: str) -> EventBatch:
    since, until = (np.datetime64(day, "s").astype(float) for day in (first, last))
    return events.take(np.flatnonzero((events.time >= since) & (events.time < until)))


def _backgrounds() -> dict[str, EventBatch]:
    token = planted(())[0]
    return {
        "nothing else": token.slice(0, 1),
        "the token traffic": replace(token, weight=token.weight / 500),  # a median of 2 ether
        "KuCoin's crawl": _between(read(FOLDER / "kucoin.csv.gz"), "2017-09-01", "2019-01-01"),
        "Ronin's crawl": _between(read(FOLDER / "ronin.csv.gz"), "2020-12-01", "2022-03-20"),
    }


def _with_thefts(
    background: EventBatch, forms: Iterable[Form], seed: int, settings: list[str]
) -> tuple[list[Theft], Paged]:
    """The thefts begin ten days apart, with one mixer and one exchange between them."""
    begin = background.time[0]
    thefts = [
        slow_theft(form, 100 * seed + at, f"theft{at}", begin + (10 + 10 * at) * DAY)
        for at, form in enumerate(forms)
    ]
    made = [each for theft in thefts for each in theft.payments]
    made += exchange(seed, (max(time for *_, time in made) - begin) / DAY, begin)
    return thefts, paged(in_order(background, batch_of(made)), settings)


def slow(settings: list[str], scale: float) -> Iterator[Row]:
    for seed, (title, background) in enumerate(_backgrounds().items()):
        thefts, found = _with_thefts(background, FORMS.values(), seed, settings)
        taken = Counter[str]()
        for name, (payments, go_betweens) in zip(FORMS, thefts, strict=True):
            taken.update(found.case_of(go_betweens)[1])
            yield Row(f"{name}, in {title}", _outcome(found, go_betweens, payments[0][3]), "", "")
        ordinary = sum(
            2 * sum(name.startswith("exchange") for name in page.members) > len(page.members)
            for page in found.pages
        )
        mixed = sum(count > 1 for count in taken.values())
        figures = f"{ordinary} pages about the exchange; {mixed} cases hold two thefts"
        yield Row(f"all else in {title}", figures, "", "")


def habits(settings: list[str], scale: float) -> Iterator[Row]:
    """Patient thefts whose forms are drawn at random, so that none was chosen for being found."""
    for seed, (title, background) in enumerate(_backgrounds().items(), start=10):
        forms = (random_form(100 * seed + at) for at in range(_HABITS))
        (thefts, found), early, whole = _with_thefts(background, forms, seed, settings), 0, 0
        for payments, go_betweens in thefts:
            named = found.case_of(go_betweens)[0]
            times = [named[name] for name in go_betweens & named.keys()]
            early += min(times, default=math.inf) - payments[0][3] <= 30 * DAY
            whole += len(times) >= 0.75 * len(go_betweens)
        figures = f"{early} page within 30 days; {whole} have 75% of their go-betweens in one case"
        yield Row(f"{len(thefts)} thefts with random habits, in {title}", figures, "", "")


def with_cents(events: EventBatch, cases: dict[str, Case], cent: float = 0.01) -> EventBatch:
    """A minute after each payment of a case, its payee returns a cent."""
    own = frozenset().union(*(case.addresses for case in cases.values()))
    paid = (row for row in payments_of(events) if row[0] in own and row[1] in own)
    return in_order(events, batch_of((b, a, cent, time + 60) for a, b, _, time in paid))


def with_dust(events: EventBatch, cases: dict[str, Case], each: int = 3) -> EventBatch:
    """Soon after its first receipt, strangers send each address up to ten cents.

    Half of the dust is from new addresses, and half from twenty that dust everyone.
    """
    own = frozenset().union(*(case.addresses for case in cases.values()))
    first = {payee: time for _, payee, _, time in reversed(payments_of(events)) if payee in own}
    draw, dust = np.random.default_rng(0), []
    for number, name in enumerate(sorted(first) * each):
        stranger = f"stranger-{number if number % 2 else draw.integers(20)}-{number % 2}"
        dust.append(
            (stranger, name, 10 ** draw.uniform(-4, -1), first[name] + draw.uniform(1, 600))
        )
    return in_order(events, batch_of(dust))


def with_share_kept(events: EventBatch, cases: dict[str, Case], kept: float) -> EventBatch:
    """Each address of a case pays that share less than it did, of what it now receives."""
    own, weights = frozenset().union(*(case.addresses for case in cases.values())), []
    before, now = defaultdict[str, float](float), defaultdict[str, float](float)
    for payer, payee, amount, _ in payments_of(events):
        passes_on = payer in own and before[payer] > 0
        weights.append(amount * (1 - kept) * now[payer] / before[payer] if passes_on else amount)
        before[payee] += amount
        now[payee] += weights[-1]
    return replace(events, weight=np.array(weights))


def evasions(settings: list[str], scale: float) -> Iterator[Row]:
    events, cases = planted()
    everything = with_dust(with_cents(wired(events, cases, shared=True), cases), cases)
    for title, changed in {
        "each payee returns a cent": with_cents(events, cases),
        "strangers send dust": with_dust(events, cases),
        "both, and all cash-outs pay into hubs": everything,
    }.items():
        yield Row(title, case_figures(run(changed, settings), cases), "", "")


def kept(settings: list[str], scale: float) -> Iterator[Row]:
    events, cases = planted()
    for share in (0.0001, 0.01, 0.1):
        found = run(with_share_kept(events, cases, share), settings)
        yield Row(f"each hop keeps {100 * share:g}%", case_figures(found, cases), "", "")


if __name__ == "__main__":
    laundering.main(
        {"crawls": crawls, "slow": slow, "habits": habits, "evasions": evasions, "kept": kept}
    )
