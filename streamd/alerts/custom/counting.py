"""One compiled pass over a tick for all custom rules: which of its transfers each one counts."""

import math
from typing import Any

import numpy as np

from streamd.alerts.custom.activity import idle_seconds, in_medians, moves_money, note_activity
from streamd.alerts.custom.layout import (
    CLOSES,
    EITHER,
    HAS_NEWS,
    NEEDS_FACTS,
    NEEDS_ROOM,
    NEEDS_ROOM_TO_LINK,
    OPENS,
    QUIET,
    RECEIPT,
    SEPARATOR,
    SOURCE,
    TARGET,
    State,
    is_crowded,
    place_in,
)
from streamd.alerts.custom.stretches import ROUNDING, link_new
from streamd.compute.kernels import Array, lean_kernel, prefetch, step, widened
from streamd.compute.randomness import draw
from streamd.graph.keys import Keys, address_key, asset_key, node_key
from streamd.graph.name_text import copy_name, name_length
from streamd.graph.reading import Adjacency, Log, Window, is_listed, is_own, is_relay
from streamd.graph.services import ends_flow
from streamd.graph.slots import home
from streamd.graph.text import LENGTH_BITS, LENGTH_MASK, store_text
from streamd.graph.ticks import Tick

_ONE, _NONE = np.uint64(1), np.uint64(0)
_AHEAD = 8  # rows between asking for memory and needing it


@step
def _ask_about(state: State, number: int) -> None:
    scalars = state.scalars[0]
    state.found[scalars.found] = number
    scalars.found += 1


@step
def _listing(state: State, adjacency: Adjacency, keys: Keys, number: int) -> tuple[Any, Any]:
    """A node's categories and customer."""
    if not (state.scalars[0].uses_lists and is_listed(adjacency.nodes[number])):
        return _NONE, _NONE
    listed = state.listed[place_in(state.listed, node_key(keys, number))]
    if listed.key == 0:
        _ask_about(state, number)
    return listed.categories, listed.customer


@step
def _id_span(log: Log, keys: Keys, row: int) -> int:
    return keys.id_spans[log.payment[row]] if log.payment[row] >= 0 else 0


@step
def _prefetch_names(adjacency: Adjacency, log: Log, keys: Keys, row: int, end: int) -> None:
    far, near = min(row + 2 * _AHEAD, end - 1), min(row + _AHEAD, end - 1)
    for column in (log.source, log.target):
        prefetch(adjacency.nodes, column[far])
        prefetch(keys.assets, column[far])
        prefetch(keys.spans, column[far])
        span = keys.spans[column[near]]
        prefetch(keys.text, span >> LENGTH_BITS)
        prefetch(keys.text, (span >> LENGTH_BITS) + (span & LENGTH_MASK))


@step
def _read_legs(
    state: State, adjacency: Adjacency, log: Log, keys: Keys, first: int, end: int
) -> int:
    """Make a leg of each row that moves a real asset. Nodes with unknown facts go in `found`."""
    scalars, count, asked = state.scalars[0], 0, _NONE
    scalars.found = scalars.wanted_text = 0
    for row in range(first, end):
        _prefetch_names(adjacency, log, keys, row, end)
        if not moves_money(log, row):
            continue
        source, target, leg = widened(log.source[row]), widened(log.target[row]), state.legs[count]
        leg.asset = place_in(state.assets, asset_key(keys, source))
        asset = state.assets[leg.asset]
        if not asset.is_resolved or (asset.is_real and asset.seen >= asset.refresh_at):
            if asset_key(keys, source) != asked:
                _ask_about(state, source)
            asked = asset_key(keys, source)
        elif asset.is_real:
            leg.source, leg.target = address_key(keys, source), address_key(keys, target)
            leg.source_categories, leg.source_customer = _listing(state, adjacency, keys, source)
            leg.target_categories, leg.target_customer = _listing(state, adjacency, keys, target)
            leg.row, leg.text, leg.next, leg.is_first = row, 0, -1, True
            scalars.wanted_text += 1 + (_id_span(log, keys, row) & LENGTH_MASK)
            for node in (source, target):
                scalars.wanted_text += 1 + name_length(keys.text, keys.spans[node])
            count += 1
    return count


