"""A watched address's money has moved. All of it, however far it goes, is one alert that grows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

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
_SMALL_CASE = 100  # holders; it is described anew at every move
_BEHIND_SHARE = 0.1  # of a larger one's holders or amount, that may move before it is
_BEHIND_SECONDS = 3600.0  # and for how long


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


class _Behind(msgspec.Struct):
    """What an open alert does not say yet."""

    origin: str
    due: float
    moves: int = 0
    amount: float = 0.0
    transfers: int = 0


class _Change(NamedTuple):
    """What a tick did to one case."""

    origins: Sequence[str]
    moves: Sequence[list[Move]]  # of each origin
    undone: Sequence[Move]
    held: dict[str, Alert]  # its open alerts, by subject; first the one that goes on


class ExposureReached(Rule[ExposureSettings]):
    """Describing a case takes time in proportion to its size, so small moves in a large one wait.

    Whatever could page does not, and nor does the whole evidence.
    """

    name = "exposure"
    Settings = ExposureSettings
    # By subject, what is not said yet. By origin, the amount that has moved since its alert was
    # last open. Format 1 kept communities.
    remembers = _Behind | float | tuple[tuple[str, ...], float]

    def on_transfers(self, fresh: Transfers, followed: Followed, now: float) -> None:
        links = self.context.tracker.links
        for origins in sorted(set(map(links.origins_with, {*followed.moves, *followed.undone}))):
            moves = [followed.moves.get(origin, []) for origin in origins]
            undone = [move for origin in origins for move in followed.undone.get(origin, ())]
            change = _Change(origins, moves, undone, self._open_alerts(origins))
            if undone and change.held:
                self._take_back(change, followed, now)
            if change.held:
                self._grow(change, now)
            elif case := self._opening(origins, moves):
                self._restate(subject_of(case.sources[0]), origins, case, (), now)

    def catch_up(self, until: float, now: float) -> None:
        alerts, tracker, self.due = self.context.open_alerts, self.context.tracker, math.inf
        for subject, behind in sorted(self.memory.items()):
            if not isinstance(behind, _Behind):
                continue
            if behind.due > until:
                self.due = min(self.due, behind.due)
                continue
            del self.memory[subject]
            before = alerts.get(self.name, subject)
            if before and behind.origin in tracker.holders.of:
                case = tracker.case_of(tracker.links.origins_with(behind.origin))
                deadline = alerts.deadline_of(self.name, subject)
                self._describe(subject, case, before.figures["transfers"] + behind.transfers, now)
                alerts.extend(self.name, subject, deadline)

    def _grow(self, change: _Change, now: float) -> None:
        origins, moves, undone, held = change
        alerts, tracker = self.context.open_alerts, self.context.tracker
        (subject, before), *others = held.items()
        for other, _ in others:
            reason = f"Its money is connected with that of alert {before.id}, which goes on."
            alerts.resolve(self.name, other, now, reason)
            self.memory.pop(other, None)
        sources = sum(tracker.holders.paid_by(origin) > 0 for origin in origins)
        if others or undone or sources != before.figures["sources"]:
            self._restate(subject, origins, tracker.case_of(origins), undone, now)
            return
        new = [move for each in moves for move in each]
        transfers, added = tracker.journal.evidence_of(origins, new)
        alerts.add_evidence(self.name, subject, transfers)
        behind = self.memory.setdefault(subject, _Behind(origins[0], now + _BEHIND_SECONDS))
        behind.moves, behind.transfers = behind.moves + len(new), behind.transfers + added
        behind.amount += sum(move.amount for move in new)
        size = sum(len(tracker.holders.of[origin]) for origin in origins)
        is_service, can_rise = self.context.watchlist.is_service, before.severity != self._gravest()
        if (
            size <= _SMALL_CASE
            or behind.moves >= _BEHIND_SHARE * size
            or behind.amount >= _BEHIND_SHARE * before.figures["amount"]
            or (can_rise and any(is_service(move.transfer.target) for move in new))
        ):
            count = before.figures["transfers"] + behind.transfers
            self._describe(subject, tracker.case_of(origins), count, now)
        else:
            self.due = min(self.due, behind.due)
            alerts.extend(self.name, subject, now + self.settings.cooldown)

    def _restate(
        self, subject: str, origins: Sequence[str], case: Case, undone: Sequence[Move], now: float
    ) -> None:
        """Describe a case, and hand over all of its evidence."""
        journal, alerts = self.context.tracker.journal, self.context.open_alerts
        transfers = transfers_among(
            move for origin in origins for move in journal.moves.get(origin, ())
        )
        self._describe(subject, case, len(transfers), now)
        if alerts.get(self.name, subject):
            alerts.add_evidence(self.name, subject, transfers, [move.transfer for move in undone])

    def _describe(self, subject: str, case: Case, transfers: float, now: float) -> None:
        context, before = self.context, self.context.open_alerts.get(self.name, subject)
        self.memory.pop(subject, None)
        if not case.sources:
            context.open_alerts.resolve(self.name, subject, now, "None of its money is followed.")
            return
        self.report(
            subject,
            now,
            self._severity(case),
            summary=sentence(case, context.watchlist, context.graph),
            node=before.node if before and before.node in case.sources else case.sources[0],
            members=case.members,
            figures=_figures(case) | {"transfers": float(transfers)},
            evidence=_main_paths(case),
        )

    def _open_alerts(self, origins: Sequence[str]) -> dict[str, Alert]:
        """By subject, the most severe and then the oldest first."""
        subjects = map(subject_of, origins)
        found = [(s, a) for s in subjects if (a := self.context.open_alerts.get(self.name, s))]
        found.sort(key=lambda each: (-rank(each[1].severity), each[1].time))
        return dict(found)

    def _is_enough(self, amount: float, money: float) -> bool:
        settings = self.settings
        is_large = amount >= settings.min_share * money or 0 < settings.min_amount <= amount
        return amount > 1e-9 * money and is_large

    def _opening(self, origins: Sequence[str], moves: Sequence[list[Move]]) -> Case | None:
        """The case, if enough has moved: dust does not open a resolved one again."""
        tracker = self.context.tracker
        for origin, new in zip(origins, moves, strict=True):
            self.memory[origin] = self.memory.get(origin, 0.0) + sum(move.amount for move in new)
        moved = sum(self.memory[origin] for origin in origins)
        at_most = min(moved, sum(map(tracker.holders.paid_by, origins)))
        if not self._is_enough(at_most, min(map(tracker.holders.money_of, origins))):
            return None
        case = tracker.case_of(origins)
        if not self._is_enough(min(moved, case.amount), case.money):
            return None
        for origin in origins:
            del self.memory[origin]
        return case

    def _gravest(self) -> Severity:
        """A rule that is set not to page does not page at a service either."""
        usual = self.settings.severity
        return usual if usual == "info" else max(usual, self.settings.service_severity, key=rank)

    def _severity(self, case: Case) -> Severity:
        is_cashed_out = self._is_enough(case.at_services, case.money)
        return self._gravest() if is_cashed_out else self.settings.severity

    def _take_back(self, change: _Change, followed: Followed, now: float) -> None:
        """Resolve, and drop from `held`, the alerts that paged for what has not happened after all.

        A transaction that the winning block holds too is among the new moves.
        """
        origins, moves, undone, held = change
        serials, ids = {move.serial for move in undone}, {move.transfer.id for move in undone}
        causes = [record.cause for record in followed.taken_back if record.serial in serials]
        if not causes:
            return
        case = self.context.tracker.case_of(origins)
        paid = (move for new in moves for move in new if move.transfer.source == move.origin)
        other = sum(move.amount - move.taken_over for move in paid if move.transfer.id not in ids)
        stands = self._is_enough(case.amount - other, case.money)
        for subject, alert in list(held.items()):
            is_milder = rank(self._severity(case)) < rank(alert.severity)
            if not stands or (is_milder and case.at_services < alert.figures["at_services"]):
                self.context.open_alerts.resolve(
                    self.name, subject, now, f"Taken back: {causes[0]}."
                )
                del held[subject]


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
