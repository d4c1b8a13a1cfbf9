"""From who paid in and who was paid, to edges: many transactions at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.arrays import Array, byte_lengths, offsets_of, strings, to_arrow, to_numpy
from connectors.coins import Inputs, Outputs, owners
from connectors.events import RELAY_PREFIX, EventBatch, Kind
from connectors.formats.bitcoin.coinjoin import FEWEST_PARTICIPANTS, is_coinjoin

_MOST_DIRECT_EDGES = 100


class _Addresses(NamedTuple):
    """The distinct addresses on one side of each transaction, in order of first appearance."""

    transaction: Array
    node: Array
    satoshi: Array  # float64, which is exact for every amount
    first: Array  # (n + 1,)


class _Rows(NamedTuple):
    transaction: Array
    source: Array
    target: Array
    satoshi: Array


def with_edges(batch: EventBatch) -> EventBatch:
    """The transactions with the kinds and rows that follow from their coins.

    Payer A gives payee X `input(A) / all inputs * output(X)`, directly or through a relay. A
    record that is marked as a CoinJoin stays one.
    """
    assert batch.coins is not None
    n, payers, payees = len(batch), batch.coins.inputs, batch.coins.outputs
    encoded = pa.concat_arrays([payers.name, payees.name]).dictionary_encode()
    names, nodes = encoded.dictionary, to_numpy(encoded.indices, np.int32)
    paying = _addresses(payers, nodes[: len(payers.name)], len(names))
    paid = _addresses(payees, nodes[len(payers.name) :], len(names))
    paid_out = np.bincount(paid.transaction, paid.satoshi, n)
    share = paying.satoshi / np.maximum(_paid_in(payers, paid_out), 1)[paying.transaction]

    kind = np.where(batch.kind == Kind.COINJOIN, batch.kind, _kinds(paying, paid))
    relayed = kind != Kind.TRANSACTION
    parts = [_direct_rows(paying, paid, share, ~relayed)]
    if relayed.any():
        relay = np.where(relayed, len(names) + np.cumsum(relayed) - 1, -1)
        parts += _relayed_rows(paying, paid, share * paid_out[paying.transaction], relay)
        relayed_ids = batch.id.filter(to_arrow(relayed)).to_pylist()
        names = pa.concat_arrays([names, strings([RELAY_PREFIX + id for id in relayed_ids])])
    rows = _Rows(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(rows.transaction, kind="stable")
    return replace(
        batch,
        kind=np.where(Kind.is_header(batch.kind), batch.kind, kind),
        first_row=offsets_of(np.bincount(rows.transaction, minlength=n)),
        source=names.take(to_arrow(rows.source[order])),
        target=names.take(to_arrow(rows.target[order])),
        weight=rows.satoshi[order] / batch.coins.per_unit,
        attributes={},
    )


def _addresses(side: Inputs | Outputs, nodes: Array, distinct: int) -> _Addresses:
    n = len(side.first) - 1
    known = (byte_lengths(side.name) > 0) & (side.satoshi >= 0)
    transaction, nodes = owners(side)[known], nodes[known]
    keys = transaction * distinct + nodes
    _, first, party = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first, kind="stable")
    satoshi = np.bincount(party, side.satoshi[known], len(first))[order].astype(np.float64)
    transaction, nodes = transaction[first[order]], nodes[first[order]].astype(np.int64)
    return _Addresses(
        transaction, nodes, satoshi, offsets_of(np.bincount(transaction, minlength=n))
    )


def _paid_in(payers: Inputs, paid_out: Array) -> Array:
    """Where an amount is unknown, the least that the total can be: nobody pays more than it had."""
    n = len(paid_out)
    transaction = owners(payers)
    known = np.bincount(transaction, np.maximum(payers.satoshi, 0), n)
    incomplete = np.bincount(transaction, payers.satoshi < 0, n) > 0
    return np.where(incomplete, np.maximum(known, paid_out), known)


def _kinds(paying: _Addresses, paid: _Addresses) -> Array:
    payers, payees = np.diff(paying.first), np.diff(paid.first)
    fewer = np.minimum(payers, payees)
    wide = (fewer > 1) & (payers * payees > _MOST_DIRECT_EDGES)
    kind = np.where(wide, Kind.RELAYED, Kind.TRANSACTION).astype(np.uint8)
    for at in np.flatnonzero(fewer >= FEWEST_PARTICIPANTS).tolist():
        paid_in = paying.satoshi[paying.first[at] : paying.first[at + 1]].tolist()
        if is_coinjoin(paid_in, paid.satoshi[paid.first[at] : paid.first[at + 1]].tolist()):
            kind[at] = Kind.COINJOIN
    return kind


def _direct_rows(paying: _Addresses, paid: _Addresses, share: Array, direct: Array) -> _Rows:
    fan_out = (np.diff(paid.first) * direct)[paying.transaction]
    payer = np.repeat(np.arange(len(fan_out)), fan_out)
    transaction = paying.transaction[payer]
    payee = paid.first[transaction] + np.arange(len(payer)) - offsets_of(fan_out)[payer]
    satoshi = share[payer] * paid.satoshi[payee]
    return _Rows(transaction, paying.node[payer], paid.node[payee], satoshi)


def _relayed_rows(paying: _Addresses, paid: _Addresses, sent: Array, relay: Array) -> list[_Rows]:
    """`sent` is each payer's part of the outputs, so what enters a relay is what leaves it."""
    ins, outs = relay[paying.transaction] >= 0, relay[paid.transaction] >= 0
    in_tx, in_node, sent = paying.transaction[ins], paying.node[ins], sent[ins]
    out_tx, out_node, received = paid.transaction[outs], paid.node[outs], paid.satoshi[outs]
    _, payer, payee = np.intersect1d(
        in_tx << 32 | in_node, out_tx << 32 | out_node, assume_unique=True, return_indices=True
    )
    order = np.argsort(payer)
    payer, payee = payer[order], payee[order]
    kept = np.minimum(sent[payer], received[payee])
    sent[payer] -= kept
    received[payee] -= kept
    sends, receives = np.ones(len(sent), np.bool_), np.ones(len(received), np.bool_)
    sends[payer], receives[payee] = sent[payer] > 1e-3, received[payee] > 1e-3  # not rounding
    return [
        _Rows(in_tx[sends], in_node[sends], relay[in_tx[sends]], sent[sends]),
        _Rows(in_tx[payer], in_node[payer], in_node[payer], kept),
        _Rows(out_tx[receives], relay[out_tx[receives]], out_node[receives], received[receives]),
    ]
