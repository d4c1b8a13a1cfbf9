"""The routes that draw or export a community, an alert, a cluster or an address."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, HTTPException, Query, Response
from msgspec.structs import replace

from connectors.events import RELAY_PREFIX
from streamd.compute.kernels import Array
from streamd.web.activity import activity_of, region_around
from streamd.web.context import RequestContext
from streamd.web.drawing.builder import Drawing, DrawingBuilder, addresses_of
from streamd.web.exports import FORMATS, Format, Subgraph
from streamd.web.labels import labeller
from streamd.web.routes.addresses import AddressRoutes, Direction
from streamd.web.routes.findings import FindingRoutes
from streamd.web.routes.parameters import Page
from streamd.web.routes.rankings import RankingRoutes
from streamd.web.routes.throttling import Budget

_NEIGHBOURS_PER_SIDE = 6
_MAX_EXPANDED = 20
_CLUSTER_MEMBERS = 500
_EXPORTED_TRANSFERS = 5000


@dataclass(frozen=True)
class Selection:
    """Exactly one of `community`, `alert`, `cluster` and `node`."""

    community: str | None = None
    alert: str | None = None
    cluster: int | None = None
    node: str | None = None
    method: Annotated[str | None, Query(description="The clustering, with `cluster`.")] = None
    direction: Annotated[
        Direction | None, Query(description="With `node`: its trace, not its own transfers.")
    ] = None
    stops: Annotated[int, Query(ge=1, le=200, description="How many ends a trace has.")] = 25


class SubgraphRoutes:
    def __init__(self, context: RequestContext, budget: Budget) -> None:
        self._context, self._budget = context, budget
        self._findings = FindingRoutes(context)
        self._rankings = RankingRoutes(context)
        self._addresses = AddressRoutes(context, budget)

    def graph(
        self,
        selection: Annotated[Selection, Depends()],
        expand: Annotated[
            tuple[str, ...],
            Query(max_length=_MAX_EXPANDED, description="Nodes whose neighbours to add."),
        ] = (),
    ) -> Drawing:
        """The selection as laid-out nodes and edges, for Grafana's node graph panel too."""
        subgraph, label = self._subgraph(selection), labeller(self._context.engine.monitor)
        builder, graph = (
            DrawingBuilder(subgraph.members, subgraph.transfers),
            self._context.engine.graph,
        )
        for name in expand:
            # A node that has left the finding since the link was made is passed over.
            if name in builder.places and (
                found := activity_of(
                    graph, name, label, counterparties=_NEIGHBOURS_PER_SIDE, latest=0
                )
            ):
                pairs = {(p.node, name): (p.amount, p.transfers) for p in found.received.largest}
                pairs |= {(name, p.node): (p.amount, p.transfers) for p in found.sent.largest}
                flows = found.received.counterparties + found.sent.counterparties
                builder.expand(name, pairs, flows)
        drawing = builder.build(label)
        if isinstance(subgraph.record, Page):  # a cluster, of which only a region is drawn
            return replace(drawing, nodes_left_out=subgraph.record.total - len(subgraph.members))
        return drawing

    def export(
        self, selection: Annotated[Selection, Depends()], format: Format = "json"
    ) -> Response:
        """The selection with its transfers, as a file."""
        subgraph, (media_type, write) = self._subgraph(selection), FORMATS[format]
        body = write(
            subgraph, self._context.engine.graph.unit, labeller(self._context.engine.monitor)
        )
        disposition = f'attachment; filename="{subgraph.file_stem()}.{format}"'
        return Response(body, media_type=media_type, headers={"Content-Disposition": disposition})

    def _subgraph(self, selection: Selection) -> Subgraph:
        match selection:
            case Selection(community=str(id), alert=None, cluster=None, node=None):
                community = self._findings.community(id)
                return Subgraph("community", id, community, community.members, community.evidence)
            case Selection(community=None, alert=str(id), cluster=None, node=None):
                alert = self._findings.alert(id)
                return Subgraph("alert", id, alert, addresses_of(alert), alert.evidence)
            case Selection(community=None, alert=None, cluster=int(number), node=None):
                return self._of_cluster(number, selection.method)
            case Selection(community=None, alert=None, cluster=None, node=str(name)):
                return self._of_address(name, selection)
        raise HTTPException(400, "Name exactly one of community, alert, cluster and node.")

    def _of_cluster(self, id: int, method: str | None) -> Subgraph:
        page, analysis = (
            self._rankings.cluster(id, method, _CLUSTER_MEMBERS),
            self._context.engine.analysis,
        )
        assert analysis is not None  # or there would be no page
        ids = analysis.clusters[method or next(iter(analysis.clusters))].ids

        def belongs(names: list[str]) -> Array:
            nodes = analysis.find_all(names)
            return (nodes >= 0) & (ids[nodes] == id)

        leader = page.items[0].node
        with self._budget.spend():
            transfers = region_around(self._context.engine.graph, leader, belongs)
        ends = (name for row in transfers for name in (row.source, row.target))
        names = [
            name for name in dict.fromkeys((leader, *ends)) if not name.startswith(RELAY_PREFIX)
        ]
        return Subgraph("cluster", str(id), page, names, transfers)

    def _of_address(self, name: str, selection: Selection) -> Subgraph:
        if selection.direction:
            trace = self._addresses.trace(name, selection.direction, selection.stops)
            return Subgraph("trace", name, trace, [name], trace.transfers())
        address, graph = self._addresses.address(name), self._context.engine.graph
        with self._budget.spend(), graph.lock:
            transfers = graph.describe(graph.transfers_at(graph.find(name), _EXPORTED_TRANSFERS))
        return Subgraph("address", name, address, [name], transfers)