@step
def _clear(table: Array) -> None:
    for at in range(len(table)):
        table[at].key = 0


@step
def _join_transactions(state: State, log: Log, count: int) -> None:
    """Chain the legs of each transaction, which need not be neighbours in the log."""
    legs, table = state.legs, state.sums[: 2 * count]
    _clear(table)
    for at in range(count):
        row = legs[at].row
        if log.transaction[row]:
            key = draw(log.transaction[row], np.float64(log.time[row]).view(np.uint64)) | _ONE
            known = table[place_in(table, key)]
            if known.key:
                legs[known.last].next, legs[at].is_first = at, False
            known.key, known.last = key, at


@step
def _payer_fits(rule: Any, leg: Any, payer: Any, watched_seconds: float) -> bool:
    """`watched_seconds` is how long every address's activity has been known."""
    if rule.source_categories and not rule.source_categories & leg.source_categories:
        return False
    if rule.own == SOURCE and not is_own(payer):
        return False
    if rule.dormant and math.isnan(leg.idle):
        return rule.unseen_is_dormant and watched_seconds >= rule.dormant
    return not rule.dormant or leg.idle >= rule.dormant


@step
def _payee_fits(rule: Any, leg: Any, payee: Any) -> bool:
    if rule.target_categories and not rule.target_categories & leg.target_categories:
        return False
    return rule.own != TARGET or is_own(payee)


@step
def _shares_that_fit(
    legs: Array, nodes: Array, log: Log, rule: Any, head: int, watched_seconds: float
) -> tuple[float, float]:
    """Of what a transaction's relay is paid and of what it pays, the share whose other end fits.

    Each is NaN if the transaction has no such legs. The relay then stands for that end itself.
    """
    paid_in = fits_in = paid_out = fits_out = 0.0
    at = head
    while at >= 0:
        leg = legs[at]
        payer, payee = nodes[log.source[leg.row]], nodes[log.target[leg.row]]
        if is_relay(payee):
            paid_in += log.weight[leg.row]
            fits_in += log.weight[leg.row] * _payer_fits(rule, leg, payer, watched_seconds)
        elif is_relay(payer):
            paid_out += log.weight[leg.row]
            fits_out += log.weight[leg.row] * _payee_fits(rule, leg, payee)
        at = widened(leg.next)
    return fits_in / paid_in, fits_out / paid_out


@step
def _may_group(adjacency: Adjacency, log: Log, rule: Any, number: int) -> bool:
    if is_relay(adjacency.nodes[number]):
        return False
    return not (rule.skips_services and ends_flow(adjacency, log, number))


@step
def _ends(rule: Any, leg: Any) -> tuple[Any, Any]:
    """The keys of its payer and payee. To a rule by customer, a customer's addresses are one."""
    if not rule.by_customer:
        return leg.source, leg.target
    source = leg.source_customer if leg.source_customer else leg.source
    return source, leg.target_customer if leg.target_customer else leg.target


@step
def _counted_amount(
    state: State, adjacency: Adjacency, log: Log, number: int, leg: Any, by: int, shares: Any
) -> float:
    """How much of a leg the rule `number` counts. `shares` ends with the `watched_seconds`."""
    rule, source, target = state.rules[number], log.source[leg.row], log.target[leg.row]
    payer, payee, ends = adjacency.nodes[source], adjacency.nodes[target], _ends(rule, leg)
    if (
        ends[0] == ends[1]
        or not state.admits[state.assets[leg.asset].rules, number]
        or (rule.own == EITHER and not (is_own(payer) or is_own(payee)))
    ):
        return 0.0
    share = 1.0
    if by == rule.by:  # a receipt for `min_passed_on` may come from anyone
        from_many, to_many = is_relay(payer) and shares[0] >= 0, is_relay(payee) and shares[1] >= 0
        share *= shares[0] if from_many else _payer_fits(rule, leg, payer, shares[2])
        share *= shares[1] if to_many else _payee_fits(rule, leg, payee)
    for end, node in ((SOURCE, widened(source)), (TARGET, widened(target))):
        if share and by & end and not _may_group(adjacency, log, rule, node):
            return 0.0
    return share * log.weight[leg.row]


