"""Whether a group's entries meet its rule within some stretch of time.

A group keeps the sums of one stretch, and slides it along its list. So a payment that comes in
order costs the same however many the stretch holds. A late one slides it back, and then forward
over every stretch that the payment is in.
"""

import math
from typing import Any

import numpy as np

from streamd.alerts.custom.layout import (
    CLOSES,
    EVIDENCE,
    GONE,
    MOST_WAITING,
    OPENS,
    RECEIPT,
    WAITING,
    State,
    is_crowded,
    place_in,
)
from streamd.compute.kernels import Array, lean_kernel, prefetch, step, subroutine, widened
from streamd.compute.randomness import draw
from streamd.graph.slots import home

ROUNDING = 1e-12  # 0.7 and 0.1 make 0.8, though as floats they fall short by less than this share
_AHEAD = 16


@step
def _added(total: float, error: float, amount: float) -> tuple[float, float]:
    """A sum with its rounding error, so that a huge amount leaves no trace when it goes."""
    result = total + amount
    taken = result - total
    return result, error + (total - (result - taken)) + (amount - taken)


@subroutine
def _count(parties: Array, rule: Any, group: Any, entry: Any, sign: int) -> None:
    """An entry comes into the stretch, or with a `sign` of -1 leaves it."""
    group.unmarked += sign * (entry.flags & EVIDENCE == 0)
    if entry.flags & RECEIPT:
        sums = _added(group.received, group.received_error, sign * entry.amount)
        group.received, group.received_error = sums
        return
    group.total, group.total_error = _added(group.total, group.total_error, sign * entry.amount)
    group.payments += sign * (entry.flags & OPENS != 0)
    if rule.min_counterparties > 1 and entry.party != 0:
        key = draw(group.key, entry.party) | np.uint64(1)
        party = parties[place_in(parties, key)]
        group.parties += (party.entries + sign > 0) - (party.entries > 0)
        party.key, party.entries = key, party.entries + sign


@subroutine
def _cut_after(entries: Array, parties: Array, rule: Any, group: Any, time: float) -> None:
    """Take what is later than `time` out of the stretch."""
    while group.last and entries[group.last].time > time:
        _count(parties, rule, group, entries[group.last], -1)
        if group.last == group.first:
            group.first = group.last = 0
        else:
            group.last = entries[group.last].older


@subroutine
def _stretch_to(entries: Array, parties: Array, rule: Any, group: Any, end: int) -> None:
    """Make the stretch that which ends with the entry `end`. It does not reach past that now."""
    start = entries[end].time - rule.within  # excluded
    if group.last and entries[group.last].time <= start:
        _cut_after(entries, parties, rule, group, -math.inf)
    if not group.last:
        group.first = group.last = end
        group.total = group.total_error = group.received = group.received_error = 0.0
        _count(parties, rule, group, entries[end], 1)
    while group.last != end:
        group.last = entries[group.last].newer
        _count(parties, rule, group, entries[group.last], 1)
    while group.first != end and entries[group.first].time <= start:
        _count(parties, rule, group, entries[group.first], -1)
        group.first = entries[group.first].newer
    while entries[group.first].older and entries[entries[group.first].older].time > start:
        group.first = entries[group.first].older
        _count(parties, rule, group, entries[group.first], 1)


@step
def _ends_with_payment(entries: Array, group: Any) -> bool:
    at, end = group.last, entries[group.last].time
    while at and entries[at].time == end and entries[at].flags & RECEIPT:
        at = entries[at].older
    return at != 0 and entries[at].time == end


@step
def _meets(entries: Array, rule: Any, group: Any) -> bool:
    total = (group.total + group.total_error) * (1 + ROUNDING)
    if group.payments < rule.min_count or total < rule.min_total:
        return False
    if rule.min_counterparties > 1 and group.parties < rule.min_counterparties:
        return False
    if not rule.min_passed_on:
        return True
    paid, received = group.total + group.total_error, group.received + group.received_error
    is_even = min(paid, received) * (1 + ROUNDING) >= rule.min_passed_on * max(paid, received)
    return is_even and _ends_with_payment(entries, group)


@subroutine
def _next_that_meets(
    entries: Array, parties: Array, rule: Any, group: Any, start: int, holding: float
) -> int:
    """The first entry from `start` on that ends a stretch which meets the rule, or 0.

    Only stretches that reach back to the time `holding` are tried. A stretch has all the entries
    of its last moment.
    """
    at = start
    while at and holding > entries[at].time - rule.within:
        newer = widened(entries[at].newer)
        if not newer or entries[newer].time > entries[at].time:
            _stretch_to(entries, parties, rule, group, at)
            if _meets(entries, rule, group):
                return at
        at = newer
    return 0


@step
def _judge(state: State, rule: Any, group: Any, new: int, now: float) -> None:
    """Mark as evidence each stretch that holds the entry `new` and meets the rule."""
    entries, scalars, time = state.entries, state.scalars[0], state.entries[new].time
    if group.held < rule.fewest:
        return
    end = _next_that_meets(entries, state.parties, rule, group, new, time)
    while end:
        at = end
        while group.unmarked:
            group.unmarked -= entries[at].flags & EVIDENCE == 0
            entries[at].flags |= EVIDENCE
            at = widened(entries[at].older)
        if not group.is_pending:
            group.is_pending, group.since, group.until = True, math.inf, -math.inf
            state.hits[scalars.hits] = end
            scalars.hits += 1
        group.since, group.met_time = min(group.since, entries[end].time), now
        group.until = max(group.until, entries[end].time)
        end = _next_that_meets(
            entries, state.parties, rule, group, widened(entries[end].newer), time
        )


