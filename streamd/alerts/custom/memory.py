"""What the custom rules remember, whatever the window. `bounds` says what they may forget.

When it is tidied follows from the stream alone, and is saved. So what a bound drops is the same
whatever the batches, threads and restarts.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence

import msgspec
import numpy as np

from streamd.alerts.custom import bounds, layout, stretches
from streamd.alerts.custom.activity import note_window
from streamd.alerts.custom.counting import count_rows
from streamd.alerts.custom.facts import Facts
from streamd.alerts.custom.layout import State, as_bytes, places_in, table_of, with_room
from streamd.alerts.custom.settings import CustomSettings
from streamd.alerts.rules.rule import RuleContext
from streamd.compute.kernels import Array
from streamd.compute.serialization import StateArrays, pack, unpack
from streamd.findings.records import Transfer
from streamd.graph.ids import read_id
from streamd.graph.keys import Keys, keys_of
from streamd.graph.memory import Outgoing, ample, grown, kept, moved, zeros
from streamd.graph.text import LENGTH_BITS, LENGTH_MASK, packed_down, total_length
from streamd.graph.ticks import NOT_ASKED, Check

_FIRST_TIDYING = 1 << 16  # entries
_BUCKETS = 1 << 21
_CHUNK_ROWS = 1 << 16
_ENDS = {
    "": 0,
    "source": layout.SOURCE,
    "target": layout.TARGET,
    "pair": layout.SOURCE | layout.TARGET,
    "either": layout.EITHER,
}
_CARRIED = ["counted", "forgotten_until"]  # the fields of a rule that are state
_PENDING = ["key", "is_pending", "since", "until", "met_time"]  # likewise, of a group


class _Header(msgspec.Struct):
    selections: list[tuple[str, str]]  # each rule's name, and `CustomSettings.selection`
    unread: list[str]


class Memory:
    """`losses` counts what each rule has had to do without. The caller empties it."""

    def __init__(self, context: RuleContext) -> None:
        self.rules: dict[str, CustomSettings] = {}
        self.losses = bounds.Losses()
        self._context, self._graph = context, context.graph
        self._facts = Facts(context, ())
        self._header = _Header([], [])
        scalars = np.zeros(1, layout.SCALARS)
        scalars["entries"], scalars["complete_since"] = 1, math.inf
        self.state = State(
            scalars=scalars,
            rules=np.zeros(0, layout.RULE),
            admits=np.zeros((0, 0), np.bool_),
            legs=np.zeros(0, layout.LEG),
            sums=np.zeros(0, layout.SUM),
            entries=np.zeros(1, layout.ENTRY),
            text=np.zeros(0, np.uint8),
            buckets=np.zeros(1, layout.BUCKET),
            hits=np.zeros(1, np.int32),
            found=np.zeros(1, np.int32),
            **{name: table_of(np.zeros(0, kind)) for name, kind in layout.TABLES.items()},
        )
        self._scalars, self._uses_lists = scalars[0], False
        self.check = Check(count_rows, self._counting)

    def configure(self, rules: Mapping[str, CustomSettings]) -> set[str]:
        """Take these rules. Returns those that count as they did, and so keep what they hold."""
        old, self.rules = self.state.rules, dict(rules)
        before, settings = self._header.selections, list(rules.values())
        selections = [(name, rule.selection) for name, rule in rules.items()]
        same = {name for name, _ in set(before) & set(selections)}
        unread = [name for name in rules if name not in same or name in self._header.unread]
        self._header, self._facts = _Header(selections, unread), Facts(self._context, settings)
        table, numbers = self._table_of_rules(), np.full(len(before), -1, np.int32)
        for number, each in enumerate(before):
            if each in selections:
                numbers[number] = new = selections.index(each)
                table[_CARRIED][new] = old[_CARRIED][number]
        self.state = self._facts.begin(self.state._replace(rules=table))
        self._configure_scalars(settings)
        entries = self.entries
        renumbered = numbers[entries["rule"]]
        entries["rule"] = np.maximum(renumbered, 0)
        first = min(_FIRST_TIDYING, self._most_entries())
        room = self._scalars["tidy_at"] - len(entries) if same else first
        keep = (renumbered >= 0) & (entries["flags"] & layout.GONE == 0)
        self._scalars["tidy_at"] = np.count_nonzero(keep) + room  # so a restart does not move it
        self._rebuild(keep)
        return same

    @property
    def entries(self) -> Array:
        """Those in use, less the blank one. So an entry's place here is its number less one."""
        return self.state.entries[1 : self._scalars["entries"]]

    def count(self, first: int, end: int, now: float, status: int = NOT_ASKED) -> bool:
        """Count the log rows `first:end`. Returns whether there are hits, or it needs tidying.

        `status` is the answer of `check`, if that has been asked about them.
        """
        graph = self._graph
        while status not in (layout.QUIET, layout.HAS_NEWS):
            if status == layout.NEEDS_FACTS:
                nodes = self.state.found[: self._scalars["found"]]
                self.state = self._facts.look_up(self.state, nodes, now)
            elif status != NOT_ASKED:
                first = end if status == layout.NEEDS_ROOM_TO_LINK else first
                self._make_room(end - first)
            rows = graph.open_tick()._replace(first=int(first), end=int(end), clock=float(now))
            status = self.check.ask(graph.window, rows)
        return status == layout.HAS_NEWS

    def _counting(self) -> tuple[State, Keys]:
        if self._uses_lists:
            self.state = self._facts.follow_lists(self.state)
        return self.state, self._graph.keys

    @property
    def has_unread_rules(self) -> bool:
        return bool(self._header.unread)

    def read_window(self, end: int, now: float) -> None:
        """Have the rules that are new count the log up to the row `end`, and judge nothing."""
        unread, graph = self._header.unread, self._graph
        new = [self.rules[name] for name in unread]
        reach = max(math.inf if rule.dormant else rule.within for rule in new)
        is_recent = graph.log.time[graph.log_start : end] > now - reach
        start = graph.log_start + int(is_recent.argmax()) if is_recent.any() else end
        self.state.rules["is_on"] = [name in unread for name in self.rules]
        self._scalars["is_judging"] = False
        for first in range(start, end, _CHUNK_ROWS):
            self.count(first, min(first + _CHUNK_ROWS, end), now)
            self.tidy(now)
        self.state.rules["is_on"] = self._scalars["is_judging"] = True
        unread.clear()

    def take_hits(self) -> list[tuple[int, int]]:
        """The key and the rule's number of each group that has become pending."""
        hits = self.state.entries[self.state.hits[: self._scalars["hits"]]]
        self._scalars["hits"] = 0
        return list(zip(hits["group"].tolist(), hits["rule"].tolist(), strict=True))

    def take_evidence(self, group: int, within: float, alert: int) -> tuple[Array, float, float]:
        """The entries of a pending group that an alert lacks, oldest first: see `stretches`."""
        state = self.state
        count, since, met_time = stretches.take_evidence(
            state.entries, state.groups, np.uint64(group), float(within), alert, state.found
        )
        return state.entries[state.found[:count][::-1]], since, met_time

    def first_end_that_meets(self, group: int, since: float) -> float:
        return stretches.first_end_that_meets(self.state, np.uint64(group), since)

    def transfers_of(self, entries: Array) -> list[Transfer]:
        spans, text = entries["text"].tolist(), self.state.text.data
        stored = (text[(at := span >> LENGTH_BITS) : at + (span & LENGTH_MASK)] for span in spans)
        parts = [each.tobytes().split(bytes([layout.SEPARATOR]), 2) for each in stored]
        return [
            Transfer(source.decode(), target.decode(), weight, time, read_id(id))
            for (source, target, id), weight, time in zip(
                parts, entries["weight"].tolist(), entries["time"].tolist(), strict=True
            )
        ]

    def numbers_of_records(self, serials: Collection[int]) -> Array:
        """The numbers of the entries that came from these records."""
        entries = self.entries
        recent = np.flatnonzero(entries["serial"] >= min(serials))
        is_own = np.isin(entries["serial"][recent], list(serials))
        return 1 + recent[is_own & (entries["flags"][recent] & layout.GONE == 0)]

    def remove(self, numbers: Array) -> Array:
        """Take these entries out of their groups, and return them."""
        stretches.unlink(self.state, numbers)
        return self.state.entries[numbers]

    def undo_activity(self, gone: Sequence[Transfer], end: int) -> None:
        """These transfers did not happen. The log before the row `end` has those that did."""
        if not (self._scalars["max_addresses"] and gone):
            return
        graph, table = self._graph, self.state.addresses
        names = [graph.address_of(name) for it in gone for name in (it.source, it.target)]
        times, places = np.repeat([it.time for it in gone], 2), places_in(table, keys_of(names))
        is_known = table["key"][places] != 0
        is_last = is_known & (table["last"][places] == times)
        table["before"][places[is_known & (table["before"][places] == times)]] = -math.inf
        table["last"][places[is_last]] = table["before"][places[is_last]]
        nodes = graph.find_all(graph.in_every_asset({names[at] for at in np.flatnonzero(is_last)}))
        nodes = nodes[nodes >= 0].astype(np.int64)
        self._make_room(len(nodes))
        note_window(self.state, graph.adjacency, graph.log, graph.keys, nodes, end)

    def rewind(self, time: float) -> None:
        """Forget all that is stamped after `time`."""
        self._rebuild(self.entries["time"] <= time)
        self.state.groups["is_pending"] = False
        for column in ("last", "before"):
            np.minimum(self.state.addresses[column], time, out=self.state.addresses[column])
        limits = self.state.rules["forgotten_until"]
        limits[limits > time] = -math.inf
        if self._scalars["complete_since"] < math.inf:
            self._scalars["complete_since"] = min(self._scalars["complete_since"], time)

    @property
    def is_untidy(self) -> bool:
        return bool(self._scalars["entries"] > self._scalars["tidy_at"])

    def tidy(self, now: float) -> None:
        """Drop what is over a bound, if that is due."""
        if self.is_untidy:
            window = self._graph.window_seconds
            keep = bounds.entries_to_keep(self.state, self.rules, now, window, self.losses)
            count = np.count_nonzero(keep)
            roomy = min(max(4 * count, _FIRST_TIDYING), self._most_entries())
            self._scalars["tidy_at"] = max(2 * count + 1, roomy)
            if count < len(keep) or self._bucket_count() > len(self.state.buckets):
                self._rebuild(keep)
        if self._scalars["addresses"] > self._scalars["max_addresses"]:
            self.state = bounds.with_fewer_addresses(self.state, self.rules, now, self.losses)
        too_late = self.state.rules["too_late"]
        if too_late.any():
            for name, count in zip(self.rules, too_late.tolist(), strict=True):
                self.losses.update({(name, "late"): count} if count else {})
            too_late[:] = 0

    def saved(self) -> StateArrays:
        """Lists and sums are left out: they follow from the entries."""
        state, used = self.state, self._scalars
        records = {
            "scalars": state.scalars.copy(),
            "rules": state.rules.copy(),
            "assets": state.assets[state.assets["is_real"]],
            "entries": as_bytes(state.entries[: used["entries"]]).copy(),
            "groups": state.groups[state.groups["is_pending"]],
            "addresses": as_bytes(state.addresses).copy(),
        }
        arrays = {name: array.view(np.uint8) for name, array in records.items()}
        return {"header": pack(self._header), "text": state.text[: used["text"]], **arrays}

    def load(self, saved: StateArrays) -> None:
        """Take up what `saved` gave. `configure` must follow."""
        self._header = unpack(saved["header"], _Header)
        names = "scalars", "rules", "assets", "entries", "groups", "addresses", "text"
        arrays = {name: saved[name].copy().view(getattr(self.state, name).dtype) for name in names}
        self.state = self.state._replace(**arrays)
        self._scalars = self.state.scalars[0]

    def _table_of_rules(self) -> Array:
        table = np.zeros(len(self.rules), layout.RULE)
        table["key"], table["is_on"] = keys_of(self.rules), True
        table["forgotten_until"] = -math.inf
        for row, rule in zip(table, self.rules.values(), strict=True):
            for name in ("within", "min_count", "min_total", "min_counterparties", "min_passed_on"):
                row[name] = getattr(rule, name)
            for name in ("source_categories", "target_categories"):
                row[name] = self._facts.mask_of(getattr(rule, name))
            row["least"], row["most"] = rule.min_amount, rule.max_amount or math.inf
            row["dormant"], row["unseen_is_dormant"] = rule.dormant or 0.0, rule.unseen_is_dormant
            row["own"], row["by_customer"] = _ENDS[rule.own_end], rule.by == "customer"
            row["by"] = _ENDS[rule.own_end if rule.by == "customer" else rule.by]
            row["fewest"] = max(
                rule.min_count, rule.min_counterparties, 1 + bool(rule.min_passed_on)
            )
            row["skips_services"] = rule.skip_services
        return table

    def _configure_scalars(self, rules: Sequence[CustomSettings]) -> None:
        scalars, sleeps = self._scalars, [rule.dormant for rule in rules if rule.dormant]
        scalars["max_addresses"] = max((it.max_addresses for it in rules if it.dormant), default=0)
        scalars["pause"] = min([self._graph.window_seconds, *sleeps]) / 2
        if not sleeps:
            scalars["addresses"], scalars["complete_since"] = 0, math.inf
            self.state = self.state._replace(addresses=table_of(np.zeros(0, layout.ADDRESS)))
        scalars["uses_lists"] = self._uses_lists = any(
            it.source_categories or it.target_categories or it.by == "customer" for it in rules
        )
        scalars["is_judging"] = True

    def _most_entries(self) -> int:
        return sum(rule.max_transfers for rule in self.rules.values())

    def _bucket_count(self) -> int:
        """Ample from the start, since to add buckets is to link every entry again."""
        return max(self._scalars["tidy_at"] // 4, min(self._most_entries(), _BUCKETS)) + 1

    def _make_room(self, rows: int) -> None:
        """For so many log rows, and for the entries that are not linked yet."""
        state, used = self.state, self._scalars
        legs, sums, entries, text = state.legs, state.sums, state.entries, state.text
        if rows > len(legs):
            legs, sums = zeros(2 * rows, layout.LEG), zeros(4 * rows, layout.SUM)
        if (wanted := used["entries"] + 2 * rows * len(self.rules)) > len(entries):
            entries = moved(entries, used["entries"], ample(wanted, entries))
        if (wanted := used["text"] + used["wanted_text"]) > len(text):
            text = grown(text, used["text"], ample(wanted, text))
        hits, found = state.hits, state.found
        if (wanted := max(len(entries), 2 * len(legs))) > len(found):
            hits, found = grown(hits, used["hits"], wanted), zeros(wanted, np.int32)
        addresses = used["addresses"] + 2 * rows if used["max_addresses"] else 0
        self.state = state._replace(
            legs=legs,
            sums=sums,
            entries=entries,
            text=text,
            hits=hits,
            found=found,
            groups=with_room(state.groups, used["groups"] + 1),
            parties=with_room(state.parties, used["paired"] + layout.MOST_WAITING),
            addresses=with_room(state.addresses, addresses),
        )

    def _rebuild(self, keep: Array) -> None:
        """Keep only these of `entries`, and make their groups anew."""
        state, used, graph = self.state, self._scalars, self._graph
        entries, text = state.entries, state.text
        keep = np.append(True, keep & (self.entries["flags"] & layout.GONE == 0))
        if (count := int(np.count_nonzero(keep))) < len(keep):
            entries = kept(as_bytes(entries[: len(keep)]), keep, ample(count, entries))
            entries = entries.view(layout.ENTRY)
            own = entries["text"][:count]
            is_new = np.diff(own, prepend=-1) != 0  # the rules that count a row share its text
            spans = own[is_new]
            text, used["text"] = packed_down(spans, Outgoing(text), 3 * total_length(spans))
            own[:] = spans[np.cumsum(is_new) - 1]
        pending = state.groups[state.groups["is_pending"]]
        groups = np.zeros(len(pending), layout.GROUP)
        groups[_PENDING] = pending[_PENDING]
        used["entries"], used["linked"], used["groups"] = count, 1, len(groups)
        used["paired"] = state.rules["held"] = 0
        parties = table_of(np.zeros(0, layout.PARTY))
        buckets = zeros(self._bucket_count(), layout.BUCKET)
        self.state = state._replace(
            entries=entries, text=text, buckets=buckets, groups=table_of(groups), parties=parties
        )
        if count > 1:
            was_judging, used["is_judging"] = used["is_judging"], False
            self._make_room(0)
            self.count(0, 0, graph.clock)
            used["is_judging"] = was_judging