@step
def _fits_amount(rule: Any, amount: float, dust: float) -> bool:
    if amount * (1 + ROUNDING) >= rule.most:
        return False
    return amount * (1 + ROUNDING) >= rule.least if rule.least else amount > dust


@step
def _stored_text(state: State, log: Log, keys: Keys, row: int) -> int:
    """Copy a row's source, target and id, which may leave the window before an alert wants them."""
    scalars, start = state.scalars[0], state.scalars[0].text
    end, span = start, _id_span(log, keys, row)
    for node in (log.source[row], log.target[row]):
        end += copy_name(keys.text, keys.spans[node], state.text, end) + 1
        state.text[end - 1] = SEPARATOR
    begin, length = span >> LENGTH_BITS, span & LENGTH_MASK
    store_text(keys.id_text, begin, begin + length, state.text, end)
    state.text[end + length] = SEPARATOR
    scalars.text = end + length + 1
    return (start << LENGTH_BITS) | (scalars.text - 1 - start)


@step
def _add_entry(
    state: State, log: Log, keys: Keys, number: int, at: int, by: int, paid: Any
) -> None:
    """The leg `at` is part of the payment `paid`."""
    scalars, rule, leg = state.scalars[0], state.rules[number], state.legs[at]
    entry, asset, record = (
        state.entries[scalars.entries],
        state.assets[leg.asset],
        log.payment[leg.row],
    )
    scalars.entries += 1
    leg.text = leg.text or _stored_text(state, log, keys, leg.row)
    entry.rule, entry.group, entry.text, entry.alert = number, paid.key, leg.text, 0
    entry.time, entry.weight, entry.amount = log.time[leg.row], log.weight[leg.row], leg.amount
    entry.serial = keys.serials[record] if record >= 0 else -1
    entry.payment, entry.asset, entry.idle = paid.amount, asset.number, leg.idle
    entry.flags = (
        OPENS * (at == paid.first) | CLOSES * (at == paid.last) | RECEIPT * (by != rule.by)
    )
    rule.counted += at == paid.first and by == rule.by
    # The addresses that spend together in one record have one owner, and dust proves nothing.
    is_same_payer = by == TARGET and record == log.payment[state.legs[paid.first].row]
    adds_party = paid.first == at or not (is_same_payer or leg.amount <= asset.dust)
    entry.party = _ends(rule, leg)[0 if by == TARGET else 1] if adds_party else _NONE


@step
def _count_payments(
    state: State,
    adjacency: Adjacency,
    log: Log,
    keys: Keys,
    number: int,
    head: int,
    size: int,
    by: int,
) -> None:
    """Add up by group the `size` legs of the transaction at `head`, and enter the sums that fit."""
    legs, rule, sums = state.legs, state.rules[number], state.sums[: 2 * size]
    _clear(sums)
    watched_seconds = log.time[legs[head].row] - state.scalars[0].complete_since
    shares, at = (math.nan, math.nan, watched_seconds), head
    if size > 1:
        fits = _shares_that_fit(legs, adjacency.nodes, log, rule, head, watched_seconds)
        shares = fits[0], fits[1], watched_seconds
    while at >= 0:
        leg = legs[at]
        leg.amount = _counted_amount(state, adjacency, log, number, leg, by, shares)
        if leg.amount:
            source, target = _ends(rule, leg)
            owner = source if by == SOURCE else target if by == TARGET else draw(source, target)
            key = draw(draw(rule.key, state.assets[leg.asset].key), owner) | _ONE
            leg.sum = place_in(sums, key)
            paid = sums[leg.sum]
            if not paid.key:
                paid.key, paid.amount, paid.first = key, 0.0, at
            paid.amount, paid.last = paid.amount + leg.amount, at
        at = widened(leg.next)
    at = head
    while at >= 0:
        leg = legs[at]
        if leg.amount and _fits_amount(rule, sums[leg.sum].amount, state.assets[leg.asset].dust):
            _add_entry(state, log, keys, number, at, by, sums[leg.sum])
        at = widened(leg.next)


