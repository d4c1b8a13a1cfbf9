"""A replay's history, written in few and large transactions beside its ingestion."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from connectors.events import EventBatch
from streamd.compute.kernels import beside
from streamd.engine import Engine
from streamd.findings.records import Alert, Community, Findings
from streamd.state.history import History
from streamd.state.records import CentralityRow, Sample, centrality_rows

# Nobody reads it before the end, and a transaction rewrites index pages all over the file.
_HELD_TRANSFERS = 50_000


class Trends:
    """What the charts show of a replay: samples of the stream, and each recompute's leaders."""

    def __init__(self) -> None:
        self.samples: dict[int, Sample] = {}  # by the count of records
        self.centrality: list[CentralityRow] = []

    def follow_recomputes(self, engine: Engine) -> None:
        engine.on_analysis = lambda analysis: self.centrality.extend(
            centrality_rows(analysis, engine.graph.in_every_asset(engine.monitor.watched))
        )

    def ingest(self, engine: Engine, batch: EventBatch, before: int) -> Iterator[Findings]:
        """Give the engine a batch that follows `before` records, and sample it on the way.

        Where depends on the count of records alone: 32 times between two powers of two.
        """
        no_records, done = batch.slice(0, 0), 0
        yield engine.ingest(replace(no_records, rejects=batch.rejects, unresolved=batch.unresolved))
        while done < len(batch):
            stride = max(16, 1 << (before + done).bit_length() >> 6)
            stop = done + stride - (before + done) % stride
            yield engine.ingest(batch.slice(done, stop))
            if (done := stop) <= len(batch):
                self.sample(engine, before + done)

    def sample(self, engine: Engine, records: int) -> None:
        summary = engine.summary()
        self.samples[records] = Sample.of(summary, summary.watermark or 0.0)


class Recording(Trends):
    """What it is given is in the history once `flush` has been called and `wait` has returned."""

    def __init__(self, history: History, threads: int) -> None:
        super().__init__()
        self._history, self._threads = history, threads
        self._findings: list[Findings] = []
        self._transfers = 0
        self._writing: list[Callable[[], None]] = []

    def add(self, findings: Findings) -> None:
        """Hold findings, until there are enough to write."""
        records: list[Community | Alert] = [*findings.communities, *findings.alerts]
        records += findings.updates
        if findings.has_records:
            self._findings.append(findings)
            self._transfers += sum(len(record.evidence) + len(record.members) for record in records)
            self._transfers += sum(len(change.transfers) for change in findings.evidence)
            self._transfers += sum(len(case.members) for case in findings.cases)
        if self._transfers + len(self.centrality) >= _HELD_TRANSFERS:
            self.flush()

    def flush(self) -> None:
        """Begin to write all that is held."""
        self.wait()
        findings, samples, centrality = self._findings, self.samples, self.centrality
        self._findings, self.samples, self.centrality, self._transfers = [], {}, [], 0

        def write() -> None:
            self._history.record(Findings.concat(findings))
            self._history.record_centrality(centrality)
            for records, sample in samples.items():
                self._history.record_sample(sample, records)

        self._writing.append(beside(write, self._threads))

    def wait(self) -> None:
        """Until what was begun is written."""
        while self._writing:
            self._writing.pop()()
