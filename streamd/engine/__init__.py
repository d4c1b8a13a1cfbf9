"""One stream's state, and the tick that advances it: batches in, findings out.

There is no I/O here and no wall clock, so the same events and config give the same findings.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import msgspec
import numpy as np

from connectors.addresses import spelled
from connectors.duration import Duration
from connectors.errors import InputError
from connectors.events import EventBatch, Reject
from connectors.own import NO_ADDRESSES, OwnAddresses
from connectors.tags import Tag
from streamd.alerts.monitor import Monitor
from streamd.communities.tracker import CommunityTracker
from streamd.compute.kernels import beside
from streamd.compute.pool import Pool
from streamd.compute.serialization import LazyStateArrays, materialize, nest, pack, unnest, unpack
from streamd.config import Config
from streamd.engine.time_guard import TimeJumpGuard
from streamd.findings.records import Alert, Community, Findings, Summary
from streamd.graph.reading import Role
from streamd.graph.run import Run
from streamd.graph.saving import saving
from streamd.graph.spam import ForgeryJudge
from streamd.graph.ticks import Alarm, Check
from streamd.graph.window import Counters, Graph
from streamd.recompute.analysis import Analysis
from streamd.recompute.recomputer import Recomputer
from streamd.tracing.exposure.recalling import Recalled
from streamd.tracing.wallet_cover import WalletCover
from streamd.tracing.watchlist import NOTHING_NOTED, NewLists, Noted, Watchlist

# A tick also closes after this many records, so that a log without times is analysed as it comes.
TICK_RECORDS = 100_000
_NOTHING = Findings()


class _Header(msgspec.Struct):
    window: float
    tick: float
    tick_number: float = -math.inf  # of the latest record
    open_records: int = 0
    rejected: int = 0
    unresolved: int = 0
    first_time: float | None = None


class Engine:
    """One thread drives it. Others may call `summary` and `communities`, and read `analysis`.

    `tags` come from `load_tags`, and `own` from `load_own`.

    With `analysis` off it only keeps the graph. With `inline_recompute` off the caller runs the
    periodic recompute, beside ingestion: see `begin_recompute`.
    """

    def __init__(
        self,
        config: Config | None = None,
        tags: Sequence[Tag] = (),
        *,
        own: OwnAddresses = NO_ADDRESSES,
        analysis: bool = True,
        inline_recompute: bool = True,
        pool: Pool | None = None,
        _graph: Graph | None = None,
        _noted: Noted = NOTHING_NOTED,
    ) -> None:
        self.config = config = config or Config()
        self.graph = _graph or Graph(config.window, config.max_edges)
        self.watchlist = Watchlist(config.watch, tags, self.graph.former_names, own, _noted)
        self.graph.vouch_for(spelled(token.contract) for token in config.input.tokens)
        self._forgeries = ForgeryJudge(self.graph)
        self._tracker = tracker = CommunityTracker(self.graph, config.detection)
        self.monitor = Monitor(
            config.alerting, self.graph, self.watchlist, tracker.typical, tracker.transfers_of
        )
        self._wallets = WalletCover(self.graph, self.watchlist)
        # Newly listed addresses whose archived past a driver may bring to `recall`, in order.
        self.awaited: dict[str, None] = {}
        self.shedding = False  # set it to skip tours; cycles and watchlists go on
        self.on_analysis: Callable[[Analysis], None] | None = None  # hears of each recompute
        self._analyse, self._inline = analysis, inline_recompute
        self._header = _Header(float(config.window), float(config.tick))
        self.time_guard = TimeJumpGuard(config.window)
        self._recomputer = Recomputer(
            config.recompute, config.methods, pool, live=not inline_recompute
        )

    @classmethod
    def restore(
        cls,
        state: LazyStateArrays,
        config: Config,
        tags: Sequence[Tag] = (),
        *,
        own: OwnAddresses = NO_ADDRESSES,
        noted: Noted = NOTHING_NOTED,
        inline_recompute: bool = True,
        pool: Pool | None = None,
        adopt: bool = False,
    ) -> Engine:
        """The engine that `freeze` saved.

        A config that the state does not fit is refused. With `adopt` it is taken, and the next
        record expires what no longer fits.
        """
        saved = materialize(state)
        header = unpack(saved["header"], _Header)
        if not adopt:
            _check_fit(header, len(saved["graph/source"]), config)
        if header.tick != config.tick:
            header.tick_number = -math.inf
        header.window, header.tick = float(config.window), float(config.tick)
        graph = Graph.restore(unnest("graph", saved), config.window, config.max_edges)
        engine = cls(
            config,
            tags,
            own=own,
            inline_recompute=inline_recompute,
            pool=pool,
            _graph=graph,
            _noted=noted,
        )
        engine._header = header
        engine.time_guard.load(unnest("horizon", saved))
        engine._forgeries.load(unnest("receipts", saved))
        engine._tracker.load(unnest("communities", saved))
        engine._recomputer.load(unnest("recompute", saved))
        if engine._wallets.load(saved.get("wallets")):
            engine._watch()
        engine.monitor.load(unnest("monitor", saved), engine.analysis)
        if "awaited" in saved:
            engine.awaited = dict.fromkeys(unpack(saved["awaited"], list[str]))
        return engine

    def freeze(self) -> Callable[[], LazyStateArrays]:
        """Take the state in a moment. The function that lays it out may run on any thread."""
        with self.graph.lock:
            communities, graph = self._tracker.freeze(), self.graph.freeze()
            recompute = self._recomputer.freeze()
            small = {
                "header": pack(self._header),
                **nest("horizon", self.time_guard.saved()),
                "wallets": self._wallets.saved(),
                # The others are found again at a start, as nothing follows them.
                "awaited": pack([*filter(self._is_followed, self.awaited)]),
                **nest("receipts", self._forgeries.saved()),
                **nest("monitor", self.monitor.saved()),
            }
        return lambda: {
            **small,
            **nest("graph", saving(graph)),
            **nest("communities", communities()),
            **nest("recompute", recompute()),
        }

    @property
    def tags(self) -> tuple[Tag, ...]:
        """Those of the lists, without the labels."""
        return self.watchlist.tags

    def reconfigure(self, config: Config, lists: Sequence[Tag] | NewLists) -> None:
        """Take new rules and lists: tags, or what `watchlist.prepare` made on another thread.

        Other settings need a restart. What a newly watched address has already paid is reported
        when the tick closes.
        """
        if not isinstance(lists, NewLists):
            lists = self.watchlist.prepare(config.watch, lists, self.watchlist.ours.listed)
        self.config = msgspec.structs.replace(self.config, rules=config.rules, watch=config.watch)
        with self.graph.lock:
            self.watchlist.replace(lists)
            self.await_pasts(lists.retagged)
            self._wallets = WalletCover(self.graph, self.watchlist)
            self._wallets.advance(self.graph.log_end)
            self._watch()

    def set_labels(self, labels: Mapping[str, Tag | None]) -> None:
        """Replace the labels of these addresses, or with None remove them."""
        with self.graph.lock:
            changed = self.watchlist.set_labels(labels)
            self.await_pasts(changed)
            if self._wallets.look_again(changed) or changed:
                self._watch()

    def await_pasts(self, names: Iterable[str]) -> None:
        """Add to `awaited` those of these whose money is to be followed, and is not yet."""
        names = list(names)
        for tracker in self.monitor.trackers:
            wanted = self._having(tracker.holders.role, names)
            self.awaited |= dict.fromkeys(it for it in wanted if not tracker.follows(it))

    def recall(self, addresses: Iterable[str], past: Recalled | None) -> Findings:
        """These addresses are no longer `awaited`. Follow the money of those with a `past`."""
        for address in addresses:
            self.awaited.pop(address, None)
        if past is None:
            return _NOTHING
        for tracker in self.monitor.trackers:
            if wanted := self._having(tracker.holders.role, past.addresses):
                tracker.recalled.append(past._replace(addresses=wanted))
        return self._close()

    def _having(self, role: Role, names: Iterable[str]) -> list[str]:
        has_it = self.watchlist.is_watched if role == Role.WATCHED else self.watchlist.is_risky
        return [*filter(has_it, names)]

    def _is_followed(self, name: str) -> bool:
        return any(tracker.follows(name) for tracker in self.monitor.trackers)

    def _watch(self) -> None:
        with self.graph.lock:
            self.watchlist.set_wallets(self._wallets.tags())
            self.monitor.reconfigure(self.config.alerting)

    def ingest(self, batch: EventBatch) -> Findings:
        """Apply a batch, and close each tick that it passes. The last one stays open."""
        self._header.unresolved += batch.unresolved
        self.graph.unit = self.graph.unit or batch.unit
        passed, rejects = self.time_guard.sift(batch)
        return self._apply(passed, [*batch.rejects, *rejects])

    @property
    def first_time(self) -> float | None:
        """The time of the stream's first record."""
        return self._header.first_time

    @property
    def tick_open(self) -> bool:
        return self._is_unanalysed or self._settles_stamps or self.monitor.is_behind

    @property
    def _is_unanalysed(self) -> bool:
        return self._header.open_records > 0 or (self._analyse and self.monitor.has_pending)

    @property
    def _settles_stamps(self) -> bool:
        """A live driver is more patient with a jump in time, and calls `settle_stamps` itself."""
        return len(self.time_guard.held) > 0 and not self.time_guard.is_live

    def settle_stamps(self, *, reject: bool = False) -> Findings:
        """Decide now on the records that wait because their stamps jump ahead, or `reject` them."""
        guard = self.time_guard
        return self._apply([], guard.reject_held()) if reject else self._apply(*guard.settle())

    def rewind(self, time: float) -> None:
        """Go back from a false clock: forget all that is stamped after `time`."""
        self.monitor.rewind(self.graph.clock, time)
        self.graph.rewind_clock(time)
        self.time_guard.rewind(time)
        self._header.tick_number = -math.inf
        self._header.first_time = min(self._header.first_time or 0.0, time)
        self._recomputer = Recomputer(self.config.recompute, self.config.methods, None)

    def close_tick(self) -> Findings:
        """Analyse what has come so far, because the stream has gone quiet."""
        held = self.settle_stamps() if self._settles_stamps else _NOTHING
        return Findings.concat(
            [held, self._close(), self._report([], self.monitor.on_quiet(self._now()))]
        )

    def on_caught_up(self) -> Findings:
        """The source has nothing more, and the last tick is closed."""
        return self._findings([], self.monitor.check_recalled(self._now(), is_caught_up=True))

    def walk_idle(self) -> Findings:
        """A few milliseconds more of the slow sweep."""
        if not self._analyse or not self.graph.transfers:
            return _NOTHING
        return self._report(self._tracker.on_idle(), [])

    def finish(self) -> Findings:
        """End a replay: the last tick, the last recompute, and all that is active as it stands."""
        self._recomputer.is_ending = True
        findings = [self.close_tick()]
        if self._analyse:
            is_stale = self.analysis is None or self._recomputer.stale(self.graph)
            # The recompute reads a snapshot, and so runs beside the last review.
            analysis = beside(self._recompute_job(), self.config.threads) if is_stale else None
            findings.append(self._report(self._tracker.review_all(), []))
            if analysis:
                findings.append(self.end_recompute(analysis()))
            findings.append(Findings(tuple(self.communities()), tuple(self.monitor.open_alerts())))
        self._recomputer.is_ending = False
        return Findings.concat(findings)

    def begin_recompute(self, force: bool = False) -> Callable[[], Analysis] | None:
        """A job on a snapshot, if one is due; with `force`, if anything has changed.

        Run it once, on any thread, and give its result to `end_recompute`.
        """
        recomputer = self._recomputer
        wanted = recomputer.stale(self.graph) if force else recomputer.due(self.graph)
        if not self._analyse or recomputer.running or not wanted:
            return None
        return self._recompute_job()

    def end_recompute(self, analysis: Analysis) -> Findings:
        self._recomputer.end(analysis)
        if self.on_analysis:
            self.on_analysis(analysis)
        return self._findings([], self.monitor.on_analysis(analysis, self._now()))

    def abandon_recompute(self) -> None:
        self._recomputer.abandon()

    @property
    def analysis(self) -> Analysis | None:
        """The latest recompute."""
        return self._recomputer.analysis

    @property
    def tours_shed(self) -> int:
        return int(self._tracker.tour_counts.shed)

    def communities(self) -> list[Community]:
        """The active communities, best first."""
        return self._tracker.ranked()

    def summary(self) -> Summary:
        graph, header, counts = self.graph, self._header, self._tracker.tour_counts
        with graph.lock:
            counters = graph.counters
            return Summary(
                **counters._asdict(),
                rejected=header.rejected,
                unresolved_inputs=header.unresolved,
                nodes=graph.nodes,
                edges=graph.edges,
                transfers=graph.transfers,
                weight=graph.weight,
                unit=graph.unit,
                assets=graph.assets,
                first_time=header.first_time,
                watermark=graph.clock if counters.events else None,
                communities=len(self._tracker),
                tours=int(counts.tours),
                tours_accepted=int(counts.accepted),
            )

    def _set_totals(self, totals: Summary) -> None:
        """Count what the engines of a split replay's earlier spans did as this one's."""
        header, counts = self._header, self._tracker.tour_counts
        self.graph.counters = Counters(*(getattr(totals, name) for name in Counters._fields))
        header.rejected, header.unresolved = totals.rejected, totals.unresolved_inputs
        header.first_time = totals.first_time
        counts.tours, counts.accepted = totals.tours, totals.tours_accepted

    def _now(self) -> float:
        return self.graph.clock if self.graph.clock > -math.inf else 0.0

    def _apply(self, batches: Iterable[EventBatch], rejects: list[Reject]) -> Findings:
        self._header.rejected += len(rejects)
        findings = [Findings(rejects=tuple(rejects))]
        for batch in filter(len, batches):
            if self._header.first_time is None:
                self._header.first_time = float(np.nan_to_num(batch.time[0]))
            if not self._analyse:
                self.graph.apply(batch)
                continue
            for run in self.graph.runs(batch):
                findings += [f for f in self._tick_through(run) if f is not _NOTHING]
        return Findings.concat(findings)

    def _tick_through(self, run: Run) -> Iterator[Findings]:
        header = self._header
        ticks = np.append(header.tick_number, np.floor(run.batch.time / header.tick))
        ticks = np.fmax.accumulate(ticks)
        header.tick_number = float(ticks[-1])
        starts, at = np.flatnonzero(ticks[1:] > ticks[:-1]), 0  # the first record of each new tick
        while at < len(starts):
            answers = None
            if at and len(run.batch) < TICK_RECORDS and (checks := self._checks()):
                closed, answers = run.close_quiet_ticks(starts[at - 1 :], checks, self._alarm())
                if (at := at + closed) == len(starts):
                    break
                header.open_records = run.done - int(starts[at - 1])
            yield from self._apply_until(run, int(starts[at]))
            yield self._close(answers)
            at += 1
        yield from self._apply_until(run, len(run.batch))

    def _apply_until(self, run: Run, stop: int) -> Iterator[Findings]:
        header = self._header
        while run.done < stop:
            count = min(stop - run.done, TICK_RECORDS - header.open_records)
            run.apply(run.done + count)
            header.open_records += count
            if header.open_records == TICK_RECORDS:
                yield self._close()

    def _checks(self) -> list[Check]:
        """What tells the ticks that need `_close`, beside `_alarm`; none while all of them do."""
        if self.shedding or self.graph.has_forgeable_assets or self._wallets.is_on:
            return []
        if self._tracker.needs_every_tick or self.monitor.needs_every_tick:
            return []
        return self._tracker.checks + self.monitor.checks

    def _alarm(self) -> Alarm:
        time = min(self._tracker.next_deadline, self.monitor.next_work)
        changes, changes_time = self._recomputer.due_at
        return Alarm(float(time), changes, changes_time if self._inline else math.inf)

    def _close(self, answers: list[int] | None = None) -> Findings:
        """`answers` are those of `_checks`, if they have been asked about this tick."""
        if not self._is_unanalysed:
            return _NOTHING
        self._header.open_records = 0
        tick, detectors = self.graph.open_tick(self.shedding), len(self._tracker.checks)
        self._forgeries.judge(tick.first)
        if self._wallets.advance(tick.first):
            self._watch()
        alerts = self.monitor.on_transfers(tick.first, self._now(), (answers or ())[detectors:])
        alerts += self.monitor.check_recalled(self._now())
        findings = self._report(self._tracker.on_tick(tick, answers), alerts)
        self.graph.close_tick()
        if self._inline and self._recomputer.due(self.graph):
            return Findings.concat([findings, self.end_recompute(self._recompute_job()())])
        return findings

    def _report(self, changed: list[Community], alerts: list[Alert]) -> Findings:
        now = self._now()
        if changed:
            alerts = alerts + self.monitor.on_communities(changed, now)
        if now >= self.monitor.next_deadline:
            alerts = alerts + self.monitor.on_clock(now)
        return self._findings(changed, alerts)

    def _findings(self, changed: list[Community], alerts: list[Alert]) -> Findings:
        updates, evidence = self.monitor.take_updates()
        cases = self.monitor.take_cases()
        if not (changed or alerts or updates or evidence or cases):
            return _NOTHING
        evidence = (*self._tracker.take_evidence(), *evidence)
        return Findings(tuple(changed), tuple(alerts), (), updates, evidence, cases)

    def _recompute_job(self) -> Callable[[], Analysis]:
        monitor = self.monitor
        return self._recomputer.begin(self.graph, monitor.watched, monitor.node_attributes())


def _check_fit(header: _Header, rows: int, config: Config) -> None:
    for name, was, now in (
        ("window", header.window, config.window),
        ("tick", header.tick, config.tick),
    ):
        if was != now:
            raise InputError(
                f"the saved state has {name} = {Duration(was)} but the config {Duration(now)};"
                " set it back, or set state.adopt_settings = true to go on with the new value"
            )
    if rows > config.max_edges:
        raise InputError(
            f"the saved state holds {rows} transfers, more than max_edges = {config.max_edges};"
            " raise it, or set state.adopt_settings = true to drop the oldest"
        )
