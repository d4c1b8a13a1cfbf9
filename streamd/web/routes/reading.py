"""Searches of the window and the archive on behalf of a request."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import msgspec
from fastapi import HTTPException

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from streamd.archive.coverage import Coverage
from streamd.archive.past import PAGE, Answer, Past
from streamd.graph.reading import Role
from streamd.graph.window import Graph
from streamd.web.activity import nodes_of
from streamd.web.routes.parameters import ALL_TIME, Period
from streamd.web.routes.throttling import Budget

T = TypeVar("T")


class GraphReader:
    """It draws on a budget, and holds the graph's lock for no longer than a search takes."""

    def __init__(self, past: Past, budget: Budget, archive_budget: Budget) -> None:
        """Searches of the archive take no lock, and last longer, so they have their own budget."""
        self._past, self._graph = past, past.window
        self._budget, self._archive_budget = budget, archive_budget
        self._compiled: set[tuple[str, bool]] = set()

    def search(
        self, kind: str, search: Callable[..., T], *names: str, period: Period = ALL_TIME
    ) -> Answer[T]:
        """`search(graph, *names)` over all that was kept, on the budget. An unknown name is a 404.

        If an address is too busy to be read whole, its transfers in the `period` come first.
        """
        self.prepare(kind, search, len(names))
        with self.turn():
            return self._ask(search, names, span=period.span)

    def turn(self) -> AbstractContextManager[None]:
        """For a search of one's own: see `Budget.spend`."""
        return (self._archive_budget if self._past.reaches_beyond else self._budget).spend()

    def glance(self, kind: str, search: Callable[..., T], *names: str, **more: Any) -> Answer[T]:
        """As `search`, for what is too brief to need a turn or a budget. See `Past.answer`."""
        self.prepare(kind, search, len(names))
        return self._ask(search, names, bounds=PAGE, **more)

    def search_window(self, kind: str, search: Callable[..., T], *names: str) -> T:
        """As `search`, in the window alone."""
        self.prepare(kind, search, len(names))
        with self._budget.spend():
            return self.glance_at_window(kind, search, *names)

    def glance_at_window(self, kind: str, search: Callable[..., T], *names: str) -> T:
        """As `glance`, in the window alone."""
        self.prepare(kind, search, len(names))
        with self._graph.lock:
            found = _attempt(search, names, self._graph)
        if isinstance(found, _Failure):
            raise found.as_error(self._past.window_coverage())
        return found

    def _ask(self, search: Callable[..., T], names: Sequence[str], **more: Any) -> Answer[T]:
        found, coverage = self._past.answer(names, partial(_attempt, search, names), **more)
        if isinstance(found, _Failure):
            raise found.as_error(coverage)
        return Answer(found, coverage)

    def prepare(self, kind: str, search: Callable[..., T], names: int) -> None:
        """Try a search of so many names: a first call may compile, which must take no lock."""
        if (key := (kind, self._graph.has_coins)) not in self._compiled:
            search(_sample(self._graph.has_coins), *"ac"[:names])
            self._compiled.add(key)


class _Failure(NamedTuple):
    """Why a search gave no result."""

    error: InputError
    absent: str | None = None  # a name that the graph lacks
    in_other_assets: Sequence[str] = ()

    def as_error(self, coverage: Coverage) -> HTTPException:
        if self.absent is None:
            return HTTPException(422, str(self.error))
        return unknown(self.absent, coverage, self.in_other_assets)


def _attempt(search: Callable[..., T], names: Sequence[str], graph: Graph) -> T | _Failure:
    try:
        return search(graph, *names)
    except InputError as error:
        absent = next((name for name in names if graph.find(name) < 0), None)
        return _Failure(error, absent, () if absent is None else nodes_of(graph, absent))


def unknown(name: str, coverage: Coverage, in_other_assets: Sequence[str] = ()) -> HTTPException:
    """The 404 for an address of which a search found nothing."""
    if in_other_assets:
        names = ", ".join(in_other_assets[:5])
        return HTTPException(404, f'"{name}" has transfers only in other assets; name one: {names}')
    doubt = f" {coverage.summary}" if coverage.incomplete else ""
    return HTTPException(404, f'"{name}" has no transfer in the {coverage.source}.{doubt}')


def _sample(has_coins: bool) -> Graph:
    """Money that goes round `a`, `b`, `c` and `d`, whose transactions have those ids too."""
    ring, hops = Graph(), list(zip("abcd", "bcda", "zabc", strict=True))
    if has_coins:
        messages = [
            {
                "txid": payer,
                "vin": [{"txid": parent, "vout": 0, "prevout": _coin(payer)}],
                "vout": [_coin(payee)],
                "status": {"confirmed": True, "block_time": 0},
            }
            for payer, payee, parent in hops
        ]
        decoder = MessageDecoder(InputSettings(), lambda _: None)
        ring.apply(decoder.decode(list(map(msgspec.json.encode, messages)), str)[0])
    else:
        ring.apply(EventBatch.of_edges("abcd", "bcda", 1.0, 0.0, "abcd"))
    ring.mark("a", Role.WATCHED)
    return ring


def _coin(address: str) -> dict[str, object]:
    return {"scriptpubkey_address": address, "value": 1}
