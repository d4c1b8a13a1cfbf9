"""One recompute: every method that the settings name, on one snapshot."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from connectors.arrays import strings
from connectors.errors import InputError
from connectors.wording import counted
from streamd.centrality.markov.centrality import Effort, Solution
from streamd.centrality.markov.chain import Chain, build_chain
from streamd.centrality.markov.update import remember, update
from streamd.centrality.options import Options
from streamd.clustering.absorption.clusters import absorption_clusters, begin_pushing
from streamd.compute.kernels import Array, beside
from streamd.compute.pool import Pool
from streamd.compute.serialization import StateArrays
from streamd.compute.sparse import Rows
from streamd.findings.results import Clusters, Scores
from streamd.graph.convert import with_attributes
from streamd.graph.name_index import NameIndex, name_keys
from streamd.graph.snapshot import Snapshot
from streamd.recompute.analysis import Analysis, Partition, identify
from streamd.recompute.methods import CENTRALITIES, CLUSTERINGS
from streamd.recompute.settings import MethodSettings, RecomputeSettings

Attributes = Mapping[str, Mapping[str, float]]
_LEAST_BESIDE = 20_000  # nodes
_ENDING_AT_SERVICES = ("markov", "path", "flow")


@dataclass
class Job:
    """All that one recompute reads. It shares nothing mutable with the engine."""

    snapshot: Snapshot
    time: float
    settings: RecomputeSettings
    methods: MethodSettings
    watched: Sequence[str]
    attributes: Attributes
    earlier: Analysis | None
    changed_share: float  # of the window, since `earlier`
    pool: Pool | None
    effort: Effort = "full"
    likely_services: int = 0  # how many of the window's nodes count as services by their behaviour
    _pushed: Callable[[], tuple[Rows, Rows]] | None = None

    def run(self, scope: str) -> Analysis:
        """A method that does not apply to this window is noted, and the others go on."""
        settings, failures = self.settings, {}
        scores: dict[str, Scores] = {}
        clusters: dict[str, Partition] = {}
        if self.attributes and "topic" in settings.centralities:
            self.snapshot = with_attributes(self.snapshot, self.attributes)
        if {"markov", "absorption"} & {*settings.centralities, *settings.clusterings}:
            self._begin_beside()
        for centrality in settings.centralities:
            try:
                scores[centrality] = self._scores(centrality)
            except InputError as error:
                failures[str(centrality)] = str(error)
        next_id = 1 if self.earlier is None else self.earlier.next_cluster
        for clustering in settings.clusterings:
            try:
                found = self._clusters(clustering)
            except InputError as error:
                failures[clustering] = str(error)
            else:
                earlier_ids = self._earlier_ids(clustering)
                clusters[clustering], next_id = identify(found, earlier_ids, next_id)
        reusable = self._markov[1] if "markov" in scores or "absorption" in clusters else {}
        names = self.snapshot.names
        return Analysis(
            self.time, names, scores, clusters, failures, next_id, reusable, self._index, scope
        )

    def _begin_beside(self) -> None:
        """Other cores index the names, and push rows if the stream waits, while this one solves."""
        threads = self.methods.threads if len(self.snapshot) >= _LEAST_BESIDE else 1
        indexed = beside(lambda: self._positions if self.earlier else self._index, threads)
        with suppress(InputError):  # each method that needs the chain reports it
            chain = self._chain
            is_awaited = self.effort != "full" and self.pool is None
            if is_awaited and "absorption" in self.settings.clusterings:
                self._pushed = begin_pushing(chain, self.methods.absorption, threads)
        indexed()

    def _scores(self, method: str) -> Scores:
        if method == "markov":
            scores = self._markov[0]
        else:
            scores = CENTRALITIES[method](self.snapshot, self.methods, self._options)
        if not self.likely_services or method not in _ENDING_AT_SERVICES:
            return scores
        likely = counted(self.likely_services, "likely service")
        note = f"Walks end at {likely} as at tagged ones, and a service scores 0."
        return replace(scores, notes=(*scores.notes, note))

    def _clusters(self, method: str) -> Clusters:
        if method != "absorption":
            return CLUSTERINGS[method](self.snapshot, self.methods, self._options)
        return absorption_clusters(
            self.snapshot,
            self.methods.absorption,
            self.methods.markov,
            self._options,
            scores=self._markov[0],
            chain=self._chain,
            pushed=self._pushed,
        )

    def _earlier_ids(self, method: str) -> Array:
        if self.earlier is None or method not in self.earlier.clusters:
            return np.full(len(self.snapshot), -1, np.int64)
        return np.append(self.earlier.clusters[method].ids, -1)[self._positions]

    @cached_property
    def _markov(self) -> tuple[Scores, StateArrays]:
        """Absorption clustering builds on these scores, and the next recompute on the rest."""
        methods = self.methods
        solution = Solution(self._chain, self._keys, self._options)
        view = repr((methods.markov, self.settings.direction, methods.seed))
        memory = None
        if self.earlier is not None and self.earlier.reusable:
            earlier = self.earlier.reusable
            memory = update(solution, view, earlier, self._positions, self.changed_share)
        if memory is None:
            solution.solve(methods.markov, self.effort)
            memory = remember(solution, view)
        return solution.scores(), memory

    @cached_property
    def _chain(self) -> Chain:
        return build_chain(self.snapshot, self.methods.markov, self.settings.direction)

    @cached_property
    def _keys(self) -> Array:
        return name_keys(self.snapshot.names)

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex.of(self._keys)

    @cached_property
    def _positions(self) -> Array:
        assert self.earlier is not None
        return self._index.positions_in(self.earlier.index)

    @cached_property
    def _options(self) -> Options:
        nodes = self._index.find(name_keys(strings(self.watched)))
        watched = np.unique(nodes[nodes >= 0])
        return Options(
            direction=self.settings.direction,
            watched=watched,
            pool=self.pool,
            seed=self.methods.seed,
            threads=self.methods.threads,
        )
