"""All cases, and the rule by which findings are filed in them.

Two findings are one case if
1. they are about the same community or the same watched address; or
2. both are serious, and the same money is in both: see `Stake.continues`, and `links.py` for the
   money of watched addresses; or most of the payers of one have a stake in the other's case; or
3. one is minor, and most of its addresses are in the other.

Nothing here depends on the window or on an alert being open, so a case lasts until its room is
needed. A merge is never undone, since people have been told of it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from hashlib import blake2b
from itertools import count

from msgspec.structs import replace

from streamd.cases.file import CaseFile
from streamd.cases.finding import UNKNOWN_STAKE, Finding, about_address
from streamd.findings.records import Alert, Case, rank

MAX_CASES = 50_000
MAX_ADDRESSES = 500_000  # in all cases
_KEPT_SHARE = 0.9  # of those limits after making room, so that the cases are seldom sorted


class Casebook:
    """Methods take and give the ids of cases as they now stand."""

    def __init__(self, files: Iterable[CaseFile] = ()) -> None:
        self.files = {file.id: file for file in files}
        self.on_merge: Callable[[str, str], None] = lambda absorbed, heir: None
        self._by_community: dict[str, CaseFile] = {}
        self._by_watched: dict[str, CaseFile] = {}
        self._by_address: dict[str, tuple[CaseFile, ...]] = {}
        self._addresses: dict[CaseFile, set[str]] = {}  # its members, and those with a stake
        self._changed: dict[str, Case | CaseFile] = {}
        self._dormant = {file for file in self.files.values() if not file.open_alerts}
        for file in self.files.values():
            self._by_community |= dict.fromkeys(file.communities, file)
            self._by_watched |= dict.fromkeys(file.watched, file)
            self._reindex(file)

    def of_community(self, id: str) -> str | None:
        return file.id if (file := self._by_community.get(id)) else None

    def of_watched(self, name: str) -> str | None:
        return file.id if (file := self._by_watched.get(name)) else None

    def watched_with(self, name: str) -> Collection[str]:
        """The watched addresses of a watched address's case, itself among them."""
        return file.watched if (file := self._by_watched.get(name)) else (name,)

    def file(self, finding: Finding, now: float) -> str:
        """Put a finding in its case, which may be a new one or several that it joins."""
        same = self._named_by(finding) | self._with_same_money(finding)
        same |= self._by_addresses(finding, same)
        file = self._joined(same) if same else self._opened(self._new_id(finding), now)
        return self._add(file, finding)

    def note(self, alert: Alert) -> None:
        """An alert has fired, changed or ended."""
        if (file := self.files.get(alert.case or "")) is None:
            return
        before = file.open_alerts.get(alert.id)
        has_changed = file.note(alert)
        self._note_dormancy(file)
        if not has_changed:
            return
        self._changed[file.id] = file
        if alert.taken_back or (before and not set(before.members).issubset(alert.members)):
            self._reindex(file)
        else:
            self._index(file, alert.addresses)

    def adopt(self, alerts: Iterable[Alert], cases: Iterable[Case] = ()) -> list[Alert]:
        """File what another engine has reported, and return its alerts with their cases.

        That engine may have crashed, replayed another span of the log, or be a release without
        cases. Its ids are the ones that people know, so they go on; of several, the first does.
        """
        heirs: dict[str, str] = {}
        known: dict[str, int] = {}  # the other engine's ids, in the order in which they came

        def current(id: str) -> str:
            while id in heirs and id not in self.files:
                id = heirs[id]
            return id

        def filed(finding: Finding, ids: Sequence[str], time: float) -> str:
            ids = [current(id) for id in ids]
            known.update({id: len(known) for id in ids if id not in known})
            same = {self.files.get(id) or self._opened(id, time) for id in ids}
            same |= self._named_by(finding)
            if not same:
                return self.file(finding, time)
            heir = min(same, key=lambda it: (known.get(it.id, len(known)), _seniority(it)))
            heirs.update({file.id: heir.id for file in same if file is not heir})
            return self._add(self._joined(same, heir), finding)

        for case in cases:
            ids = list(filter(None, (case.merged_into, case.id)))
            filed(Finding(case.severity != "info", case.communities, case.watched), ids, case.time)
        adopted = []
        for alert in alerts:
            if finding := _finding_in(alert):
                case_id = filed(finding, [alert.case] if alert.case else [], alert.time)
                self.note(alert := replace(alert, case=case_id))
            adopted.append(alert)
        return [replace(it, case=current(it.case)) if it.case else it for it in adopted]

    def take_changed(self) -> tuple[Case, ...]:
        """The records of the cases that have changed since the last call."""
        if not self._changed:
            return ()
        changed, self._changed = self._changed.values(), {}
        records = tuple(it if isinstance(it, Case) else it.record() for it in changed)
        if len(self.files) > MAX_CASES or len(self._by_address) > MAX_ADDRESSES:
            self._make_room()
        return records

    def _named_by(self, finding: Finding) -> set[CaseFile]:
        """Rule 1. A community that was only filed beside a serious case does not speak for it."""
        same = {
            file
            for id in finding.communities
            if (file := self._by_community.get(id))
            and (file.communities[id] or not file.is_serious)
        }
        watched = finding.watched if finding.is_serious else ()
        return same | set(filter(None, map(self._by_watched.get, watched)))

    def _with_same_money(self, finding: Finding) -> set[CaseFile]:
        """Rule 2."""
        same, payers = set(), Counter[CaseFile]()
        for name, stake in finding.stakes.items():
            for file in self._by_address.get(name, ()):
                if other := file.stakes.get(name):
                    payers[file] += stake.pays
                    if stake.continues(other):
                        same.add(file)
        # A watched address is the only payer of its finding, however little links it to a case.
        most = max(1, sum(stake.pays for stake in finding.stakes.values()) // 2)
        return same | {file for file in payers if payers[file] > most}

    def _by_addresses(self, finding: Finding, same: Collection[CaseFile]) -> set[CaseFile]:
        """Rule 3: the minor cases that lie mostly within the finding, and those that hold it."""
        shared = Counter(it for name in finding.members for it in self._by_address.get(name, ()))
        holding = set() if finding.is_serious else {*filter(None, self._near(finding))}
        holding |= {
            file
            for file in shared
            if 2 * shared[file] > len(finding.members)
            and not (finding.is_serious and file.is_serious)
        }
        within = {file for file in shared if 2 * shared[file] > len(self._addresses[file])}
        found = {file for file in holding | within if not file.is_serious}
        if not any(file.is_serious for file in same) and (serious := holding - found):
            found.add(min(serious, key=lambda file: (-shared[file], _seniority(file))))
        return found

    def _near(self, finding: Finding) -> Iterable[CaseFile | None]:
        """The cases in which a minor finding was filed before, or whose money it moves."""
        yield from map(self._by_community.get, finding.communities)
        yield from map(self._by_watched.get, finding.watched)

    def _new_id(self, finding: Finding) -> str:
        """The same in every run that meets the same finding first."""
        name = min(finding.communities[:1] or finding.watched)
        texts = (repr((name, finding.is_serious, attempt)).encode() for attempt in count())
        ids = (blake2b(text, digest_size=7).hexdigest() for text in texts)
        return next(id for id in ids if id not in self.files)

    def _opened(self, id: str, now: float) -> CaseFile:
        self.files[id] = file = CaseFile(id, float(now), float(now))
        self._addresses[file] = set()
        self._dormant.add(file)
        return file

    def _note_dormancy(self, file: CaseFile) -> None:
        if file.open_alerts:
            self._dormant.discard(file)
        else:
            self._dormant.add(file)

    def _add(self, file: CaseFile, finding: Finding) -> str:
        size = len(file.communities), len(file.watched)
        self._take_communities(file, [(id, finding.is_serious) for id in finding.communities])
        if finding.is_serious:
            file.watched |= dict.fromkeys(finding.watched)
            self._by_watched |= dict.fromkeys(finding.watched, file)
            if file.add_stakes(finding.stakes.items()):
                self._reindex(file)
            else:
                self._index(file, finding.stakes)
        if file.has_alerts and size != (len(file.communities), len(file.watched)):
            self._changed[file.id] = file
        return file.id

    def _take_communities(self, file: CaseFile, communities: Sequence[tuple[str, bool]]) -> None:
        for id, _ in communities:
            if (other := self._by_community.get(id, file)) is not file:
                other.communities.pop(id, None)
            self._by_community[id] = file
        for id in file.add_communities(communities):
            del self._by_community[id]

    def _joined(self, files: Collection[CaseFile], heir: CaseFile | None = None) -> CaseFile:
        """Merge cases into the senior one."""
        heir = heir or min(files, key=_seniority)
        for file in sorted(files, key=_seniority):
            if file is heir:
                continue
            if file.has_alerts:
                record = replace(file.record(), status="merged", merged_into=heir.id, alerts=())
                self._changed |= {heir.id: heir, file.id: record}
            self._index(heir, self._addresses[file])
            self._forget(file)
            self._take_communities(heir, list(file.communities.items()))
            self._by_watched |= dict.fromkeys(file.watched, heir)
            heir.absorb(file)
            self._note_dormancy(heir)
            self.on_merge(file.id, heir.id)
        return heir

    def _make_room(self) -> None:
        """Forget the least severe of the cases without an open alert, the longest quiet first."""
        for file in sorted(
            self._dormant, key=lambda it: (rank(it.severity), it.latest_time, it.id)
        ):
            fits = len(self.files) <= _KEPT_SHARE * MAX_CASES
            if fits and len(self._by_address) <= _KEPT_SHARE * MAX_ADDRESSES:
                break
            self._forget(file)

    def _forget(self, file: CaseFile) -> None:
        self._unindex(file, self._addresses.pop(file))
        del self.files[file.id]
        self._dormant.discard(file)
        for id in file.communities:
            del self._by_community[id]
        for name in file.watched:
            del self._by_watched[name]

    def _reindex(self, file: CaseFile) -> None:
        names, listed = file.members().union(file.stakes), self._addresses.setdefault(file, set())
        self._unindex(file, listed - names)
        listed &= names
        self._index(file, names)

    def _index(self, file: CaseFile, names: Iterable[str]) -> None:
        new = set(names) - self._addresses[file]
        self._addresses[file] |= new
        for name in new:
            self._by_address[name] = (*self._by_address.get(name, ()), file)

    def _unindex(self, file: CaseFile, names: Iterable[str]) -> None:
        for name in names:
            if others := tuple(it for it in self._by_address.pop(name) if it is not file):
                self._by_address[name] = others


def _seniority(file: CaseFile) -> tuple[bool, bool, float, str]:
    """Of cases that merge, the one that people are likeliest to know goes on."""
    return not file.has_alerts, not file.is_serious, file.time, file.id


def _finding_in(alert: Alert) -> Finding | None:
    """As much of a finding as its alert tells. One about the whole graph belongs to no case."""
    if alert.name in ("watchlist", "exposure") and alert.node:
        sources = alert.members[: int(alert.figures.get("sources", 0))]
        return Finding(is_serious=True, watched=(alert.node, *sources))
    if alert.source and alert.watched and alert.source.startswith(alert.watched):
        return Finding(is_serious=True, watched=(alert.source,))
    if alert.case and alert.node and not alert.community:
        is_serious, about = alert.severity != "info", about_address(alert.node, alert.customer)
        return Finding(
            is_serious, [about], stakes={alert.node: UNKNOWN_STAKE} if is_serious else {}
        )
    if not alert.community:
        return None
    if alert.severity == "info":
        return Finding(False, alert.communities or (alert.community,))
    stakes = dict.fromkeys(alert.members, UNKNOWN_STAKE)
    return Finding(True, alert.communities or (alert.community,), stakes=stakes)
