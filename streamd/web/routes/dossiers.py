"""The routes that give an account of a whole case: its money, structure, report and bundle."""

from streamd.cases.file import MAX_MEMBERS
from streamd.state.caseload import WorkedCase
from streamd.web.context import RequestContext
from streamd.web.evidence import alert_subgraph
from streamd.web.money import Money, money_of
from streamd.web.report.bundle import case_bundle
from streamd.web.report.case import case_report
from streamd.web.report.dossier import Dossier, subgraph_of
from streamd.web.routes.findings import FindingRoutes
from streamd.web.routes.parameters import Download
from streamd.web.structure import Structure, structure_of


class DossierRoutes:
    def __init__(self, context: RequestContext) -> None:
        self._context, self._findings = context, FindingRoutes(context)

    def money(self, id: str) -> Money:
        """A case's money in each asset, counted once, and where it can still be frozen."""
        context, case = self._context, self._findings.case(id)
        added = subgraph_of(context, case)[1] if case.added else []
        return money_of(context, case.summary, context.history.alerts(among=case.alerts), added)

    def structure(self, id: str) -> Structure:
        """A case's key addresses and its parts, from all the transfers of its drawing."""
        context = self._context
        subgraph = subgraph_of(context, self._findings.case(id))[0]
        return structure_of(context.engine, subgraph.with_units(context.past.unit_of))

    def case_report(self, id: str) -> Download:
        """A case's report: one printable HTML file that needs no other. It ignores dates."""
        return self._as_report(self._dossier(self._findings.case(id)))

    def report(self, id: str) -> Download:
        """The report of an alert's case, or of the alert alone if it has none."""
        context, alert = self._context, self._findings.alert(id)
        if alert.case:
            return self.case_report(alert.case)
        subgraph = alert_subgraph(context.history, alert).with_units(context.past.unit_of)
        money = money_of(context, alert.summary, [alert])
        return self._as_report(Dossier(None, [alert], subgraph, money))

    def bundle(self, id: str) -> Download:
        """A ZIP file with a case's report, transfers, alerts, labels, trail and their checksums."""
        dossier = self._dossier(self._findings.case(id))
        name = f"{dossier.subgraph.file_stem()}.zip"
        return Download(case_bundle(self._context, dossier), "application/zip", name)

    def _dossier(self, case: WorkedCase) -> Dossier:
        context = self._context
        alerts = self._findings.with_triage(context.history.alerts(among=case.alerts))
        alerts.sort(key=lambda it: (it.time, it.id))
        subgraph, added = subgraph_of(context, case)
        money = money_of(context, case.summary, alerts, added, MAX_MEMBERS)
        return Dossier(case, alerts, subgraph.with_units(context.past.unit_of), money)

    def _as_report(self, dossier: Dossier) -> Download:
        name = f"{dossier.subgraph.file_stem()}.html"
        return Download(case_report(self._context, dossier), "text/html", name)
