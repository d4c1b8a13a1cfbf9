"""The routes that look something up by its name: `find`, and a transaction."""

from functools import partial
from typing import Annotated

import msgspec
import numpy as np
from fastapi import HTTPException, Query
from msgspec.structs import asdict, replace

from connectors.addresses import SPACES, beginnings, same_owner
from streamd.archive.coverage import Coverage
from streamd.archive.prefixes import with_prefix
from streamd.compute.kernels import beside
from streamd.findings.records import Alert, Community, Transfer
from streamd.graph.change import Change, likely_change
from streamd.graph.transactions import Transaction, transaction_named, transactions_with_prefix
from streamd.graph.wallets import wallet_of
from streamd.graph.window import Graph
from streamd.state.caseload import Caseload, WorkedCase
from streamd.web.context import RequestContext
from streamd.web.labels import LabelledAddress, TagIndex, labeller
from streamd.web.report.dossier import TriagedAlert
from streamd.web.routes.findings import FindingRoutes
from streamd.web.routes.reading import GraphReader

_SCANS = 2  # of names and of ids, side by side
_MAX_MATCHES = 10  # of each kind
_MAX_FINDINGS = 20  # of one transaction


class Matches(msgspec.Struct, frozen=True):
    """An exact match comes first in its list. Findings and cases come without their details."""

    addresses: list[LabelledAddress]
    transactions: list[str]
    alerts: list[TriagedAlert]
    communities: list[Community]
    cases: list[WorkedCase]  # for one that has merged, the case that goes on
    more: bool  # some list was cut
    coverage: Coverage  # of the addresses and transactions


class BlockHeader(msgspec.Struct, frozen=True):
    """None stands for what the source did not say."""

    height: int | None
    hash: str | None
    time: float | None


class TransactionDetails(Transaction, frozen=True, kw_only=True):
    block: BlockHeader | None  # type: ignore[assignment]  # the graph's is stored without names
    in_window: bool
    change: Change | None  # the output that likely goes back to the payer; None without coins
    is_whole: bool  # if not, only the transfers that findings hold are known
    coverage: Coverage  # in which its inputs and its spenders were looked for
    alerts: list[TriagedAlert]  # without their evidence, as the communities
    communities: list[Community]
    more_findings: bool


