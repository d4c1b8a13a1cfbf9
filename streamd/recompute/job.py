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
from streamd.clustering.absorption.clusters import absorption_clusters, begin_pushing, joins_pieces
from streamd.compute.kernels import Array, beside
from streamd.compute.pool import Pool
from streamd.compute.serialization import StateArrays
from streamd.compute.sparse import Rows
from streamd.findings.results import Clusters, Scores
from streamd.graph.convert import with_attributes
from streamd.graph.memory import give_back
from streamd.graph.name_index import NameIndex, name_keys
from streamd.graph.snapshot import Snapshot
from streamd.recompute.analysis import Analysis, identify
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
    _joins: bool | None = None

    def run(self, scope: str) -> Analysis:
        """A method that does not apply to this window is noted, and the others go on."""
        settings, failures = self.settings, {}
        scores: dict[str, Scores] = {}
        found: dict[str, Clusters] = {}
        if self.attributes and "topic" in settings.centralities:
            self.snapshot = with_attributes(self.snapshot, self.attributes)
        if {"markov", "absorption"} & {*settings.centralities, *settings.clusterings}:
            self._begin_beside()
            self._let_go_of_pairs()
        for centrality in settings.centralities:
            try:
                scores[centrality] = self._scores(centrality)
            except InputError as error:
                failures[str(centrality)] = str(error)
        for clustering in settings.clusterings:
            try:
                found[clustering] = self._clusters(clustering)
            except InputError as error:
                failures[clustering] = str(error)
        reusable = self._markov[1] if "markov" in scores or "absorption" in found else {}
        vars(self).pop("_chain", None)  # its memory is needed for what follows
        next_id, clusters = 1 if self.earlier is None else self.earlier.next_cluster, {}
        for method in list(found):
            labels = found.pop(method)
            clusters[method], next_id = identify(labels, self._earlier_ids(method), next_id)
        names = self.snapshot.name_list.copy()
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

    def _let_go_of_pairs(self) -> None:
        """The default methods read only the chain, so the graph need not be held twice."""
        settings, methods = self.settings, self.methods
        others = {*settings.centralities, *settings.clusterings} - {"markov", "absorption"}
        reads_pairs = others or methods.markov.steps or methods.absorption.split_largest
        if "_chain" in vars(self) and not reads_pairs:
            self._joins = joins_pieces(self.snapshot, methods.absorption, settings.direction)
            self.snapshot = self.snapshot.without_pairs()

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
            joins=self._joins,
        )

    def _earlier_ids(self, method: str) -> Array:
        if self.earlier is None or method not in self.earlier.clusters:
            return np.full(len(self.snapshot), -1, np.int64)
        return np.append(self.earlier.clusters[method].ids, -1)[self._positions]

    @cached_property
    def _markov(self) -> tuple[Scores, StateArrays]:
        """Absorption clustering builds on these scores, and the next recompute on the rest."""
        methods = self.methods
        solution = Solution(self._chain, self._index.keys_by_node(), self._options)
        view = repr((methods.markov, self.settings.direction, methods.seed))
        memory = None
        if self.earlier is not None and self.earlier.reusable:
            earlier = self.earlier.reusable
            memory = update(solution, view, earlier, self._positions, self.changed_share)
        if memory is None:
            solution.solve(methods.markov, self.effort)
            memory = remember(solution, view)
        give_back(len(self.snapshot))
        return solution.scores(), memory

    @cached_property
    def _chain(self) -> Chain:
        return build_chain(self.snapshot, self.methods.markov, self.settings.direction)

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex.of(self.snapshot.name_list.hashes())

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
