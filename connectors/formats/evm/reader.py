"""What transactions moved, to a batch: which contract wraps the coin, and each token's units."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np

from connectors.arrays import Array, strings
from connectors.assets import chain_named
from connectors.events import HASH_DIGITS, SIGNED, UNSEEN, BlockHeader, EventBatch, Kind
from connectors.formats.bitcoin.records import block_key
from connectors.formats.checks import stop_at_reject, valid_edges, with_rejects
from connectors.formats.context import InputContext
from connectors.formats.evm.answers import number
from connectors.formats.evm.facts import Facts, joined
from connectors.formats.evm.moves import ZERO_ADDRESS, Claim, Move, Moved, moved_by
from connectors.formats.naming import Asset
from connectors.formats.problems import Problems, RecordError
from connectors.known_tokens import WRAPPERS, known_token
from connectors.wording import printable

_COIN_DECIMALS, _MOST_DECIMALS = 18, 77
_LONGEST_SYMBOL = 32
_TRANSACTIONS_AT_ONCE = 4000
_UNSEEN_SECONDS = 3600
_NO_CLAIM = Claim()
_NFT_LEFT_OUT = "of an NFT moved no money; input.indivisible names the contracts to count"
_UNTRACED = "came without call traces, so coins that contracts paid are not seen, except unwrapping"
_decode_facts = msgspec.msgpack.Decoder(Facts).decode


class _Chain(NamedTuple):
    name: str  # "" where the input does not say
    coin: str
    wrapper: str  # the contract of the wrapped coin; "" if it is not known


class _Row(NamedTuple):
    payer: str
    payee: str
    weight: float
    id: str
    kind: Kind
    asset: int
    signed: float
    unseen: float


class EvmReader:
    """Reads the transactions of one file or stream."""

    def __init__(self, context: InputContext) -> None:
        self.unseen = ""  # a sentence, for an hour of a stream's time after a block without traces
        self._unseen_until = 0.0
        self._context = context
        self._chains: dict[int, _Chain] = {}  # by chain id

    def resolved(self, items: list[Any]) -> list[Any]:
        """One record's items, with what its transactions moved in place of their `Facts`.

        In files the rest of a transaction may be still to come, so the facts wait on the shelf.
        """
        parts = [item for item in items if type(item) is Facts]
        if not parts:
            return items
        others = [item for item in items if type(item) is not Facts]
        if (shelf := self._context.shelf) is None:
            return [*others, *map(moved_by, joined(parts))]
        encode = msgspec.msgpack.encode
        rows = [(it.hash, it.place.hash, it.place.height, encode(it)) for it in parts]
        shelf.put(rows, self._context.name)
        return others

    def batch(
        self, transactions: Sequence[Moved], origin: Array, problems: Problems
    ) -> tuple[EventBatch, Array]:
        """A record for each move that counts, and its origin. Bad ones join `problems`."""
        assets: dict[Asset, int] = {}
        rows: list[_Row] = []
        sizes = np.zeros(len(transactions), np.int64)
        for at, moved in enumerate(transactions):
            try:
                own = [*self._rows(moved, assets)]
            except RecordError as error:
                problems.append((int(origin[at]), str(error)))
                continue
            rows += own
            sizes[at] = len(own)
        if not rows:
            return EventBatch.empty(), origin[:0]
        owners = np.repeat(np.arange(len(transactions)), sizes)
        refused: Problems = []
        batch = _placed(_edges(rows), transactions, owners)
        batch, valid = valid_edges(batch, np.arange(len(rows)), refused)
        problems += [(int(origin[owners[row]]), reason) for row, reason in refused]
        codes = np.array([row.asset for row in rows])[valid]
        batch, kept = self._context.name_assets(batch, [*assets], codes)
        return batch, origin[owners[valid if kept is None else valid[kept]]]

    def _rows(self, moved: Moved, assets: dict[Asset, int]) -> Iterator[_Row]:
        """`assets` numbers those that the rows use."""
        chain = self._chain(moved.block.chain_id)
        self._note_limits(moved)
        own_assets: dict[str, Asset] = {}
        for move in moved.moves:
            if not self._counts(move, moved, chain):
                continue
            payer, payee, token = move.payer, move.payee, move.token
            if token and token == chain.wrapper:  # where its mints and burns stand for wrapping
                payer, payee = (token if end == ZERO_ADDRESS else end for end in (payer, payee))
            if (asset := own_assets.get(token)) is None:
                asset = own_assets[token] = self._asset(token, moved, chain)
            amount = 1 if token in self._context.indivisible else number(move.amount, "amount")
            hash = moved.evm_transaction
            yield _Row(
                payer,
                payee,
                amount / 10 ** (asset.decimals or 0),
                f"{hash}:{move.at}" if hash and move.at else hash,
                Kind.RETRACT if move.removed else Kind.TRANSFER,
                assets.setdefault(asset, len(assets)),
                float(payer == moved.signer) if moved.signer else math.nan,
                1.0 if move.kind == "payout" and payee != moved.signer else math.nan,
            )

    def _counts(self, move: Move, moved: Moved, chain: _Chain) -> bool:
        """Any contract can log a Deposit or a Withdrawal. Only the wrapper's stand for coins."""
        context = self._context
        if move.removed and context.shelf is not None:
            context.count("log", "had left the chain and moved nothing", 1)
            return False
        if not move.kind:
            return True
        if move.kind == "nft":
            is_wanted = move.token in context.indivisible
            context.count("transfer", _NFT_LEFT_OUT, not is_wanted)
            return is_wanted
        contract = move.token or (move.payer if move.kind == "payout" else move.payee)
        if contract == chain.wrapper:
            return True
        if chain.wrapper:
            return False
        # This adds only the contract's own token, of which it could as well log a Transfer.
        claim = moved.tokens.get(contract, _NO_CLAIM)
        if move.kind == "paid wrap" and claim.decimals == _COIN_DECIMALS:
            return claim.symbol.upper().startswith("W")
        context.note(
            "a Deposit or Withdrawal event is passed over, as this chain's wrapped coin is not "
            "known; name its contract with --set input.wrapped_coin=ADDRESS"
        )
        return False

    def _note_limits(self, moved: Moved) -> None:
        context = self._context
        if moved.outcome == "failed":
            if not context.streaming:
                context.count("transaction", "failed and moved nothing", 1)
        elif moved.outcome == "unknown":
            context.warn(
                "a block does not say whether its transactions succeeded, so failed ones count "
                "too; give the answer of eth_getBlockReceipts with it"
            )
        elif not moved.traced:
            context.count("transaction", _UNTRACED, 1)
        if not moved.traced:
            which = f"Block {moved.block.height:,}" if moved.block.height >= 0 else "A transaction"
            self.unseen = f"{which} {_UNTRACED}."
            self._unseen_until = (moved.block.time or 0) + _UNSEEN_SECONDS
        elif (moved.block.time or 0) > self._unseen_until:
            self.unseen = ""

    def _chain(self, chain_id: int) -> _Chain:
        if chain_id not in self._chains:
            settings = self._context.settings
            name = chain_named(str(chain_id)) if chain_id else ""
            known = WRAPPERS.get(name or "ethereum")
            coin, wrapper = (known.wraps, known.contract) if known else ("ETH", "")
            if name not in WRAPPERS and not settings.coin:
                self._context.note("the chain's coin is taken to be ETH; input.coin names another")
            wrapper = settings.wrapped_coin.lower() or wrapper
            self._chains[chain_id] = _Chain(name, settings.coin or coin, wrapper)
        return self._chains[chain_id]

    def _asset(self, token: str, moved: Moved, chain: _Chain) -> Asset:
        """The user's word on a token comes first, then the table of known ones, then its own."""
        if not token:
            coin = chain.coin
            return Asset(coin, coin, is_native=True, chain=chain.name, decimals=_COIN_DECIMALS)
        claim = moved.tokens.get(token, _NO_CLAIM)
        if known := known_token(token, chain.name):
            claim = Claim(known.symbol, known.decimals)
        elif token == chain.wrapper:
            claim = Claim(claim.symbol or f"W{chain.coin}", _COIN_DECIMALS)
        elif (first := self._context.assets.first_seen(token, chain.name)) and (
            first.in_smallest_unit or first.decimals is not None
        ):
            claim = Claim(first.symbol, first.decimals)  # a token may change its answers
        symbol, decimals = printable(claim.symbol[:_LONGEST_SYMBOL]), claim.decimals
        if decimals is not None and not 0 <= decimals <= _MOST_DECIMALS:
            decimals = None
        if given := self._context.tokens.get(token):
            symbol = given.symbol or symbol
            decimals = decimals if given.decimals is None else given.decimals
        if token in self._context.indivisible:
            decimals = 0
        return Asset(token, symbol, True, False, decimals is None, chain.name, decimals)


