"""A watched address's money has moved. All of it, however far it goes, is one alert that grows."""

from __future__ import annotations

from collections.abc import Sequence

from connectors.duration import Duration
from connectors.section import NotNegative, Share, duration
from streamd.alerts.identity import rank
from streamd.alerts.rules.rule import Rule, RuleSection
from streamd.findings.records import Alert, Severity, Transfer
from streamd.graph.transfers import Transfers
from streamd.tracing.exposure.cases import Case
from streamd.tracing.exposure.journal import Move, transfers_among
from streamd.tracing.exposure.tracker import Followed
from streamd.tracing.exposure.wording import sentence

_EVIDENCE = 100  # transfers; the path to the largest place is given whole


class ExposureSettings(RuleSection, frozen=True):
    """The `[rules.exposure]` table."""

    cooldown: Duration = duration("30d")  # stolen money lies still for weeks
    service_severity: Severity = "critical"  # once enough has reached tagged services
    onward_severity: Severity = "info"  # for watchlist alerts inside a case that has paged
    min_share: Share = 0.1  # of the watched addresses' money
    min_amount: NotNegative = 0.0  # this amount alerts whatever its share; 0 turns that off


def subject_of(origin: str) -> str:
    """The subject of the alert that this origin opens."""
    return f"case {origin}"


class ExposureReached(Rule[ExposureSettings]):
    name = "exposure"
    Settings = ExposureSettings
    # By origin: the amount that has moved since its alert was last open. Format 1 kept communities.
    remembers = float | tuple[tuple[str, ...], float]

    def on_transfers(self, fresh: Transfers, followed: Followed, now: float) -> None:
        links = self.context.tracker.links
        for origins in sorted(set(map(links.origins_with, {*followed.moves, *followed.undone}))):
            self._update(origins, followed, now)

    def _update(self, origins: Sequence[str], followed: Followed, now: float) -> None:
        alerts, journal = self.context.open_alerts, self.context.tracker.journal
        case = self.context.tracker.case_of(origins)
        moves = [followed.moves.get(origin, []) for origin in origins]
        undone = [move for origin in origins for move in followed.undone.get(origin, ())]
        held = self._open_alerts(origins)
        for subject in list(held) if undone else ():
            if cause := self._voided(held[subject], case, moves, undone, followed):
                alerts.resolve(self.name, subject, now, f"Taken back: {cause}.")
                del held[subject]
        if not case.sources or not (held or self._opens(origins, case, moves)):
            return
        subject, *others = held or [subject_of(case.sources[0])]
        if before := held.get(subject):
            for other in others:
                reason = f"Its money is connected with that of alert {before.id}, which goes on."
                alerts.resolve(self.name, other, now, reason)
        if before and not (others or undone) and before.figures["sources"] == len(case.sources):
            transfers, count = transfers_among(moves), before.figures["transfers"]
        else:
            transfers, count = transfers_among(journal.moves.get(o, []) for o in origins), 0.0
        self.report(
            subject,
            now,
            self._severity(case),
            summary=sentence(case, self.context.watchlist, self.context.graph),
            node=before.node if before and before.node in case.sources else case.sources[0],
            members=case.members,
            figures=_figures(case) | {"transfers": count + len(transfers)},
            evidence=_main_paths(case),
        )
        alerts.add_evidence(self.name, subject, transfers, [move.transfer for move in undone])

    def _open_alerts(self, origins: Sequence[str]) -> dict[str, Alert]:
        """By subject; first the one that goes on, which is the most severe and then the oldest."""
        subjects = map(subject_of, origins)
        found = [(s, a) for s in subjects if (a := self.context.open_alerts.get(self.name, s))]
        found.sort(key=lambda each: (-rank(each[1].severity), each[1].time))
        return dict(found)

    def _is_enough(self, amount: float, case: Case) -> bool:
        settings = self.settings
        is_large = amount >= settings.min_share * case.money or 0 < settings.min_amount <= amount
        return amount > 1e-9 * case.money and is_large

    def _opens(self, origins: Sequence[str], case: Case, moves: Sequence[list[Move]]) -> bool:
        """Whether enough has moved, so that dust does not open a resolved case again."""
        for origin, new in zip(origins, moves, strict=True):
            self.memory[origin] = self.memory.get(origin, 0.0) + sum(move.amount for move in new)
        moved = min(case.amount, sum(self.memory[origin] for origin in origins))
        if opens := self._is_enough(moved, case):
            for origin in origins:
                del self.memory[origin]
        return opens

    def _severity(self, case: Case) -> Severity:
        """A rule that is set not to page does not page at a service either."""
        settings = self.settings
        if self._is_enough(case.at_services, case) and settings.severity != "info":
            return max(settings.severity, settings.service_severity, key=rank)
        return settings.severity

    def _voided(
        self,
        alert: Alert,
        case: Case,
        moves: Sequence[list[Move]],
        undone: Sequence[Move],
        followed: Followed,
    ) -> str:
        """Why what the alert paged for has not happened after all; empty if it stands.

        A transaction that the winning block holds too is among the new moves.
        """
        serials, ids = {move.serial for move in undone}, {move.transfer.id for move in undone}
        causes = [record.cause for record in followed.taken_back if record.serial in serials]
        paid = (move for new in moves for move in new if move.transfer.source == move.origin)
        other = sum(move.amount - move.taken_over for move in paid if move.transfer.id not in ids)
        is_milder = rank(self._severity(case)) < rank(alert.severity)
        lost_service = is_milder and case.at_services < alert.figures["at_services"]
        stands = self._is_enough(case.amount - other, case) and not lost_service
        return causes[0] if causes and not stands else ""


def _figures(case: Case) -> dict[str, float]:
    return {
        "amount": case.amount,
        "share": case.share,
        "hops": float(case.largest[0].hops if case.largest else 0),
        "sources": float(len(case.sources)),
        "addresses": float(case.addresses),
        "unfunded": float(case.unfunded),
        "at_services": case.at_services,
        "fees": case.fees,
    }


def _main_paths(case: Case) -> tuple[Transfer, ...]:
    """The paths to the places that hold the most, oldest transfer first."""
    shown: dict[Transfer, None] = {}
    for place in case.largest:
        if shown and len(shown.keys() | place.path) > _EVIDENCE:
            break
        shown |= dict.fromkeys(place.path)
    return tuple(sorted(shown, key=lambda transfer: transfer.time))
