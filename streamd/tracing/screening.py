"""Whether an address or a payment is exposed to risky money. Every door gives this one verdict.

- `exposed`: it is listed, or more than dust came from a risky address or went to one.
- `clear`: a list is loaded, and all but dust was followed to a tagged service or the input's edge.
- `incomplete`: anything else. The reasons say what was not seen.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from msgspec.structs import asdict, replace

from connectors.errors import InputError
from connectors.events import RELAY_PREFIX, UNSEEN
from connectors.span import Span
from connectors.wording import amount, clipped, counted, percent
from streamd.compute.kernels import Array
from streamd.graph.dust import dust_amount
from streamd.graph.reading import Role
from streamd.graph.services import service_reason
from streamd.graph.transactions import Transaction
from streamd.graph.window import Graph
from streamd.tracing import records
from streamd.tracing.moves import Junctions
from streamd.tracing.propagation import layout
from streamd.tracing.propagation.layout import TraceState, holders_of, resting_at
from streamd.tracing.records import UNKNOWN, Exposure, Limits, Screening, Side, Source, Verdict
from streamd.tracing.search import limits_of, mules_among, search_from
from streamd.tracing.watchlist import Watchlist

MAX_WORK = 100_000  # transfers looked at, for each asset and direction
_MOST_NODES = 200  # assets of one address, or payees of one transaction
_NO_LIMITS = Limits("pooling", False, 0.0, 0.0, 0.0, (), "")
_NO_LIST = "No list of risky addresses is loaded."


@dataclass(frozen=True)
class Screener:
    """Hold the graph's lock, unless yours is the thread that changes it."""

    graph: Graph
    watchlist: Watchlist
    # Where the graph holds only a part of what was read: the most that is dust in a node's asset,
    # and whose money a node was once seen to receive.
    dust_of: Callable[[str], float] | None = None
    remembered: Callable[[str], Sequence[Exposure]] = lambda name: ()
    max_work: int = MAX_WORK
    most_sources: int = 20  # that are described, the largest first
    most_paths: int = 3  # for each of them

    def address(self, name: str, span: Span | None = None) -> Screening:
        """All that an address received and paid, in every asset.

        `span` chooses among its own transfers. The search from them goes on whatever the date.
        """
        graph, is_dated = self.graph, span not in (None, Span())
        nodes = sorted(graph.nodes_of(graph.address_of(name)), key=lambda node: node != name)
        chosen: dict[str, Any] = (
            {"own_since": span.since, "own_until": span.until} if span and is_dated else {}
        )
        nodes, reasons = self._within_limit(nodes, "assets")
        incoming = [self.side(node, True, **chosen) for node in nodes or [name]]
        outgoing = [self.side(node, False, **chosen) for node in nodes]
        if not is_dated:
            incoming = [self._with_remembered(side) for side in incoming]
        if not nodes:
            reasons.append(f"{clipped(name)} has no transfer in the input; check its spelling.")
        return self._judged(name, [name], incoming, [it for it in outgoing if it.total], reasons)

    def payment(self, found: Transaction, payee: str = "") -> Screening:
        """What one transaction paid to `payee`; without one, to our addresses or else to all."""
        graph, transaction = self.graph, found.id
        paid = defaultdict[str, float](float)
        for it in (it for it in found.transfers if it.source != it.target and it.weight > 0):
            paid[it.target] += it.weight
            paid[it.source] -= it.weight
        payees = [
            *dict.fromkeys(
                it.target for it in found.transfers if it.target in paid and it.source != it.target
            )
        ]
        ends = [it for it in payees if paid[it] > 0 and not it.startswith(RELAY_PREFIX)]
        is_ours = graph.has_role(graph.find_all(payees), Role.OWN)
        nodes = [name for name in compress(payees, is_ours) if paid[name] >= 0] or ends
        if payee:
            nodes = [name for name in payees if payee in (name, graph.address_of(name))]
        if not nodes:
            whom = f" to {clipped(payee)}" if payee else ""
            raise InputError(f'the transaction "{clipped(transaction)}" pays nothing{whom}')
        nodes, reasons = self._within_limit(sorted(nodes, key=lambda it: -paid[it]), "payees")
        receipts = {it.target: it for it in found.transfers if it.source != it.target}
        numbers = (graph.transaction_of_row(graph.row_of(receipts[name])) for name in nodes)
        sides = [
            self.side(it, True, own_transaction=n) for it, n in zip(nodes, numbers, strict=True)
        ]
        sides.sort(key=lambda side: -side.is_exposed * side.share)
        listed = nodes if payee else payees
        return replace(self._judged(nodes[0], listed, sides, [], reasons), transaction=transaction)

    def side(self, name: str, backwards: bool, sought: Role = Role.RISKY, **limits: Any) -> Side:
        """Follow what a node received, or paid, to the nearest addresses with the role `sought`.

        `limits` are those of `new_state`, and may choose some of the node's own transfers.
        """
        graph = self.graph
        if graph.find(name) < 0:
            summary = f"{clipped(name)} received nothing."
            return Side(name, 0.0, 0.0, 0.0, (), 0, _NO_LIMITS, summary, {UNKNOWN: 0.0})
        dust = self.dust(name)
        limits |= {
            "backwards": backwards,
            "sought": sought,
            "doubts_swaps": backwards,
            "has_twin": bool(limits),
            "hub_transfers": self.watchlist.settings.hub_transfers,
        }
        state = search_from(graph, name, self.max_work, 0.2, dust / 2, **limits)
        holders = holders_of(state)
        total, resting = float(holders[0]["received"]), resting_at(holders)
        found = 1 + np.flatnonzero((graph.has_role(holders["node"], sought) & (resting > 0))[1:])
        found = found[np.argsort(-resting[found], kind="stable")]
        exposed, within = min(total, float(resting[found].sum())), limits_of(graph, state, found)
        side = Side(
            node=name,
            total=total,
            amount=exposed,
            share=exposed / (total or 1),
            sources=tuple(self._sources(state, found[: self.most_sources])),
            source_count=len(found),
            limits=within,
            summary="",
            categories=self._categories(holders, found),
            is_exposed=exposed > dust,
            reasons=tuple(self._doubts(state, within, dust / (total or 1), exposed / (total or 1))),
        )
        return replace(side, summary=self._sentence(side, backwards))

    def dust(self, name: str) -> float:
        """The most that is dust in a node's asset."""
        if self.dust_of:
            return self.dust_of(name)
        return dust_amount(self.graph, name, self.watchlist.settings.dust)

    def _within_limit(self, nodes: list[str], what: str) -> tuple[list[str], list[str]]:
        """Anyone can send a token of their own making, so those are the first to be left out."""
        if len(nodes) <= _MOST_NODES:
            return nodes, []
        kept = sorted(nodes, key=self.graph.is_forgeable)[:_MOST_NODES]
        return kept, [f"Only {_MOST_NODES} of its {len(nodes):,} {what} were screened."]

    def _sources(self, state: TraceState, found: Array) -> Iterator[Source]:
        holders = holders_of(state)
        junctions = Junctions(self.graph, state) if len(found) and self.most_paths else None
        total, resting = float(holders[0]["received"]), resting_at(holders[found]).tolist()
        names, hops = self.graph.names(holders["node"][found]), holders["depth"][found].tolist()
        for at, name in enumerate(names):
            paths = junctions.paths_to(found[at : at + 1], self.most_paths) if junctions else ()
            part, category = min(total, resting[at]), self.watchlist.category_of(name)
            yield Source(name, part, part / total, hops[at], paths, category)

    def _categories(self, holders: Array, found: Array) -> dict[str, float]:
        """The risky ones come first: a doubted swap counts twice, so the rest may give way."""
        is_tagged = self.graph.has_role(holders["node"], Role.SERVICE | Role.NO_SERVICE | Role.OWN)
        is_tagged[0] = is_tagged[found] = False
        shares = resting_at(holders) / (holders[0]["received"] or 1)
        numbers = np.append(found, np.flatnonzero(is_tagged & (shares > 0)))
        categories, left = defaultdict[str, float](float), float(holders[0]["received"] > 0)
        names = self.graph.names(holders["node"][numbers])
        for name, share in zip(names, shares[numbers].tolist(), strict=True):
            category = self.watchlist.category_of(name) or ("ours" * self.watchlist.is_own(name))
            if category:
                categories[category] += min(share, left)
                left -= min(share, left)
        return {**categories, UNKNOWN: left if left > 1e-12 else 0.0}

    def _doubts(
        self, state: TraceState, limits: Limits, dust: float, exposed: float
    ) -> Iterator[str]:
        """Why the money that was not traced to a risky address may be risky all the same.

        There is no doubt if all of that is dust, together with what was `exposed`. Both are shares.
        """
        graph, holders, backwards = self.graph, holders_of(state), state.scalars[0]["backwards"]
        total, resting = float(holders[0]["received"]) or 1.0, resting_at(holders)
        unresolved = float(holders[0]["no_address"]) / total if backwards else 0.0
        # What an account paid beyond all that it was seen to receive came from outside the input.
        outside = holders["held"] * ((holders["end"] == layout.OPEN) & backwards) / total
        outside[0] = 0.0
        unexplained = float(outside.sum()) if UNSEEN in graph.attribute_names else 0.0
        payers = np.argsort(-outside, kind="stable")[: np.count_nonzero(outside > dust / 2)]
        masks = mules_among(graph, holders["node"][payers])
        of_mules, unjudged = (float(outside[payers[mask]].sum()) for mask in masks)
        hub = ""
        if limits.at_hubs:
            largest = np.argmax(np.where(holders["end"] == layout.AT_HUB, resting, 0.0))
            (name,) = graph.names([holders["node"][largest]])
            why = service_reason(graph, name) or "it has very many transfers"
            hub = f"ends at a likely service, such as {self.watchlist.title(name)}: {why}"
        doubts = (
            (limits.at_hubs, f"{hub}. Tag it to settle that"),
            (limits.unfollowed, "was not followed, being too finely split or too far on"),
            (limits.unseen, records.UNSEEN),
            (unresolved, "came from inputs whose payer the input does not name"),
            (
                of_mules,
                "was paid by go-betweens of risky addresses, from funds that the input lacks",
            ),
            (
                unjudged,
                "was paid from funds that the input lacks, by too many addresses to check each "
                "for being a go-between",
            ),
            (unexplained, "has no receipt to explain it, and the input has no call traces"),
        )
        if sum(share for share, _ in doubts) > (dust if exposed > dust else dust - exposed):
            (name,), verb = graph.names([holders[0]["node"]]), "received" if backwards else "paid"
            whole = f"of the {amount(total, graph.unit_of(name))} {verb}"
            yield from (
                f"{percent(min(share, 1))} {whole} {text}." for share, text in doubts if share
            )
        elif limits.truncated:
            yield f"The search stopped after {len(state.moves):,} transfers."

    def _sentence(self, side: Side, backwards: bool) -> str:
        unit, who = self.graph.unit_of(side.node), clipped(self.graph.address_of(side.node))
        verb, way = ("received", "came from") if backwards else ("paid", "went to")
        whole = f"of the {amount(side.total, unit)} that {who} {verb}"
        if not side.total:
            return f"{who} {verb} nothing."
        if not side.amount:
            return f"None {whole} was traced to a risky address."
        first = side.sources[0]
        ends = f"{self.watchlist.title(first.node)}, listed as {first.category}"
        if side.source_count > 1:
            ends = f"{counted(side.source_count, 'risky address', 'risky addresses')}"
        text = f"{amount(side.amount, unit)}, {percent(side.share)} {whole}, {way} {ends}"
        return f"{text}." if side.is_exposed else f"{text}; that is only dust."

    def _with_remembered(self, side: Side) -> Side:
        """Add the risky money that exposure saw arrive, by transfers that the graph now lacks."""
        known, graph = {source.node for source in side.sources}, self.graph
        earlier = tuple(it for it in self.remembered(side.node) if it.origin not in known)
        risky = [
            it
            for it in earlier
            if self.watchlist.is_risky(it.origin)
            and side.source_count <= self.most_sources
            and known.isdisjoint(step.source for step in it.path)
        ]
        if not risky:
            return replace(side, earlier=earlier)
        exposed = side.amount + sum(it.received for it in risky)
        gone = sum(it.received for it in risky if it.path and graph.row_of(it.path[-1]) < 0)
        total = max(side.total + gone, *(it.received for it in risky))
        exposed, scale = min(exposed, total), side.total / total
        categories = {name: share * scale for name, share in side.categories.items()}
        sources = [replace(it, share=it.amount / total) for it in side.sources]
        for it in risky:
            category, path = (
                self.watchlist.category_of(it.origin),
                records.Path(it.received, it.path),
            )
            sources.append(
                Source(it.origin, it.received, it.received / total, it.hops, (path,), category)
            )
            categories[category] = min(1.0, categories.get(category, 0.0) + it.received / total)
        categories[UNKNOWN] = max(0.0, 1 - (sum(categories.values()) - categories[UNKNOWN]))
        side = replace(
            side,
            total=total,
            amount=exposed,
            share=exposed / total,
            sources=tuple(sorted(sources, key=lambda source: -source.amount)),
            source_count=side.source_count + len(risky),
            categories=categories,
            is_exposed=exposed > self.dust(side.node),
            earlier=earlier,
        )
        return replace(side, summary=self._sentence(side, backwards=True))

    def _judged(
        self,
        name: str,
        concerned: Sequence[str],
        incoming: list[Side],
        outgoing: list[Side],
        reasons: list[str],
    ) -> Screening:
        """The first of the `incoming` sides gives the figures."""
        watchlist, sides = self.watchlist, [*incoming, *outgoing]
        lead, *others = incoming
        listed = [*filter(watchlist.is_risky, (*concerned, *(side.node for side in sides)))]
        hits = [f"{watchlist.title(it)} is listed as {watchlist.risk_of(it)}." for it in listed]
        hits = [*dict.fromkeys(hits), *(side.summary for side in sides if side.is_exposed)]
        doubts = [_NO_LIST] * (not watchlist.has_risky) + reasons
        doubts += [reason for side in sides for reason in side.reasons]
        verdict: Verdict = "exposed" if hits else "incomplete" if doubts else "clear"
        summary = " ".join(hits[:3]) or (_NO_LIST if not watchlist.has_risky else lead.summary)
        return Screening(
            **asdict(replace(lead, summary=summary, reasons=(*hits, *doubts))),
            verdict=verdict,
            listed=watchlist.risk_of(listed[0]) if listed else "",
            watched=watchlist.is_watched(name),
            other_assets=tuple(others),
            outgoing=tuple(outgoing),
        )
