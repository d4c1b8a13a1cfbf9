"""A watched address's money has moved. All of it, however far it goes, is one alert that grows."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from connectors.duration import Duration
from connectors.section import NotNegative, Share, duration
from streamd.alerts.open_alerts import OpenAlert
from streamd.alerts.rules.exposure_wording import breakdown, remarks, sentence
from streamd.alerts.rules.rule import Rule, RuleSection
from streamd.cases.finding import Finding, Stake
from streamd.findings.records import Severity, Transfer, rank
from streamd.graph.transfers import Transfers
from streamd.tracing.deposit_addresses import Deposited, deposits_among
from streamd.tracing.exposure.journal import Move, transfers_among
from streamd.tracing.exposure.tracker import Followed
from streamd.tracing.exposure.whereabouts import Whereabouts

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
    held: list[OpenAlert]  # its open alerts; first the one that goes on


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
        context = self.context
        for origins in context.links.by_case([*followed.moves, *followed.undone]):
            moves = [followed.moves.get(origin, []) for origin in origins]
            undone = [move for origin in origins for move in followed.undone.get(origin, ())]
            held = context.open_alerts.of_case(context.cases.of_watched(origins[0]), self.name)
            change = _Change(origins, moves, undone, held)
            if undone and change.held:
                self._take_back(change, followed, now)
            if change.held:
                self._grow(change, now)
            elif money := self._opening(origins, moves):
                self._restate(f"case {money.sources[0]}", origins, money, (), now)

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
                money = tracker.whereabouts(self.context.links.origins_with(behind.origin))
                deadline = alerts.deadline_of(self.name, subject)
                self._describe(subject, money, before.figures["transfers"] + behind.transfers, now)
                alerts.extend(self.name, subject, deadline)

    def _grow(self, change: _Change, now: float) -> None:
        origins, moves, undone, held = change
        alerts, tracker = self.context.open_alerts, self.context.tracker
        subject, before, others = held[0].subject, held[0].alert, held[1:]
        alerts.merge(others, self.name, subject, now)
        for other in others:
            self.memory.pop(other.subject, None)
        sources = sum(tracker.holders.paid_by(origin) > 0 for origin in origins)
        if others or undone or sources != before.figures["sources"]:
            self._restate(subject, origins, tracker.whereabouts(origins), undone, now)
            return
        new = [move for each in moves for move in each]
        transfers, added = tracker.journal.evidence_of(origins, new)
        alerts.add_evidence(self.name, subject, transfers)
        behind = self.memory.setdefault(subject, _Behind(origins[0], now + _BEHIND_SECONDS))
        behind.moves, behind.transfers = behind.moves + len(new), behind.transfers + added
        behind.amount += sum(move.amount for move in new)
        size = sum(len(tracker.holders.of[origin]) for origin in origins)
        is_swapped = any(move.rate != 1 for move in new)  # so its amounts cannot be compared
        is_service, can_rise = self.context.watchlist.is_service, before.severity != self._gravest()
        if (
            size <= _SMALL_CASE
            or is_swapped
            or behind.moves >= _BEHIND_SHARE * size
            or behind.amount >= _BEHIND_SHARE * before.figures["amount"]
            or (can_rise and any(is_service(move.transfer.target) for move in new))
        ):
            count = before.figures["transfers"] + behind.transfers
            self._describe(subject, tracker.whereabouts(origins), count, now)
        else:
            self.due = min(self.due, behind.due)
            alerts.extend(self.name, subject, now + self.settings.cooldown)

    def _restate(
        self,
        subject: str,
        origins: Sequence[str],
        money: Whereabouts,
        undone: Sequence[Move],
        now: float,
    ) -> None:
        """Describe a case, and hand over all of its evidence."""
        journal, alerts = self.context.tracker.journal, self.context.open_alerts
        transfers = transfers_among(
            move for origin in origins for move in journal.moves.get(origin, ())
        )
        self._describe(subject, money, len(transfers), now)
        if alerts.get(self.name, subject):
            alerts.add_evidence(self.name, subject, transfers, [move.transfer for move in undone])

    def _describe(self, subject: str, money: Whereabouts, transfers: float, now: float) -> None:
        context, before = self.context, self.context.open_alerts.get(self.name, subject)
        self.memory.pop(subject, None)
        if not money.sources:
            context.open_alerts.resolve(self.name, subject, now, "None of its money is followed.")
            return
        paid_by, graph, lead = context.tracker.holders.paid_by, context.graph, money.hauls[0].source
        stays = before and before.node in money.sources
        node = before.node if before and before.node and stays else lead
        stakes = {name: Stake(paid_by(name), pays=True) for name in money.sources}
        finding = Finding(True, watched=money.sources, members=money.members, stakes=stakes)
        self.report(
            subject,
            now,
            self._severity(money),
            case=context.cases.file(finding, now),
            summary=sentence(money, context.watchlist, graph),
            breakdown=breakdown(money),
            remarks=(*(it.summary for it in self._deposits(money)), *remarks(money)),
            node=node if graph.asset_of(node) == graph.asset_of(lead) else lead,
            members=money.members,
            figures=_figures(money) | {"transfers": float(transfers)},
            evidence=_main_paths(money),
        )

    def _deposits(self, money: Whereabouts) -> tuple[Deposited, ...]:
        """The accounts to freeze: those at exchanges that the money has reached."""
        context, sources = self.context, set(money.sources)
        names = money.members[len(sources) :]

        def traced(at: int) -> float:
            exposures = context.tracker.exposures_of(names[at])
            return sum(it.received for it in exposures if it.origin in sources)

        if not context.watchlist.has_services:
            return ()
        with context.graph.lock:
            nodes = context.graph.find_all(names)
            return deposits_among(context.graph, context.watchlist, nodes, traced)

    def _is_enough(self, amount: float, whole: float) -> bool:
        settings = self.settings
        is_large = amount >= settings.min_share * whole or 0 < settings.min_amount <= amount
        return amount > 1e-9 * whole and is_large

    def _opening(self, origins: Sequence[str], moves: Sequence[list[Move]]) -> Whereabouts | None:
        """Where the money is, if enough has moved: dust does not open an alert again."""
        tracker = self.context.tracker
        for origin, new in zip(origins, moves, strict=True):
            self.memory[origin] = self.memory.get(origin, 0.0) + sum(move.amount for move in new)
        asset_of, by_asset = self.context.graph.asset_of, defaultdict[str, list[str]](list)
        for origin in origins:
            by_asset[asset_of(origin)].append(origin)
        moved = defaultdict[str, float](float)
        for asset, own in by_asset.items():
            new_moves = sum(self.memory[origin] for origin in own)
            at_most = min(new_moves, sum(map(tracker.holders.paid_by, own)))
            if self._is_enough(at_most, min(map(tracker.holders.money_of, own))):
                moved[asset] = new_moves
        if not moved:
            return None
        money = tracker.whereabouts(origins)
        hauls = ((min(moved[asset_of(it.source)], it.amount), it.total) for it in money.hauls)
        if not any(self._is_enough(*haul) for haul in hauls):
            return None
        for origin in origins:
            del self.memory[origin]
        return money

    def _gravest(self) -> Severity:
        """A rule that is set not to page does not page at a service either."""
        usual = self.settings.severity
        return usual if usual == "info" else max(usual, self.settings.service_severity, key=rank)

    def _severity(self, money: Whereabouts) -> Severity:
        is_cashed_out = any(self._is_enough(it.at_services, it.total) for it in money.hauls)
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
        money = self.context.tracker.whereabouts(origins)
        asset_of, other = self.context.graph.asset_of, defaultdict[str, float](float)
        for move in (move for new in moves for move in new if move.transfer.id not in ids):
            if move.transfer.source == move.origin:
                other[asset_of(move.origin)] += move.amount - move.taken_over
        stands = any(
            self._is_enough(it.amount - other[asset_of(it.source)], it.total) for it in money.hauls
        )
        for entry in list(held):
            alert = entry.alert
            is_milder = rank(self._severity(money)) < rank(alert.severity)
            if not stands or (
                is_milder and money.hauls[0].at_services < alert.figures["at_services"]
            ):
                self.context.open_alerts.take_back(self.name, entry.subject, now, causes[0])
                held.remove(entry)


def _figures(money: Whereabouts) -> dict[str, float]:
    haul = money.hauls[0]
    return {
        "amount": haul.amount,
        "share": haul.share,
        "hops": float(money.largest[0].hops if money.largest else 0),
        "sources": float(len(money.sources)),
        "addresses": float(money.addresses),
        "unfunded": float(money.unfunded),
        "at_services": haul.at_services,
        "fees": haul.fees,
    }


def _main_paths(money: Whereabouts) -> tuple[Transfer, ...]:
    """The paths to the places that hold the most, oldest transfer first."""
    shown: dict[Transfer, None] = {}
    for place in money.largest:
        if shown and len(shown.keys() | place.path) > _EVIDENCE:
            break
        shown |= dict.fromkeys(place.path)
    return tuple(sorted(shown, key=lambda transfer: transfer.time))
