"""The routes about one address. Those that search further draw on the budget."""

from functools import partial
from typing import Annotated, NamedTuple

import msgspec
import numpy as np
from fastapi import Query
from msgspec.structs import asdict, replace

from connectors.addresses import beginnings, spelled
from connectors.tags import Tag
from streamd.alerts.monitor import Monitor
from streamd.archive.coverage import Coverage
from streamd.archive.past import PAGE
from streamd.archive.prefixes import with_prefix
from streamd.communities.search import circles_around
from streamd.findings.records import Community
from streamd.graph.services import service_reason
from streamd.graph.spellings import node_named
from streamd.graph.wallets import wallet_of
from streamd.graph.window import Graph
from streamd.state.notes import Label
from streamd.state.records import CentralityPoint
from streamd.tracing.deposit_addresses import DepositAddress, deposit_address
from streamd.tracing.exposure import Exposure
from streamd.tracing.search import node_of
from streamd.web.activity import Activity, Spam, activity_of, nodes_of, spam_of
from streamd.web.context import RequestContext
from streamd.web.labels import LabelledAddress, labeller, likely_services
from streamd.web.routes.parameters import ALL_TIME, During, NodeName, Period
from streamd.web.routes.reading import GraphReader, unknown

_MAX_COMMUNITIES = 20
_MAX_MATCHES = 10
_MAX_EXPOSURES = 5
_MAX_MARKED = 200
_MAX_WALLET = 10_000
_WALLET_LISTED = 20  # on an address's page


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


class Wallet(msgspec.Struct, frozen=True):
    """Addresses that spent together, never through a CoinJoin."""

    size: int  # at least this, if `truncated`
    truncated: bool
    addresses: list[str]  # the one asked about first, then the nearest; perhaps not all
    transactions: list[str]  # that link them, the nearest first; perhaps not all
    links: int  # how many such transactions there are
    coverage: Coverage | None = None


class MarkedAddress(LabelledAddress, frozen=True):
    service: str  # why it is likely a service; else empty
    imitates: str  # the address that it is made to look like; else empty
    ours: bool


class InAsset(msgspec.Struct, frozen=True):
    """An address's dealings in one of its assets."""

    node: str
    transfers: int
    received: float
    sent: float
    balance: float
    alerts: int = 0


class Address(MarkedAddress, frozen=True):
    address: str  # `node` without its asset
    unit: str
    other_assets: list[str]  # the same address's nodes in other assets
    assets: list[InAsset]  # all of them, this node's too
    own_label: Label | None  # what was written here, as against in a watchlist
    wallet: Wallet | None  # None on input that has no coins
    tags: tuple[Tag, ...]
    risk: str  # such as "sanctions" or "mixer"; empty if it is not risky
    customer: str | None  # None if it is not ours; empty if it is, and has no customer
    deposit_address: DepositAddress | None  # if it only sweeps to a tagged exchange
    activity: Activity | None  # None if it has no transfer
    spam: Spam | None
    coverage: Coverage  # of its activity; centrality, clusters and communities are the window's
    exposures: tuple[Exposure, ...]  # to the money of watched addresses, the most first
    centrality: list[Centrality]
    clusters: list[Membership]
    communities: list[Community]  # the best ones, without their evidence


