"""The routes that follow money: where it went, whether it reached an address, and whose it was."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Literal

import msgspec
from fastapi import HTTPException, Query
from msgspec.structs import asdict, replace

from connectors.errors import InputError
from connectors.wording import percent
from streamd.archive.coverage import Coverage
from streamd.archive.past import SEARCH
from streamd.archive.screening import Screened, Screenings, UnknownTransactionError
from streamd.findings.records import Transfer
from streamd.graph.window import Graph
from streamd.tracing import records
from streamd.tracing.deposit_addresses import Deposited
from streamd.tracing.follow import follow_money
from streamd.tracing.moves import carriers
from streamd.tracing.reach import find_paths
from streamd.tracing.records import RULES, Reach
from streamd.tracing.screening import Screener
from streamd.tracing.search import run_from
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Watchlist
from streamd.web.context import RequestContext
from streamd.web.labels import LabelledAddress, labeller
from streamd.web.routes.parameters import (
    ALL_TIME,
    Download,
    During,
    NodeName,
    Offset,
    Period,
    csv_file,
)
from streamd.web.routes.reading import GraphReader

Direction = Literal["forward", "backward"]

_TRACE_WORK = 100_000  # transfers looked at
_PATH_WORK = 400_000
_MAX_STOPS = 200
_MIN_SHARE = 1e-6  # smaller parts of pooled money are not followed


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
    unfollowed: float  # the share that was too finely split
    reached: int  # addresses, those that passed it all on included
    rule: str  # "coins", "pooling" or "both"
    rule_text: str  # the same for people
    coverage: Coverage
    deposits: tuple[Deposited, ...]  # the likely deposit addresses that got the most of it
    offset: int  # of the first of `stops` among all
    more: bool  # smaller stops follow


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
        offset: Offset = 0,
    ) -> Trace:
        """Where an address's money went, or came from, following coins or transfers in time."""
        follow = self._follower(direction, offset + limit + 1, period)
        found, coverage = self._reader.search(direction, follow, node, period=period)
        return self._described(found, coverage, offset, limit)

    def ends(
        self, node: NodeName, direction: Direction = "forward", period: During = ALL_TIME
    ) -> Download:
        """Every stop of a trace, as CSV."""
        follow = self._follower(direction, None, period)
        found, coverage = self._reader.search(direction, follow, node, period=period)
        trace = self._described(found, coverage, 0, found.reached)
        fields = ("node", "share", "amount", "hops", "end", "label")
        columns = {field: [getattr(stop, field) for stop in trace.stops] for field in fields}
        columns["unit"] = [holding.unit for holding in found.holdings if holding.share > 0]
        if limits := (*shortfall(trace), *([coverage.summary] if coverage.incomplete else [])):
            columns["limits"] = [" ".join(limits)] * len(trace.stops)
        return csv_file(columns, "streamd-trace-ends.csv")

    def with_carriers(
        self, node: str, direction: Direction, limit: int, period: Period
    ) -> tuple[Trace, list[tuple[Transfer, float]]]:
        """A trace, and every transfer that carried its money, with the traced part of each."""
        follow, backwards = self._follower(direction, limit + 1, period), direction == "backward"

        def search(graph: Graph, name: str) -> tuple[records.Trace, list[tuple[Transfer, float]]]:
            with graph.lock:
                bounds = {"backwards": backwards, "min_share": _MIN_SHARE, **vars(period)}
                state = run_from(graph, name, _TRACE_WORK, **bounds)
                return follow(graph, name), carriers(graph, state)

        (found, rows), coverage = self._reader.search(direction, search, node, period=period)
        return self._described(found, coverage, 0, limit), rows

    def _follower(
        self, direction: Direction, limit: int | None, period: Period
    ) -> Callable[[Graph, str], records.Trace]:
        return partial(
            follow_money,
            backwards=direction == "backward",
            min_share=_MIN_SHARE,
            max_work=_TRACE_WORK,
            limit=limit,
            watchlist=self._context.engine.watchlist,
            **vars(period),
        )

    def _described(
        self, found: records.Trace, coverage: Coverage, offset: int, limit: int
    ) -> Trace:
        label = labeller(self._context.engine.monitor)
        held = [it for it in found.holdings if it.share > 0]
        stops = tuple(
            Destination(
                **asdict(label(it.node)),
                share=it.share,
                amount=it.amount,
                hops=it.hops,
                end=it.end,
                path=it.path,
            )
            for it in held[offset : offset + limit]
        )
        rest = max(0.0, 1 - sum(it.share for it in held[: offset + limit])) if found.total else 0.0
        return Trace(
            found.origin,
            "backward" if found.backwards else "forward",
            found.total,
            found.truncated,
            stops,
            share_left_out=rest,
            unfollowed=found.unfollowed,
            reached=found.reached,
            rule=found.rule,
            rule_text=" ".join([f"The money was {RULES[found.rule]}.", *found.conversions]),
            coverage=coverage,
            deposits=found.deposits,
            offset=offset,
            more=len(held) > offset + limit,
        )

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


def shortfall(trace: Trace) -> tuple[str, ...]:
    """A sentence for each way in which a trace did not follow all of the money."""
    said = {
        "The trace stopped at its work limit; the streamd trace command goes further.": (
            trace.truncated
        ),
        f"{percent(trace.unfollowed)} of the money was split too finely to follow.": (
            trace.unfollowed > _MIN_SHARE
        ),
    }
    return tuple(sentence for sentence, holds in said.items() if holds)
