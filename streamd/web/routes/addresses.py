"""The routes about one address. Those that search the live graph draw on the budget."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Literal, TypeVar

import msgspec
from fastapi import HTTPException, Query
from msgspec.structs import asdict, replace

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.tags import Tag
from streamd.communities.search import circles_around
from streamd.findings.records import Community, Transfer
from streamd.graph.window import Graph
from streamd.state.records import CentralityPoint
from streamd.tracing.exposure import Exposure
from streamd.tracing.follow import follow_money
from streamd.web.activity import Activity, activity_of
from streamd.web.context import RequestContext
from streamd.web.labels import LabelledAddress, labeller
from streamd.web.routes.parameters import NodeName
from streamd.web.routes.throttling import Budget

T = TypeVar("T")
Direction = Literal["forward", "backward"]

_TRACE_WORK = 100_000
_MAX_STOPS = 200
_MAX_COMMUNITIES = 20
_MAX_MATCHES = 10
_MAX_EXPOSURES = 5


class Centrality(msgspec.Struct, frozen=True):
    method: str
    score: float
    rank: int
    ranked: int
    history: list[CentralityPoint]  # the recomputes at which it was watched or near the top


class Membership(msgspec.Struct, frozen=True):
    method: str
    id: int
    size: int


class Address(LabelledAddress, frozen=True):
    tags: tuple[Tag, ...]
    activity: Activity | None  # None if it has no transfer in the window
    exposures: tuple[Exposure, ...]  # to the money of watched addresses, the most first
    centrality: list[Centrality]
    clusters: list[Membership]
    communities: list[Community]  # the best ones, without their evidence


class Destination(LabelledAddress, frozen=True):
    """Where traced money rests, or, going backward, where it entered the window."""

    share: float
    amount: float
    hops: int
    end: str  # why the trace went no further: "service", "hub" or "limit"; else empty
    path: tuple[Transfer, ...]  # its main route, oldest first


class Trace(msgspec.Struct, frozen=True):
    node: str
    direction: Direction
    total: float  # the amount followed
    truncated: bool  # the budget ran out; `streamd trace` has none
    stops: tuple[Destination, ...]  # largest first
    share_left_out: float  # rests at smaller stops, or was too finely split to follow
    reached: int  # addresses, those that passed it all on included

    def transfers(self) -> list[Transfer]:
        """Those of every path, once each, oldest first."""
        distinct = dict.fromkeys(transfer for stop in self.stops for transfer in stop.path)
        return sorted(distinct, key=lambda transfer: transfer.time)


class AddressRoutes:
    def __init__(self, context: RequestContext, budget: Budget) -> None:
        self._context, self._budget = context, budget
        self._compiled: set[str] = set()

    def address(self, name: str) -> Address:
        """All that is known of an address."""
        engine, label = self._context.engine, labeller(self._context.engine.monitor)
        named, tags = label(name), engine.monitor.tags_of(name)
        activity = activity_of(engine.graph, name, label, counterparties=10, latest=100)
        communities = self._context.history.communities(member=name, limit=_MAX_COMMUNITIES)
        centrality, clusters = self._rankings(name)
        known = activity or named.watched or tags or communities or centrality
        if not (known or self._context.history.count_alerts(node=name)):
            raise _unknown(name)
        briefs = [replace(community, evidence=()) for community in communities]
        exposures = engine.monitor.exposure_of(name)[:_MAX_EXPOSURES]
        return Address(
            **asdict(named),
            tags=tags,
            activity=activity,
            exposures=exposures,
            centrality=centrality,
            clusters=clusters,
            communities=briefs,
        )

    def search(self, prefix: Annotated[str, Query(min_length=1)]) -> list[LabelledAddress]:
        """Up to ten addresses in the window whose name starts with `prefix`."""

        def matches(graph: Graph, text: str) -> list[str]:
            exact = [text] if graph.find(text) >= 0 else []
            return list(dict.fromkeys(exact + graph.search(text, _MAX_MATCHES)))

        names = self._search_graph("search", matches, prefix)[:_MAX_MATCHES]
        return list(map(labeller(self._context.engine.monitor), names))

    def trace(
        self,
        node: NodeName,
        direction: Direction = "forward",
        limit: Annotated[int, Query(ge=1, le=_MAX_STOPS)] = 25,
    ) -> Trace:
        """Where an address's money went, or came from, following transfers in time order."""
        backwards = direction == "backward"
        follow = partial(follow_money, backwards=backwards, max_work=_TRACE_WORK, limit=limit)
        found = self._search_graph("trace", follow, node)
        label = labeller(self._context.engine.monitor)
        stops = tuple(
            Destination(
                **asdict(label(stop.node)),
                share=stop.share,
                amount=stop.amount,
                hops=stop.hops,
                end=stop.end,
                path=stop.path,
            )
            for stop in found.holdings
            if stop.share > 0
        )
        rest = max(0.0, 1 - sum(stop.share for stop in stops)) if found.total else 0.0
        return Trace(node, direction, found.total, found.truncated, stops, rest, found.reached)

    def circles(self, node: NodeName) -> list[Community]:
        """Groups around an address, searched for now; they need not be confirmed communities."""
        detection = self._context.engine.config.detection
        return self._search_graph("circles", partial(circles_around, detection=detection), node)

    def _search_graph(self, kind: str, search: Callable[[Graph, str], T], name: str) -> T:
        if kind not in self._compiled:
            # A first call may compile for seconds, which ingestion must not wait for.
            ring = Graph()
            ring.apply(EventBatch.of_edges("abcd", "bcda", time=0.0))
            search(ring, "a")
            self._compiled.add(kind)
        graph = self._context.engine.graph
        with self._budget.spend(), graph.lock:
            try:
                return search(graph, name)
            except InputError:
                raise _unknown(name) from None

    def _rankings(self, name: str) -> tuple[list[Centrality], list[Membership]]:
        analysis = self._context.engine.analysis
        if analysis is None or (node := analysis.find(name)) < 0:
            return [], []
        centrality = [
            Centrality(
                method,
                float(scores.values[node]),
                rank,
                len(analysis.ranking(method)),
                self._context.history.centrality(name, method),
            )
            for method, scores in analysis.scores.items()
            if (rank := analysis.rank(method, node))
        ]
        clusters = [
            Membership(method, id, partition.size(id))
            for method, partition in analysis.clusters.items()
            if (id := int(partition.ids[node])) >= 0
        ]
        return centrality, clusters


def _unknown(name: str) -> HTTPException:
    return HTTPException(404, f'"{name}" has no transfer in the window.')