@step
def _insert(state: State, rule: Any, group: Any, new: int) -> None:
    """Put an entry in its group's list, after all that are no later."""
    entries, entry = state.entries, state.entries[new]
    state.scalars[0].paired += rule.min_counterparties > 1
    _cut_after(entries, state.parties, rule, group, entry.time)
    entry.older, entry.newer = group.newest, 0
    while entry.older and entries[entry.older].time > entry.time:
        entry.older, entry.newer = entries[entry.older].older, entry.older
    entries[entry.older].newer = entries[entry.newer].older = new
    entry.flags &= ~WAITING
    group.newest, group.held = group.newest if entry.newer else new, group.held + 1


@step
def _may_meet(entries: Array, bucket: Any, rule: Any, entry: Any) -> bool:
    """Whether enough entries of this one's group wait in the bucket to make the group."""
    is_small = entry.amount * (1 + ROUNDING) < rule.min_total
    lacking, at = min(max(rule.fewest, 2 * is_small), MOST_WAITING), bucket.newest
    if bucket.entries < lacking:
        return False
    while at and lacking:
        lacking -= entries[at].group == entry.group and entries[at].flags & GONE == 0
        at = entries[at].older
    return lacking == 0


@step
def _take_waiting(entries: Array, bucket: Any, key: Any) -> int:
    """Take a group's entries out of a bucket. Returns the oldest, which leads on by `newer`."""
    at, later, oldest = widened(bucket.newest), 0, 0
    while at:
        older = widened(entries[at].older)
        if entries[at].group != key:
            later = at
        else:
            entries[later].older, bucket.entries = older, bucket.entries - 1
            bucket.newest = bucket.newest if later else older
            if not entries[at].flags & GONE:
                entries[at].newer, oldest = oldest, at
        at = older
    return oldest


@step
def link_new(state: State, now: float) -> bool:
    """Put the new entries in their groups and judge them. Returns false if a table is full."""
    scalars, entries, groups, buckets = state.scalars[0], state.entries, state.groups, state.buckets
    while scalars.linked < scalars.entries:
        is_full = is_crowded(state.parties, scalars.paired + MOST_WAITING)
        if is_full or is_crowded(groups, scalars.groups + 1):
            return False
        new, ahead = (
            scalars.linked,
            entries[min(scalars.linked + _AHEAD, scalars.entries - 1)].group,
        )
        prefetch(buckets, home(buckets, ahead))
        prefetch(groups, home(groups, ahead))
        entry, at = entries[new], new
        rule, group = state.rules[entry.rule], groups[place_in(groups, entry.group)]
        is_judged = scalars.is_judging and entry.flags & CLOSES != 0
        rule.too_late += is_judged and entry.time - rule.within < rule.forgotten_until
        scalars.linked, rule.held, entry.newer = new + 1, rule.held + 1, 0
        if not group.key:
            bucket = buckets[home(buckets, entry.group)]
            entry.older, entry.flags = bucket.newest, entry.flags | WAITING
            bucket.newest, bucket.entries = new, bucket.entries + 1
            if not _may_meet(entries, bucket, rule, entry):
                continue
            group.key, scalars.groups = entry.group, scalars.groups + 1
            at = _take_waiting(entries, bucket, entry.group)
        while at:
            following = widened(entries[at].newer)
            _insert(state, rule, group, at)
            at = following
        if is_judged:
            _judge(state, rule, group, new, now)
    return True


@lean_kernel
def unlink(state: State, gone: Array) -> None:
    """Take these entries out of their groups."""
    entries = state.entries
    for at in gone:
        entry = entries[at]
        rule, group = state.rules[entry.rule], state.groups[place_in(state.groups, entry.group)]
        entry.flags |= GONE
        rule.held -= 1
        if entry.flags & WAITING:
            continue
        _cut_after(entries, state.parties, rule, group, -math.inf)
        entries[entry.older].newer, entries[entry.newer].older = entry.newer, entry.older
        group.newest = group.newest if entry.newer else entry.older
        group.held -= 1


@lean_kernel
def first_end_that_meets(state: State, key: Any, since: float) -> float:
    """The end of a group's first stretch from `since` on that meets its rule; else infinity."""
    entries, group = state.entries, state.groups[place_in(state.groups, key)]
    at, start = widened(group.newest), 0
    while at and entries[at].time >= since:
        start, at = at, widened(entries[at].older)
    if not start:
        return math.inf
    rule = state.rules[entries[start].rule]
    _cut_after(entries, state.parties, rule, group, -math.inf)
    end = _next_that_meets(entries, state.parties, rule, group, start, math.inf)
    return entries[end].time if end else math.inf


@lean_kernel
def take_evidence(
    entries: Array, groups: Array, key: Any, within: float, alert: int, found: Array
) -> tuple[int, float, float]:
    """Fill `found` with the entries of a pending group that this alert lacks, the newest first.

    Returns their number, the group's `since` and its `met_time`. It is then no longer pending.
    """
    group, count = groups[place_in(groups, key)], 0
    if not group.is_pending:
        return 0, math.inf, -math.inf
    at = group.newest
    while at and entries[at].time > group.since - within:
        entry = entries[at]
        if entry.flags & EVIDENCE and entry.alert != alert and entry.time <= group.until:
            entry.alert, found[count] = alert, at
            count += 1
        at = entry.older
    group.is_pending = False
    return count, group.since, group.met_time
