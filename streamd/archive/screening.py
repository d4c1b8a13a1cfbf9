"""Screening over everything that was kept. The route, the command and the library all come here."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from msgspec.structs import asdict, replace

from connectors.errors import InputError
from connectors.span import Span
from streamd.archive.coverage import Coverage
from streamd.archive.excerpt import Bounds
from streamd.archive.past import COMMAND, Answer, Past
from streamd.graph.dust import dust_amount
from streamd.graph.spellings import node_named, possible_names
from streamd.graph.transactions import transaction_named
from streamd.graph.window import Graph
from streamd.tracing.records import Exposure, Screening
from streamd.tracing.screening import Screener
from streamd.tracing.watchlist import Watchlist

_ALL_TIME = Span()


class Screened(Screening, frozen=True, kw_only=True):
    """A screening, and the span of time that it covers."""

    coverage: Coverage


class UnknownTransactionError(InputError):
    """There is nothing to screen."""


@dataclass(frozen=True)
class Screenings:
    """Any thread may ask. Addresses and ids may be in any of their spellings."""

    past: Past
    watchlist: Watchlist
    bounds: Bounds = COMMAND
    remembered: Callable[[str], Sequence[Exposure]] = lambda name: ()  # see `Screener`

    def of(self, address: str = "", transaction: str = "", span: Span = _ALL_TIME) -> Screened:
        """Of an address, or of a transaction. With both, of what the one paid the other."""
        address, transaction = (
            it.encode(errors="replace").decode() for it in (address, transaction)
        )
        if not (address.strip() or transaction.strip()):
            raise InputError("give an address or a transaction to screen")
        if transaction and span != _ALL_TIME:
            raise InputError("dates choose among an address's transfers; a transaction needs none")
        names = possible_names(address, self.past.window.former_names) if address else ()
        ids = list(dict.fromkeys((transaction.strip(), transaction.strip().lower())))

        def question(graph: Graph) -> Screening:
            screener, name = self._screener(graph), node_named(graph, address) if address else ""
            if not transaction:
                return screener.address(name, span)
            for id in ids:
                if found := transaction_named(graph, id):
                    return screener.payment(found, name)
            raise UnknownTransactionError(f'there is no transaction "{ids[0][:200]}"; check its id')

        chosen = ids if transaction else ()
        answer = self.past.answer(
            names, question, transactions=chosen, span=span, bounds=self.bounds, is_frequent=True
        )
        return _within(answer)

    def _screener(self, graph: Graph) -> Screener:
        window, share = self.past.window, self.watchlist.settings.dust

        def dust_of(name: str) -> float:
            """An excerpt of the archive is no fair sample, so the window says it, if it can."""
            with window.lock:
                dust = dust_amount(window, name, share)
            return dust or dust_amount(graph, name, share)

        return Screener(graph, self.watchlist, dust_of, self.remembered)


def _within(answer: Answer[Screening]) -> Screened:
    """Nothing is clear where a part of the past could not be searched."""
    found, coverage = answer
    if gaps := [f"{it[0].upper()}{it[1:]}." for it in coverage.incomplete]:
        verdict = "incomplete" if found.verdict == "clear" else found.verdict
        found = replace(found, verdict=verdict, reasons=(*found.reasons, *gaps))
    return Screened(**asdict(found), coverage=coverage)
