"""Searches of the live graph on behalf of a request."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import msgspec
from fastapi import HTTPException

from connectors.errors import InputError
from connectors.events import EventBatch
from connectors.formats.messages import MessageDecoder
from connectors.formats.settings import InputSettings
from streamd.graph.reading import Role
from streamd.graph.window import Graph
from streamd.web.activity import nodes_of
from streamd.web.routes.throttling import Budget

T = TypeVar("T")


class GraphReader:
    """It draws on a budget, and holds the graph's lock for no longer than a search takes."""

    def __init__(self, graph: Graph, budget: Budget) -> None:
        self._graph, self._budget = graph, budget
        self._compiled: set[tuple[str, bool]] = set()

    def search(self, kind: str, search: Callable[..., T], *names: str) -> T:
        """Run `search(graph, *names)` on the budget. A name that the window lacks is a 404."""
        self._compile(kind, search, len(names))
        with self._budget.spend():
            return self.glance(kind, search, *names)

    def glance(self, kind: str, search: Callable[..., T], *names: str) -> T:
        """As `search`, for what is too brief to need a turn or a budget."""
        self._compile(kind, search, len(names))
        with self._graph.lock:
            try:
                return search(self._graph, *names)
            except InputError as error:
                absent = next((name for name in names if self._graph.find(name) < 0), None)
                if absent is None:
                    raise HTTPException(422, str(error)) from None
                raise unknown(absent, nodes_of(self._graph, absent)) from None

    def _compile(self, kind: str, search: Callable[..., T], names: int) -> None:
        """A first call may compile for seconds, which ingestion must not wait for."""
        if (key := (kind, self._graph.has_coins)) not in self._compiled:
            search(_sample(self._graph.has_coins), *"ac"[:names])
            self._compiled.add(key)


def unknown(name: str, in_other_assets: Sequence[str] = ()) -> HTTPException:
    if in_other_assets:
        names = ", ".join(in_other_assets[:5])
        return HTTPException(404, f'"{name}" has transfers only in other assets; name one: {names}')
    return HTTPException(404, f'"{name}" has no transfer in the window.')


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