def _edges(rows: Sequence[_Row]) -> EventBatch:
    payer, payee, weight, id, kind, _, signed, unseen = zip(*rows, strict=True)
    batch = EventBatch.of_edges(payer, payee, weight, id=id, kind=kind)
    columns = {SIGNED: np.array(signed), UNSEEN: np.array(unseen)}
    known = {name: values for name, values in columns.items() if not np.isnan(values).all()}
    return replace(batch, attributes=known)


def _placed(batch: EventBatch, transactions: Sequence[Moved], owners: Array) -> EventBatch:
    """With the time, block and transaction of each record. `owners` indexes `transactions`."""
    places = [moved.block for moved in transactions]
    hashes = [moved.evm_transaction for moved in transactions]
    adds = batch.kind == Kind.TRANSFER  # a removed log does not announce its block
    follows_from_id = all(len(hash) >= HASH_DIGITS for hash in hashes)
    return replace(
        batch,
        time=np.array([place.time for place in places], np.float64)[owners],
        height=np.where(adds, np.array([place.height for place in places])[owners], -1),
        block=np.array([block_key(place.hash) for place in places], np.uint64)[owners] * adds,
        headers={block_key(it.hash): BlockHeader(it.hash, it.parent) for it in places if it.parent},
        transaction=None if follows_from_id else strings([hashes[at] for at in owners.tolist()]),
    )


def read_shelf(context: InputContext) -> Iterator[EventBatch]:
    """The transactions whose facts were shelved, now that all the files have been read."""
    if context.shelf is None:
        return
    context.name = context.shelf.first_file
    reader, ready, has_named = EvmReader(context), [], False
    for group in context.shelf.groups():
        for facts in joined(map(_decode_facts, group)):
            has_named |= bool(facts.hash)
            if facts.calls and not facts.hash and has_named:
                context.warn(
                    "call traces that name no transaction are left out, as they may repeat the "
                    "other files; give each its txHash, or read them alone"
                )
            else:
                ready.append(moved_by(facts))
        if len(ready) >= _TRANSACTIONS_AT_ONCE:
            yield _checked(reader, ready, context)
            ready = []
    yield _checked(reader, ready, context)


def _checked(reader: EvmReader, transactions: list[Moved], context: InputContext) -> EventBatch:
    problems: Problems = []
    batch, _ = reader.batch(transactions, np.arange(len(transactions)), problems)

    def position(at: int) -> str:
        return f"transaction {printable(transactions[at].evm_transaction[:66])}"

    batch = with_rejects(batch, problems, position, lambda _: "")
    if context.settings.strict:
        stop_at_reject(batch)
    return batch
