"""The routes that draw, list or export a finding, a cluster, an address or a trace."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated

from fastapi import Depends, HTTPException, Query
from msgspec.structs import replace

from connectors.wording import amount, counted
from streamd.archive.coverage import Coverage
from streamd.archive.past import PAGE
from streamd.compute.kernels import Array
from streamd.findings.records import Transfer
from streamd.graph.spam import are_spam
from streamd.graph.window import Graph
from streamd.state.evidence import MAX_TRANSFERS
from streamd.tracing.records import FEES
from streamd.web.activity import activity_of, latest_transfers, transfers_inside
from streamd.web.context import RequestContext
from streamd.web.drawing.builder import Drawing, DrawingBuilder, FoldedAddress
from streamd.web.evidence import alert_subgraph, community_subgraph
from streamd.web.exports import FORMATS, Format
from streamd.web.labels import labeller, likely_services
from streamd.web.report.dossier import subgraph_of
from streamd.web.routes.addresses import AddressRoutes
from streamd.web.routes.findings import FindingRoutes
from streamd.web.routes.parameters import ALL_TIME, Download, During, Limit, Offset, Page, Period
from streamd.web.routes.rankings import RankingRoutes
from streamd.web.routes.reading import GraphReader
from streamd.web.routes.throttling import Budget
from streamd.web.routes.traces import Direction, TraceRoutes, shortfall
from streamd.web.subgraph import Subgraph, Totals
from streamd.web.union import union

_NEIGHBOURS_PER_SIDE = 6
_MAX_EXPANDED = 20
_MAX_OPENED = 20
_DRAWN_TRANSFERS = 5000  # of an address or a cluster


class TransferPage(Page[Transfer], frozen=True):
    totals: Totals  # of all pages
    traced: Sequence[float] | None  # of a trace or paths: the traced part of each item


@dataclass(frozen=True)
class Selection:
    """Exactly one of `case`, `community`, `alert`, `cluster` and `node`."""

    case: str | None = None
    community: str | None = None
    alert: str | None = None
    cluster: int | None = None
    node: str | None = None
    method: Annotated[str | None, Query(description="The clustering, with `cluster`.")] = None
    direction: Annotated[
        Direction | None, Query(description="With `node`: its trace, not its own transfers.")
    ] = None
    stops: Annotated[int, Query(ge=1, le=200, description="How many ends or paths.")] = 25
    to: Annotated[str | None, Query(description="With `node`: its paths to this address.")] = None
    period: During = ALL_TIME


Selected = Annotated[Selection, Depends()]
Opened = Annotated[
    tuple[str, ...],
    Query(max_length=_MAX_OPENED, description="Groups of which to draw ten more, each time."),
]


class SubgraphRoutes:
    def __init__(
        self,
        context: RequestContext,
        budget: Budget,
        reader: GraphReader,
        addresses: AddressRoutes,
        traces: TraceRoutes,
    ) -> None:
        self._context, self._budget, self._reader = context, budget, reader
        self._findings, self._rankings = FindingRoutes(context), RankingRoutes(context)
        self._addresses, self._traces = addresses, traces

    def graph(
        self,
        selection: Selected,
        expand: Annotated[
            tuple[str, ...],
            Query(max_length=_MAX_EXPANDED, description="Nodes whose neighbours to add."),
        ] = (),
        open: Opened = (),
    ) -> Drawing:
        """The selection as laid-out nodes and edges, for Grafana's node graph panel too."""
        engine = self._context.engine
        subgraph, label = self._subgraph(selection, _DRAWN_TRANSFERS), labeller(engine.monitor)
        builder = DrawingBuilder.of(subgraph, label, open)
        sizes = {"counterparties": _NEIGHBOURS_PER_SIDE, "latest": 0, **vars(selection.period)}
        past, span = self._context.past, selection.period.span
        for name in expand:
            read = partial(activity_of, name=name, label=label, **sizes)
            # A node that has left the finding since the link was made is passed over.
            if name in builder.places and (
                found := past.answer([name], read, span=span, bounds=PAGE).value
            ):
                pairs = {(p.node, name): (p.amount, p.transfers) for p in found.received.largest}
                pairs |= {(name, p.node): (p.amount, p.transfers) for p in found.sent.largest}
                flows = found.received.counterparties + found.sent.counterparties
                builder.expand(name, pairs, flows)
        drawing = builder.build(label, partial(likely_services, engine))
        if isinstance(page := subgraph.record, Page):  # a cluster's members
            return replace(
                drawing, nodes_left_out=drawing.nodes_left_out + page.total - len(page.items)
            )
        return drawing

    def folded(
        self,
        selection: Selected,
        group: str,
        open: Opened = (),
        limit: Limit = 50,
        offset: Offset = 0,
    ) -> Page[FoldedAddress]:
        """The addresses in a group of the selection's drawing, the largest first."""
        subgraph = self._subgraph(selection, _DRAWN_TRANSFERS)
        builder = DrawingBuilder.of(subgraph, labeller(self._context.engine.monitor), open)
        if (inside := builder.inside(group)) is None:
            raise HTTPException(404, f'The drawing has no group "{group}" any more.')
        return Page(inside[offset : offset + limit], len(inside), offset, limit)

    def transfers(self, selection: Selected, limit: Limit = 50, offset: Offset = 0) -> TransferPage:
        """All transfers of the selection, oldest first, with their sum and what they leave out."""
        subgraph, shown = self._subgraph(selection), slice(offset, offset + limit)
        rows, totals = subgraph.transfers, subgraph.totals(self._unit(subgraph))
        traced = subgraph.traced and subgraph.traced[shown]
        return TransferPage(rows[shown], len(rows), offset, limit, totals, traced)

    def export(self, selection: Selected, format: Format = "json") -> Download:
        """The selection with all its transfers, as a file."""
        subgraph, (media_type, write) = self._subgraph(selection), FORMATS[format]
        body = write(subgraph, self._unit(subgraph), labeller(self._context.engine.monitor))
        return Download(body, media_type, f"{subgraph.file_stem()}.{format}")

    def _unit(self, subgraph: Subgraph) -> str:
        return self._context.past.unit_of(subgraph.any_name())

    def _subgraph(self, selection: Selection, limit: int = MAX_TRANSFERS) -> Subgraph:
        """`limit` is the most transfers to read of an address or a cluster."""
        return self._selected(selection, limit).with_units(self._context.past.unit_of)

    def _selected(self, selection: Selection, limit: int) -> Subgraph:
        history, period = self._context.history, selection.period
        named = selection.case, selection.community, selection.alert, selection.cluster
        if sum(it is not None for it in (*named, selection.node)) != 1:
            raise HTTPException(400, "Name exactly one of case, community, alert, cluster, node.")
        match selection:
            case Selection(case=str(id)):
                whole = subgraph_of(self._context, self._findings.case(id))[0]
            case Selection(community=str(id)):
                whole = community_subgraph(history, self._findings.community(id))
            case Selection(alert=str(id)):
                whole = alert_subgraph(history, self._findings.alert(id))
            case Selection(cluster=int(number)):
                whole = self._of_cluster(number, selection.method, limit)
            case Selection(node=str(name), to=str(to)) if to:
                return self._of_paths(name, to, selection)
            case Selection(node=str(name), direction=direction) if direction:
                return self._of_trace(name, direction, selection)
            case Selection(node=str(name)):
                return self._of_address(name, period, limit)
        return whole.between(period.since, period.until)

    def _of_cluster(self, id: int, method: str | None, limit: int) -> Subgraph:
        page = self._rankings.cluster(id, method, limit)
        analysis = self._context.engine.analysis
        assert analysis is not None  # or there would be no page
        ids = analysis.clusters[method or next(iter(analysis.clusters))].ids

        def belongs(names: list[str]) -> Array:
            nodes = analysis.find_all(names)
            return (nodes >= 0) & (ids[nodes] == id)

        names = [member.node for member in page.items]
        with self._budget.spend():
            rows, is_whole = transfers_inside(self._context.engine.graph, names, belongs, limit)
        cut = f"Incomplete: this holds {len(rows):,} of its transfers, those of its most central."
        limits = () if is_whole and len(names) == page.total else (cut,)
        return Subgraph("cluster", str(page.number), page, names, rows, limits=limits)

    def _of_trace(self, name: str, direction: Direction, selection: Selection) -> Subgraph:
        trace, rows = self._traces.with_carriers(name, direction, selection.stops, selection.period)
        ends = (stop.node for stop in trace.stops if stop.node != FEES)
        members = list(dict.fromkeys((name, *ends)))
        transfers, traced = [row for row, _ in rows], [part for _, part in rows]
        found = Subgraph(
            "trace", name, trace, members, transfers, limits=shortfall(trace), traced=traced
        )
        once = amount(trace.total, self._context.past.unit_of(name))
        remark = f"That counts money again at each hop; the money that was traced is {once}."
        return _covering(dataclasses.replace(found, remarks=(remark,)), trace.coverage)

    def _of_paths(self, name: str, to: str, selection: Selection) -> Subgraph:
        reach = self._traces.paths(name, to, selection.stops, selection.period)
        parts = dict(
            it for path in reach.paths for it in zip(path.transfers, path.traced, strict=True)
        )
        rows = union(*(path.transfers for path in reach.paths))
        is_short = sum(path.amount for path in reach.paths) < reach.amount * (1 - 1e-6)
        limit = f"Only the {counted(len(reach.paths), 'largest path')}; more came by others."
        limits = (limit,) if is_short else ()
        found = Subgraph(
            "paths",
            name,
            reach,
            [name, to],
            rows,
            limits=limits,
            traced=[parts[row] for row in rows],
        )
        return _covering(found, reach.coverage)

    def _of_address(self, name: str, period: Period, limit: int) -> Subgraph:
        address = self._addresses.address(name, period)

        def read(graph: Graph, name: str) -> Subgraph:
            rows, total = latest_transfers(graph, graph.find(name), limit, **vars(period))
            cut = f"Incomplete: this holds the latest {len(rows):,} of its {total:,} transfers."
            limits = (cut,) if total > len(rows) else ()
            transfers, spam = graph.describe(rows), int(are_spam(graph, rows.index).sum())
            remark = f"They include {counted(spam, 'transfer')} of nothing, or taken for forged."
            remarks = (remark,) if spam else ()
            return Subgraph(
                "address", name, address, [name], transfers, limits=limits, remarks=remarks
            )

        return _covering(*self._reader.search("transfers", read, name, period=period))


def _covering(subgraph: Subgraph, coverage: Coverage) -> Subgraph:
    """With the span that the archive covers as a remark; or as a limit, if something is missing."""
    if coverage.incomplete:
        return dataclasses.replace(subgraph, limits=(*subgraph.limits, coverage.summary))
    if coverage.source == "archive":
        return dataclasses.replace(subgraph, remarks=(*subgraph.remarks, coverage.summary))
    return subgraph
