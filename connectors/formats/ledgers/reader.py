"""The columns of a ledger to transfers, once it is known which plays which role."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from connectors.addresses import is_address
from connectors.arrays import Array, blanks, byte_lengths, joined, strings, to_arrow, to_numpy
from connectors.assets import ZERO_ADDRESSES
from connectors.events import SIGNED, EventBatch, Kind
from connectors.formats import statuses
from connectors.formats.bitcoin.records import block_key
from connectors.formats.checks import kind_of, tidy_names, trimmed, valid_edges, without
from connectors.formats.context import InputContext
from connectors.formats.ledgers.cells import (
    Cells,
    Spelling,
    are_spreadsheet_days,
    as_text,
    is_empty,
    where,
    whole_number,
)
from connectors.formats.ledgers.money import Columns, money_of
from connectors.formats.ledgers.plan import ONLY, SKIP, Plan
from connectors.formats.naming import Asset
from connectors.formats.problems import AmbiguityError, Problems, quoted
from connectors.formats.roles import ATTRIBUTE, STATUSES, TIME_OF_DAY, bare_name

_NO_TRANSFER = ("delegatecall", "callcode", "staticcall", "approval", "approve", "approvalforall")
_WEI_DECIMALS = 18  # of the coin of every chain of Ethereum's kind


class Transfers(NamedTuple):
    """Records whose nodes are still plain addresses. Record `i` is in `assets[codes[i]]`."""

    batch: EventBatch
    origin: Array  # (n,) the number of the row that gave each
    assets: list[Asset]
    codes: Array  # (n,)
    shares_id: Array  # (n,) bool: the id is a transaction's, which may hold equal transfers


class Repeats:
    """Numbers the equal transfers of one transaction, lest they pass for duplicates.

    A transaction's rows stand together. One that comes again later, as in overlapping exports or
    in another message, is a duplicate.
    """

    def __init__(self, context: InputContext) -> None:
        self._context = context
        self._last_id = ""
        self._seen: Counter[tuple[object, ...]] = Counter()  # the transfers under the last id

    def finished(self, found: Transfers) -> tuple[EventBatch, Array]:
        """The batch with repeats numbered and assets named, and the origin of each record."""
        batch, kept = self._context.name_assets(self._numbered(found), found.assets, found.codes)
        return batch, found.origin if kept is None else found.origin[kept]

    def _numbered(self, found: Transfers) -> EventBatch:
        """The batch, with `#2`, `#3` and so on after the id of each repeat."""
        batch = found.batch
        if not found.shares_id.any():
            return batch
        import pyarrow.compute as pc

        follows = np.append(
            batch.id[0].as_py() == self._last_id,
            to_numpy(pc.equal(batch.id[1:], batch.id[:-1]), np.bool_),
        )
        if self._context.streaming:
            follows &= np.append(False, np.diff(found.origin) == 0)
        follows &= found.shares_id
        # Only the rows of transactions that have several, and the last, need a closer look.
        rows = np.flatnonzero(found.shares_id & (follows | np.append(follows[1:], True)))
        part = batch.take(rows)
        keys = zip(
            part.source.to_pylist(),
            part.target.to_pylist(),
            part.weight.tolist(),
            (found.assets[code].key for code in found.codes[rows].tolist()),
            strict=True,
        )
        counts = np.ones(len(batch), np.int64)
        for row, goes_on, key in zip(rows.tolist(), follows[rows].tolist(), keys, strict=True):
            if not goes_on:
                self._seen.clear()
            counts[row] = self._seen[key] = self._seen[key] + 1
        self._last_id = batch.id[-1].as_py()
        if (repeats := counts > 1).any():
            self._context.count(
                "row",
                "repeated the one before in the same transaction, and counted too; if such rows "
                "are duplicates, name that column with --columns id=COLUMN",
                repeats.sum(),
            )
            numbered = joined(batch.id, "#", strings(to_arrow(counts)))
            return replace(batch, id=where(repeats, numbered, batch.id))
        return batch


class LedgerReader:
    """Reads the rows of one plan."""

    def __init__(self, context: InputContext, plan: Plan, spelling: Spelling) -> None:
        self.plan, self._context, self._spelling = plan, context, spelling
        time_name = bare_name(plan.column("time"))
        self._dated = "dat" in time_name
        self._named_time = "time" in time_name and not context.streaming  # until its first values

    def read(
        self,
        by_index: Mapping[int, pa.Array],
        origin: Array,
        problems: Problems,
        refused: Mapping[int, str] | None = None,
    ) -> Transfers:
        """`origin` numbers the rows for `problems`, and for the `row` of an `AmbiguityError`.

        `refused` gives a reason, by their index, for rows that are known to be bad.
        """
        columns = {role: by_index[at] for role, at in self.plan.roles.items()}
        cells = Cells(self._context, self._spelling)
        cells.refused = dict(refused or {})
        if (wanted := self._are_transfers(columns, cells)) is not None and not wanted.all():
            self._context.count("row", "of another kind moved no money", (~wanted).sum())
            columns = {role: column.filter(to_arrow(wanted)) for role, column in columns.items()}
            origin, places = origin[wanted], np.cumsum(wanted) - 1
            cells.refused = {int(places[r]): why for r, why in cells.refused.items() if wanted[r]}
        try:
            found = self._transfers(columns, origin, cells)
        except AmbiguityError as error:
            error.row = int(origin[error.row])
            raise
        bad: Problems = []
        batch, kept = without(found.batch, np.arange(len(origin)), cells.refused, bad)
        batch, kept = valid_edges(batch, kept, bad)
        problems += [(int(origin[row]), reason) for row, reason in bad]
        if len(kept) == len(origin):
            return found._replace(batch=batch)
        return Transfers(
            batch, origin[kept], found.assets, found.codes[kept], found.shares_id[kept]
        )

    def _transfers(self, columns: Columns, origin: Array, cells: Cells) -> Transfers:
        size, context = len(origin), self._context
        kind = np.full(size, Kind.TRANSFER, np.uint8)
        if "op" in columns:
            kind = cells.mapped(columns["op"], kind_of, Kind.TRANSFER).astype(np.uint8)
        failed = self._failed(columns, cells, kind == Kind.TRANSFER)
        if "created" in columns and self.plan.column("created") == self.plan.column("asset"):
            # The column names a token, except in a row without a payee, which creates a contract.
            asset = where(is_empty(columns["target"]), "", as_text(columns["asset"]))
            columns = {**columns, "asset": asset}
        money = money_of(columns, (kind == Kind.TRANSFER) & ~failed, self.plan, cells, context)
        if "weight" in columns and {"asset", "symbol"} & set(columns) and (money.weight < 0).any():
            context.warn(
                f"the column {quoted(self.plan.column('weight'))} has negative amounts, which "
                "count as distrust and move no money; if the sign is only a direction, use "
                "--columns amount_out=COLUMN"
            )
        transaction = (
            tidy_names(as_text(columns["transaction"])) if "transaction" in columns else None
        )
        id, shares_id = _ids(columns, transaction, cells, size)
        weight = np.where(failed, 0.0, money.weight) if failed.any() else money.weight
        idle = failed
        if self.plan.profile.skip_zero:  # a token's zero transfer is no call, but often a lure
            is_token = np.array([asset.is_token for asset in money.assets], np.bool_)[money.codes]
            idle = failed | ((weight == 0) & ~is_token)
        source, target = self._ends(columns, id, weight, idle, cells)
        batch = EventBatch.of_edges(source, target, weight, self._times(columns, cells), id, kind)
        attributes = {
            role.removeprefix(ATTRIBUTE): cells.numbers(column, role)[0]
            for role, column in columns.items()
            if role.startswith(ATTRIBUTE)
        }
        if "signer" in columns:
            attributes[SIGNED] = _signed(batch.source, columns["signer"])
        batch = _placed(
            replace(batch, attributes=attributes, transaction=transaction), columns, cells
        )
        return Transfers(batch, origin, money.assets, money.codes, shares_id)

    def _are_transfers(self, columns: Columns, cells: Cells) -> Array | None:
        """None if nothing could say otherwise."""
        profile = self.plan.profile
        tests: list[tuple[str, Sequence[str], bool]] = [("call_type", _NO_TRANSFER, False)]
        tests += [(ONLY + name, values, True) for name, values in profile.only.items()]
        tests += [(SKIP + name, values, False) for name, values in profile.skip.items()]
        passed = [
            _is_among(columns[role], values, cells) == wanted
            for role, values, wanted in tests
            if role in columns
        ]
        return np.all(passed, axis=0) if passed else None

    def _failed(self, columns: Columns, cells: Cells, adds: Array) -> Array:
        failed = np.zeros_like(adds)
        for role in STATUSES:
            if role in columns:
                texts, codes = cells.each(columns[role], str.strip, "")
                marked = np.array([not self._went_through(t, role) for t in texts], np.bool_)[codes]
                if role == "status" and "status" not in self.plan.settled:
                    self._doubt_digits(texts, marked)
                failed |= marked & adds
        self._context.count("transfer", "did not go through and moved nothing", failed.sum())
        return failed

    def _went_through(self, text: str, role: str) -> bool:
        settings, profile = self._context.settings, self.plan.profile
        for source in (settings, profile):
            for listed, verdict in ((source.failed, False), (source.succeeded, True)):
                if text.lower() in map(str.lower, listed):
                    return verdict
        found = statuses.verdict(text, role)
        if found is None or (role != "error" and statuses.is_pending(text)):
            self._context.warn(
                f"the status {quoted(text)} in the column {quoted(self.plan.column(role))} is "
                f"taken to mean that {'money' if found is None else 'nothing'} moved; settle it "
                "with --set input.failed=VALUE or --set input.succeeded=VALUE"
            )
        return found is not False

    def _doubt_digits(self, texts: Sequence[str], failed: Array) -> None:
        """To Ethereum a status of 0 is a failure, and to most programs a success."""
        settings = self._context.settings
        told = "0" in (*settings.failed, *settings.succeeded) or self._context.streaming
        if "0" in texts and not told and 2 * failed.sum() > len(failed):
            self._context.warn(
                f"most rows have a 0 in the column {quoted(self.plan.column('status'))}, which is "
                "taken for a failure; confirm that with --set input.failed=0, or else use "
                "--columns error=COLUMN"
            )

    def _ends(
        self, columns: Columns, id: pa.Array | None, weight: Array, idle: Array, cells: Cells
    ) -> tuple[pa.Array, pa.Array]:
        """A row that is `idle` stays with its payer, where it makes no edge."""
        source, target = (
            self._addresses(columns.get(e), len(idle), cells) for e in ("source", "target")
        )
        if "created" in columns and "asset" not in columns:
            self._doubt_created(columns["created"], target, weight)
        may_create = "created" in columns or self.plan.profile.decimals == _WEI_DECIMALS
        if may_create and (creates := is_empty(target)).any():
            created = self._addresses(columns.get("created"), len(idle), cells)
            if id is not None:
                created = where(is_empty(created), joined("contract:", id), created)
            target, idle = where(creates, created, target), idle | (creates & (weight == 0))
        return source, where(idle, source, target)

    def _doubt_created(self, created: pa.Array, target: pa.Array, weight: Array) -> None:
        """A row that creates a contract has no other payee, so one with both may be a token's."""
        if not len(rows := np.flatnonzero(~is_empty(created) & ~is_empty(target) & (weight > 0))):
            return
        contracts, payees = (tidy_names(as_text(c).take(to_arrow(rows))) for c in (created, target))
        pairs = zip(contracts.to_pylist(), payees.to_pylist(), strict=True)
        if any(is_address(it) and it not in (payee, *ZERO_ADDRESSES) for it, payee in pairs):
            name = self.plan.column("created")
            self._context.warn(
                f"rows with both a payee and a {quoted(name)} are read as the chain's coin; if "
                f"they are a token's, use --columns asset={name}, and if not, --columns created="
            )

    def _addresses(self, column: pa.Array | None, size: int, cells: Cells) -> pa.Array:
        names = blanks(size) if column is None else as_text(column)
        if self.plan.profile.addresses == "abi-word":
            names = cells.rewritten(trimmed(names), _address_in_word)
        if self.plan.owner:
            names = where(is_empty(names), self.plan.owner, names)
        return names

    def _times(self, columns: Columns, cells: Cells) -> Array | float:
        if "time" not in columns:
            return np.nan
        if step := self.plan.profile.step_seconds:
            return cells.numbers(columns["time"], "time")[0] * step + self.plan.profile.first_step
        if self._named_time:
            self._dated = self._dated or are_spreadsheet_days(columns["time"])
            self._named_time = False
        return cells.times(columns["time"], columns.get(TIME_OF_DAY), dated=self._dated)


