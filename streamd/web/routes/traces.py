"""The routes that follow money: where it went, whether it reached an address, and whose it was."""

from collections.abc import Iterable
from functools import partial
from typing import Annotated, Literal

import msgspec
from fastapi import HTTPException, Query
from msgspec.structs import asdict, replace

from connectors.errors import InputError
from streamd.archive.coverage import Coverage
from streamd.archive.past import SEARCH
from streamd.archive.screening import Screened, Screenings, UnknownTransactionError
from streamd.findings.records import Transfer
from streamd.graph.window import Graph
from streamd.tracing.deposit_addresses import Deposited
from streamd.tracing.follow import follow_money
from streamd.tracing.reach import find_paths
from streamd.tracing.records import RULES, Reach
from streamd.tracing.screening import Screener
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Watchlist
from streamd.web.context import RequestContext
from streamd.web.labels import LabelledAddress, labeller
from streamd.web.routes.parameters import ALL_TIME, During, NodeName
from streamd.web.routes.reading import GraphReader

Direction = Literal["forward", "backward"]

_TRACE_WORK = 100_000  # transfers looked at
_PATH_WORK = 400_000
_MAX_STOPS = 200


class Destination(LabelledAddress, frozen=True):
    """Where traced money rests, or, going backward, where it was first seen."""

    share: float
    amount: float  # in this node's asset
    hops: int
    end: str  # why the trace went no further: "service", "hub", "limit" or "unseen"; else empty
    path: tuple[Transfer, ...]  # its main route, oldest first


class Trace(msgspec.Struct, frozen=True):
    node: str
    direction: Direction
    total: float  # the amount followed
    truncated: bool  # the budget ran out; `streamd trace` has none
    stops: tuple[Destination, ...]  # largest first
    share_left_out: float  # rests at smaller stops, or was too finely split to follow
    reached: int  # addresses, those that passed it all on included
    rule: str  # "coins", "pooling" or "both"
    rule_text: str  # the same for people
    coverage: Coverage
    deposits: tuple[Deposited, ...]  # the likely deposit addresses that got the most of it


class Paths(Reach, frozen=True, kw_only=True):
    coverage: Coverage


class TraceRoutes:
    def __init__(self, context: RequestContext, reader: GraphReader, screener: GraphReader) -> None:
        self._context, self._reader, self._screener = context, reader, screener
        engine = context.engine
        self._screenings = Screenings(
            context.past, engine.watchlist, SEARCH, engine.monitor.risks_of
        )

    def trace(
        self,
        node: NodeName,
        direction: Direction = "forward",
        limit: Annotated[int, Query(ge=1, le=_MAX_STOPS)] = 25,
        period: During = ALL_TIME,
    ) -> Trace:
        """Where an address's money went, or came from, following coins or transfers in time."""
        follow = partial(
            follow_money,
            backwards=direction == "backward",
            max_work=_TRACE_WORK,
            limit=limit,
            watchlist=self._context.engine.watchlist,
            **vars(period),
        )
        found, coverage = self._reader.search(direction, follow, node, period=period)
        label = labeller(self._context.engine.monitor)
        stops = tuple(
            Destination(
                **asdict(label(it.node)),
                share=it.share,
                amount=it.amount,
                hops=it.hops,
                end=it.end,
                path=it.path,
            )
            for it in found.holdings
            if it.share > 0
        )
        rest = max(0.0, 1 - sum(stop.share for stop in stops)) if found.total else 0.0
        figures = found.total, found.truncated, stops, rest, found.reached
        text = " ".join([f"The money was {RULES[found.rule]}.", *found.conversions])
        return Trace(node, direction, *figures, found.rule, text, coverage, found.deposits)

    def paths(
        self,
        node: NodeName,
        to: NodeName,
        limit: Annotated[int, Query(ge=1, le=_MAX_STOPS)] = 20,
        period: During = ALL_TIME,
    ) -> Paths:
        """Whether the money of `node` reached `to`: the paths in time order, or a plain no."""
        search = partial(find_paths, limit=limit, max_work=_PATH_WORK, **vars(period))
        found, coverage = self._reader.search("paths", search, node, to, period=period)
        found = replace(found, summary=coverage.qualified(found.summary))
        return Paths(**asdict(found), coverage=coverage)

    def screen(
        self,
        node: Annotated[str, Query(description="An address; or the transaction's payee.")] = "",
        transaction: Annotated[str, Query(description="A payment, to screen alone.")] = "",
        period: During = ALL_TIME,
    ) -> Screened:
        """Whether an address or a payment is exposed to risky money, clear, or incomplete."""
        self._screener.prepare("screen", _try_screening, 1)
        with self._screener.turn():
            try:
                return self._screenings.of(node, transaction, period.span)
            except UnknownTransactionError as error:
                raise HTTPException(404, str(error)) from None
            except InputError as error:
                raise HTTPException(422, str(error)) from None


def _try_screening(graph: Graph, name: str) -> None:
    Screener(graph, Watchlist(WatchSettings())).address(name)


def along(paths: Iterable[Iterable[Transfer]]) -> list[Transfer]:
    """The transfers of some paths, once each, oldest first."""
    distinct = dict.fromkeys(transfer for path in paths for transfer in path)
    return sorted(distinct, key=lambda transfer: transfer.time)