@step
def _note_transaction(state: State, nodes: Array, log: Log, head: int) -> None:
    at = head
    while at >= 0:
        leg = state.legs[at]
        asset, weight = state.assets[leg.asset], log.weight[leg.row]
        for key, number in ((leg.source, log.source[leg.row]), (leg.target, log.target[leg.row])):
            if weight > asset.dust and not is_relay(nodes[number]):
                note_activity(state, key, log.time[leg.row], in_medians(asset, weight))
        at = widened(leg.next)


@step
def _count_transaction(state: State, adjacency: Adjacency, log: Log, keys: Keys, head: int) -> None:
    scalars, at, size, total = state.scalars[0], head, 0, 0.0
    while at >= 0:
        leg = state.legs[at]
        state.assets[leg.asset].seen += 1
        leg.idle = idle_seconds(state, leg.source, log.time[leg.row])
        at, size, total = widened(leg.next), size + 1, total + log.weight[leg.row]
    for number in range(len(state.rules)):
        rule = state.rules[number]
        may_fit = total * (1 + ROUNDING) >= rule.least and (size > 1 or total < rule.most)
        for is_receipt in range(1 if rule.min_passed_on else 0, -1, -1):
            if rule.is_on and may_fit:
                by = TARGET if is_receipt else widened(rule.by)
                _count_payments(state, adjacency, log, keys, number, head, size, by)
    if scalars.max_addresses:
        if scalars.complete_since == math.inf:
            scalars.complete_since = log.time[state.legs[head].row]
        _note_transaction(state, adjacency.nodes, log, head)


@lean_kernel
def count_rows(window: Window, tick: Tick, own: tuple[State, Keys]) -> int:
    """Count the tick's rows and judge their groups, or say what is needed for that.

    After NEEDS_ROOM_TO_LINK the rows have been counted: call it again with none.
    """
    (adjacency, log, _), (state, keys) = window, own
    first, end, now, scalars, legs = tick.first, tick.end, tick.clock, state.scalars[0], state.legs
    scalars.wanted_text = 0
    if end - first > len(legs):
        return NEEDS_ROOM
    count = _read_legs(state, adjacency, log, keys, first, end)
    if scalars.found:
        return NEEDS_FACTS
    if (
        scalars.entries + 2 * count * len(state.rules) > len(state.entries)
        or scalars.text + scalars.wanted_text > len(state.text)
        or (scalars.max_addresses and is_crowded(state.addresses, scalars.addresses + 2 * count))
    ):
        return NEEDS_ROOM
    _join_transactions(state, log, count)
    for at in range(count):
        ahead = legs[min(at + _AHEAD, count - 1)]
        for key in (ahead.source, ahead.target):
            prefetch(state.addresses, home(state.addresses, key))
        if legs[at].is_first:
            _count_transaction(state, adjacency, log, keys, at)
    if not link_new(state, now):
        return NEEDS_ROOM_TO_LINK
    has_news = scalars.entries > scalars.tidy_at or scalars.addresses > scalars.max_addresses
    for number in range(len(state.rules)):
        has_news = has_news or state.rules[number].too_late > 0
    return HAS_NEWS if has_news or scalars.hits else QUIET
