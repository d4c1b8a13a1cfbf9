"""The routes that draw or export a subject: a community, an alert, a cluster or an address."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, HTTPException, Query, Response
from msgspec.structs import replace

from connectors.events import RELAY_PREFIX
from streamd.compute.kernels import Array
from streamd.web.activity import activity_of, region_around
from streamd.web.addresses import AddressRoutes, Direction
from streamd.web.answers import Budget
from streamd.web.context import RequestContext
from streamd.web.exports import FORMATS, Exhibit, Format
from streamd.web.findings import FindingRoutes
from streamd.web.labels import labeller
from streamd.web.paging import Page
from streamd.web.pictures import Drawing, Picture, addresses_of
from streamd.web.rankings import RankingRoutes

_NEIGHBOURS_A_SIDE = 6
_MOST_EXPANDED = 20
_CLUSTER_MEMBERS = 500
_EXPORTED_TRANSFERS = 5000


@dataclass(frozen=True)
class Subject:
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


class SubjectRoutes:
    def __init__(self, desk: RequestContext, budget: Budget) -> None:
        self._desk, self._budget = desk, budget
        self._findings = FindingRoutes(desk)
        self._rankings = RankingRoutes(desk)
        self._addresses = AddressRoutes(desk, budget)

    def graph(
        self,
        subject: Annotated[Subject, Depends()],
        expand: Annotated[
            tuple[str, ...],
            Query(max_length=_MOST_EXPANDED, description="Nodes whose neighbours to add."),
        ] = (),
    ) -> Picture:
        """A subject as nodes and edges, laid out, in the shape of Grafana's node graph panel."""
        exhibit, label = self._exhibit(subject), labeller(self._desk.engine.monitor)
        drawing, graph = Drawing(exhibit.members, exhibit.transfers), self._desk.engine.graph
        for name in expand:
            # A node that has left the finding since the link was made is passed over.
            if name in drawing.places and (
                found := activity_of(
                    graph, name, label, counterparties=_NEIGHBOURS_A_SIDE, latest=0
                )
            ):
                pairs = {(p.node, name): (p.amount, p.transfers) for p in found.received.largest}
                pairs |= {(name, p.node): (p.amount, p.transfers) for p in found.sent.largest}
                flows = found.received.counterparties + found.sent.counterparties
                drawing.expand(name, pairs, flows)
        picture = drawing.picture(label)
        if isinstance(exhibit.record, Page):  # a cluster, of which only a region is drawn
            return replace(picture, nodes_left_out=exhibit.record.total - len(exhibit.members))
        return picture

    def export(self, subject: Annotated[Subject, Depends()], format: Format = "json") -> Response:
        """A subject with its transfers, as a file."""
        exhibit, (media_type, write) = self._exhibit(subject), FORMATS[format]
        body = write(exhibit, self._desk.engine.graph.unit, labeller(self._desk.engine.monitor))
        disposition = f'attachment; filename="{exhibit.file_stem()}.{format}"'
        return Response(body, media_type=media_type, headers={"Content-Disposition": disposition})

    def _exhibit(self, subject: Subject) -> Exhibit:
        match subject:
            case Subject(community=str(id), alert=None, cluster=None, node=None):
                community = self._findings.community(id)
                return Exhibit("community", id, community, community.members, community.evidence)
            case Subject(community=None, alert=str(id), cluster=None, node=None):
                alert = self._findings.alert(id)
                return Exhibit("alert", id, alert, addresses_of(alert), alert.evidence)
            case Subject(community=None, alert=None, cluster=int(number), node=None):
                return self._of_cluster(number, subject.method)
            case Subject(community=None, alert=None, cluster=None, node=str(name)):
                return self._of_address(name, subject)
        raise HTTPException(400, "Name exactly one of community, alert, cluster and node.")

    def _of_cluster(self, id: int, method: str | None) -> Exhibit:
        page, analysis = (
            self._rankings.cluster(id, method, _CLUSTER_MEMBERS),
            self._desk.engine.analysis,
        )
        assert analysis is not None  # or there would be no page
        ids = analysis.clusters[method or next(iter(analysis.clusters))].ids

        def belongs(names: list[str]) -> Array:
            nodes = analysis.find_all(names)
            return (nodes >= 0) & (ids[nodes] == id)

        leader = page.items[0].node
        with self._budget.spend():
            transfers = region_around(self._desk.engine.graph, leader, belongs)
        ends = (name for row in transfers for name in (row.source, row.target))
        names = [
            name for name in dict.fromkeys((leader, *ends)) if not name.startswith(RELAY_PREFIX)
        ]
        return Exhibit("cluster", str(id), page, names, transfers)

    def _of_address(self, name: str, subject: Subject) -> Exhibit:
        if subject.direction:
            trace = self._addresses.trace(name, subject.direction, subject.stops)
            return Exhibit("trace", name, trace, [name], trace.transfers())
        address, graph = self._addresses.address(name), self._desk.engine.graph
        with self._budget.spend(), graph.lock:
            transfers = graph.describe(graph.transfers_at(graph.find(name), _EXPORTED_TRANSFERS))
        return Exhibit("address", name, address, [name], transfers)