def _address_in_word(text: str) -> str:
    """A log's topic is 32 bytes, of which an address fills the last 20."""
    return f"0x{text[-40:]}" if len(text) == 66 else text


def _signed(payers: pa.Array, signers: pa.Array) -> Array:
    """For each row 1 if its payer signed the transaction, 0 if another did, and NaN if unknown."""
    import pyarrow.compute as pc

    signers = tidy_names(as_text(signers))
    same = to_numpy(pc.equal(tidy_names(payers), signers), np.bool_)
    return np.where(byte_lengths(signers) > 0, same, np.nan)


def _ids(
    columns: Columns, ids: pa.Array | None, cells: Cells, size: int
) -> tuple[pa.Array | None, Array]:
    """Each row's id, given its transaction's; and whether equal transfers may share that id."""
    never = np.zeros(size, np.bool_)
    if "id" in columns:
        return trimmed(as_text(columns["id"])), never
    if ids is None:
        return None, never
    named = byte_lengths(ids) > 0
    if "index" not in columns:
        return ids, named & ("op" not in columns)
    index = cells.rewritten(columns["index"], _index)
    return where(named & (byte_lengths(index) > 0), joined(ids, ":", index), ids), never


def _index(text: str) -> str:
    """A log's index, or a call's place in its tree, as every export of it would give it."""
    text = re.sub(r"[\s\[\]{}]", "", text).removesuffix(".0")
    return str(int(text, 16)) if re.fullmatch("0x[0-9a-fA-F]{1,16}", text) else text


def _placed(batch: EventBatch, columns: Columns, cells: Cells) -> EventBatch:
    if "height" in columns:
        height = cells.mapped(
            columns["height"],
            lambda text: min(whole_number(text), 2**62) if text.strip() else -1,
            -1,
            "the block number ",
        )
        batch = replace(batch, height=height)
    if "block" in columns:
        keys, codes = cells.each(columns["block"], lambda text: block_key(text.strip()), 0)
        batch = replace(batch, block=np.array(keys, np.uint64)[codes])
    return batch


def _is_among(column: pa.Array, values: Sequence[str], cells: Cells) -> Array:
    wanted = {value.lower() for value in values}
    return cells.mapped(column, lambda text: text.strip().lower() in wanted, False)