class AddressRoutes:
    def __init__(self, context: RequestContext, reader: GraphReader) -> None:
        self._context, self._reader = context, reader

    def address(self, name: str, period: During = ALL_TIME) -> Address:
        """All that is known of an address. Dates narrow its `activity`."""
        name = self._context.node_named(name)
        engine, history = self._context.engine, self._context.history
        (marks,), tags = self.marks((name,)), engine.monitor.tags_of(name)
        if engine.graph.has_coins:
            self._reader.prepare("address", partial(_dealings, monitor=engine.monitor), 1)
        read = partial(_dealings, name=name, monitor=engine.monitor, period=period)
        own, coverage = self._context.past.answer([name], read, span=period.span, bounds=PAGE)
        marks, nodes = replace(marks, service=own.service), own.nodes
        communities = [
            community
            for node in ([name] if name in nodes else dict.fromkeys((name, *nodes)))
            for community in history.communities(member=node, limit=_MAX_COMMUNITIES)
        ][:_MAX_COMMUNITIES]
        centrality, clusters = self._rankings(name)
        customer = engine.watchlist.ours.customer_of(name)
        is_known = nodes or own.spam or marks.watched or tags or communities or centrality
        if not (is_known or customer is not None or history.count_alerts(node=name)):
            raise unknown(name, coverage)
        wallet = None
        if own.has_coins and name in nodes:
            search = partial(_wallet, listed=_WALLET_LISTED)
            wallet = _covering(*self._reader.glance("wallet", search, name))
        return Address(
            **asdict(marks),
            address=own.address,
            unit=own.unit,
            other_assets=[it for it in nodes if it != name],
            assets=[replace(it, alerts=history.count_alerts(node=it.node)) for it in own.assets],
            own_label=history.notes.label(own.address),
            wallet=wallet,
            tags=tags,
            risk=engine.watchlist.risk_of(name),
            customer=customer,
            deposit_address=own.deposit_address,
            activity=own.activity,
            spam=own.spam,
            coverage=coverage,
            exposures=engine.monitor.exposure_of(name)[:_MAX_EXPOSURES],
            centrality=centrality,
            clusters=clusters,
            communities=[replace(community, evidence=()) for community in communities],
        )

    def marks(
        self, node: Annotated[tuple[str, ...], Query(max_length=_MAX_MARKED)]
    ) -> list[MarkedAddress]:
        """The label of each `node`, and why it is likely a service."""
        engine = self._context.engine
        services = likely_services(engine, node)
        labelled = map(labeller(engine.monitor), node)
        imitated = engine.graph.look_alikes.imitated_by
        return [
            MarkedAddress(
                **asdict(it),
                service=services.get(name, ""),
                imitates=imitated(name),
                ours=engine.watchlist.is_own(name),
            )
            for name, it in zip(node, labelled, strict=True)
        ]

    def wallet(self, node: NodeName) -> Wallet:
        """The addresses that spent together with one, and the transactions that link them."""
        return _covering(*self._reader.search("wallet", partial(_wallet, listed=_MAX_WALLET), node))

    def search(self, prefix: Annotated[str, Query(min_length=1)]) -> list[LabelledAddress]:
        """Up to ten addresses whose name starts with `prefix`."""

        def matches(graph: Graph, text: str) -> list[str]:
            exact = [name] if graph.find(name := node_named(graph, text)) >= 0 else []
            starts = dict.fromkeys((name, *beginnings(spelled(text) or text)))
            found = (graph.search(start, _MAX_MATCHES) for start in starts)
            return list(dict.fromkeys(exact + next(filter(None, found), [])))

        names = self._reader.search_window("search", matches, prefix)
        for start in beginnings(spelled(prefix) or prefix) if len(names) < _MAX_MATCHES else ():
            names += with_prefix(self._context.past, start, _MAX_MATCHES).value.nodes
        names = list(dict.fromkeys(names))[:_MAX_MATCHES]
        return list(map(labeller(self._context.engine.monitor), names))

    def circles(self, node: NodeName) -> list[Community]:
        """Groups around an address in the window, searched for now, confirmed or not."""
        detection = self._context.engine.config.detection
        search = partial(circles_around, detection=detection)
        return self._reader.search_window("circles", search, node)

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


class _Dealings(NamedTuple):
    """What an address's page takes from its transfers."""

    address: str
    unit: str
    nodes: list[str]
    assets: list[InAsset]
    activity: Activity | None
    spam: Spam | None
    service: str
    has_coins: bool
    deposit_address: DepositAddress | None


def _dealings(graph: Graph, name: str, monitor: Monitor, period: Period = ALL_TIME) -> _Dealings:
    address, label = graph.address_of(name), labeller(monitor)
    nodes, assets = nodes_of(graph, address, spam=False), []
    for node in nodes:
        it = activity_of(graph, node, label, counterparties=0, latest=0, **vars(period))
        sums = (
            (it.transfers, it.received.amount, it.sent.amount, it.balance) if it else (0, 0, 0, 0)
        )
        assets.append(InAsset(node, *sums))
    return _Dealings(
        address,
        graph.unit_of(name),
        nodes,
        assets,
        activity_of(graph, name, label, counterparties=10, latest=100, **vars(period)),
        spam_of(graph, address, latest=100, **vars(period)),
        service_reason(graph, name),
        graph.has_coins,
        deposit_address(graph, monitor.watchlist, name),
    )


def _covering(wallet: Wallet, coverage: Coverage) -> Wallet:
    is_cut = wallet.truncated or (coverage.source == "archive" and bool(coverage.incomplete))
    return replace(wallet, truncated=is_cut, coverage=coverage)


def _wallet(graph: Graph, name: str, listed: int) -> Wallet:
    found = wallet_of(graph, node_of(graph, name), _MAX_WALLET)
    links = list(dict.fromkeys(found.links.tolist()))
    names, ids = graph.names(found.nodes[:listed]), graph.ids(np.array(links[:listed], np.int64))
    return Wallet(len(found.nodes), found.truncated, names, ids, len(links))