class LookupRoutes:
    def __init__(self, context: RequestContext, reader: GraphReader) -> None:
        self._context, self._history, self._reader = context, context.history, reader
        self._tags = TagIndex(context.engine.watchlist)

    def find(self, q: Annotated[str, Query(min_length=1, max_length=500)]) -> Matches:
        """Addresses, transactions, findings and cases by prefix, and addresses by their labels."""
        text, most = q.strip(SPACES) or q, _MAX_MATCHES + 1
        node_named = self._context.node_named
        exact = dict.fromkeys((node_named(text), *beginnings(text), *same_owner(text)))
        found: dict[str, list[str]] = {"addresses": [], "transactions": []}
        caseload = Caseload(self._history)
        for prefix in filter(None, exact):
            in_window = self._reader.glance_at_window("find", _with_prefix, prefix)
            older, coverage = with_prefix(self._context.past, prefix, most)
            archived = {"addresses": older.nodes, "transactions": older.ids}
            tagged = {"addresses": self._tags.with_prefix(prefix, most)}
            stored = self._history.with_prefix(prefix, most)
            # Only the notes know of a case that a person opened.
            decided = {"cases": sorted(id for id in caseload.decisions if id.startswith(prefix))}
            for part in (in_window, archived, tagged, stored, decided):
                for kind, names in part.items():
                    found.setdefault(kind, []).extend(names)
            if any(found.values()):
                break
        labelled = self._tags.with_label(text, most, self._in_window)
        found["addresses"] = [*map(node_named, labelled + found["addresses"])]
        for name in found["addresses"][: min(len(labelled), 3)]:
            found["alerts"] += [it.id for it in self._history.alerts(node=name, limit=3)]
        for kind, names in found.items():
            found[kind] = sorted(dict.fromkeys(names), key=lambda name: name not in exact)
        shown = {kind: names[:_MAX_MATCHES] for kind, names in found.items()}
        addresses = list(map(labeller(self._context.engine.monitor), shown["addresses"]))
        briefs = self._briefs(*self._findings(shown["alerts"] + shown["communities"]))
        current = {it.id: it for it in map(caseload.case, shown["cases"]) if it}
        cases = [replace(it, members=()) for it in current.values()]
        return Matches(addresses, shown["transactions"], *briefs, cases, shown != found, coverage)

    def transaction(self, id: str) -> TransactionDetails:
        """Its inputs, outputs, fee and block, what spent each output, and its findings."""
        self._reader.prepare("transaction", transaction_named, 1)
        self._reader.prepare("change", lambda graph: wallet_of(graph, 0), 0)
        for spelling in beginnings(id):
            search = partial(_with_change, id=spelling)
            (found, change), coverage = self._reader.glance(
                "transaction", search, transactions=[spelling]
            )
            holders = self._history.evidence.findings_with(spelling, _MAX_FINDINGS + 1)
            if found or holders:
                break
        alerts, communities = self._findings(holders[:_MAX_FINDINGS])
        transaction = found or self._remembered(spelling, [*alerts, *communities])
        if transaction is None:
            doubt = f" {coverage.summary}" if coverage.incomplete else ""
            text = f'Neither the {coverage.source} nor a finding holds "{id}".{doubt}'
            raise HTTPException(404, text)
        briefs, fields = self._briefs(alerts, communities), asdict(transaction)
        fields["block"] = transaction.block and BlockHeader(**asdict(transaction.block))
        return TransactionDetails(
            **fields,
            in_window=found is not None
            and (coverage.source == "window" or found.time > self._context.engine.graph.horizon),
            change=change,
            is_whole=found is not None,
            coverage=coverage,
            alerts=briefs[0],
            communities=briefs[1],
            more_findings=len(holders) > _MAX_FINDINGS,
        )

    def _remembered(self, id: str, findings: list[Alert | Community]) -> Transaction | None:
        rows: list[Transfer] = []
        for finding in findings:
            held = self._history.evidence.in_transaction(finding.id, id)
            known = set(rows)
            rows += [r for r in held or finding.evidence if r.id == id and r not in known]
        if not rows:
            return None
        return Transaction(id, rows[0].time, None, False, tuple(rows))

    def _findings(self, ids: list[str]) -> tuple[list[Alert], list[Community]]:
        if not ids:
            return [], []
        return self._history.alerts(among=ids), self._history.communities(among=ids)

    def _briefs(
        self, alerts: list[Alert], communities: list[Community]
    ) -> tuple[list[TriagedAlert], list[Community]]:
        triaged = FindingRoutes(self._context).with_triage(alerts, evidence=False)
        return triaged, [replace(it, evidence=()) for it in communities]

    def _in_window(self, names: list[str]) -> list[bool]:
        graph = self._context.engine.graph
        with graph.lock:
            return (graph.find_all(names) >= 0).tolist() if names else []


def _with_change(graph: Graph, id: str) -> tuple[Transaction | None, Change | None]:
    found = transaction_named(graph, id)
    return found, likely_change(graph, found) if found else None


def _with_prefix(graph: Graph, prefix: str) -> dict[str, list[str]]:
    most = _MAX_MATCHES + 1
    if graph.transaction_with_id(prefix) >= 0:
        return {"transactions": [prefix]}
    exact = [prefix] if graph.find(prefix) >= 0 else []
    addresses = beside(lambda: graph.search(prefix, most), _SCANS)  # ingestion waits meanwhile
    ids = graph.ids(np.array(transactions_with_prefix(graph, prefix, most), np.int64))
    if len(ids) == most and transaction_named(graph, prefix):  # behind those that begin as it does
        ids.append(prefix)
    return {"addresses": exact + addresses(), "transactions": sorted(ids)}
