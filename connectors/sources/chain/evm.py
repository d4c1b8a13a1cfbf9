"""An Ethereum node or provider, on any chain of that kind, as a server of blocks."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, cast

import msgspec

from connectors.assets import chain_named
from connectors.backoff import Backoff
from connectors.formats.evm import answers
from connectors.formats.evm.answers import Quantity, number
from connectors.formats.evm.facts import Facts, Place, joined
from connectors.formats.evm.moves import ZERO_ADDRESS, moved_by
from connectors.formats.problems import RecordError
from connectors.sources.chain.evm_rpc import EvmRpc, is_not_offered
from connectors.sources.chain.follower import Link
from connectors.sources.chain.json_rpc import RpcError
from connectors.sources.chain.server import Block, ChainServer, Header, RefusedError, Tip
from connectors.sources.chain.settings import EvmSettings
from connectors.sources.chain.token_claims import TokenClaims

_TRANSACTIONS_AT_ONCE, _MOST_BLOCKS = 1000, 32  # small blocks are asked for together
_OLD_TIP_SECONDS, _SYNCED_WITHIN_BLOCKS = 300, 64
_SET_ASIDE_SECONDS = 600.0  # for which a method that is not offered is not tried again
_TRACE_RETRIES = 5
# The methods that answer for a whole block: the type of the answer, and the further parameters.
_RECEIPTS = {"eth_getBlockReceipts": (list[answers.Receipt] | None, ())}
_TRACES = {
    "trace_block": (list[answers.Trace] | None, ()),
    "debug_traceBlockByNumber": (list[answers.CallTree] | None, ({"tracer": "callTracer"},)),
}


class _Syncing(msgspec.Struct, rename="camel"):
    highest_block: Quantity = 0


class _Gathered(msgspec.Struct):
    """A block, and what has been heard of its transactions so far."""

    place: Place
    hashes: list[str]
    facts: list[Facts]


class EvmNode(ChainServer):
    """Each block is asked for with its receipts, and with its call traces if there are any."""

    keeps_order = True

    def __init__(self, settings: EvmSettings, link: Link) -> None:
        self._settings, self._link = settings, link
        self._rpc = EvmRpc(settings, link)
        self._chain_id, self._claims = 0, TokenClaims(self._rpc, "")
        self._blocks_at_once = 1
        self._set_aside: dict[str, tuple[float, RpcError]] = {}  # by method: until when, and why
        self._had_traces: bool | None = None  # of the last block that needed them

    def tip(self) -> Tip:
        try:
            with self._checking():
                if not self._chain_id:
                    self._chain_id = number(self._rpc.call(str, "eth_chainId"), "chain id")
                    self._claims = TokenClaims(self._rpc, chain_named(str(self._chain_id)))
                head = self._header_at("latest")
                highest = self._highest_known() if time.time() > head.time + _OLD_TIP_SECONDS else 0
        except RpcError as error:
            raise RefusedError(
                f"{error}; check that the URL is an Ethereum node's, and any key in it"
            ) from None
        return Tip(head.height, head.hash, highest > head.height + _SYNCED_WITHIN_BLOCKS, highest)

    def hash_at(self, height: int) -> str:
        return self._header_at(hex(height)).hash

    def header(self, block_hash: str) -> Header | None:
        return self._header("eth_getBlockByHash", block_hash)

    def blocks(self, first: int, last: int) -> list[Block]:
        with self._checking():
            blocks = self._gathered(range(first, min(first + self._blocks_at_once, last + 1)))
            filled = [block for block in blocks if block.hashes]
            before = dict(self._set_aside), self._had_traces
            try:
                # Call trees name no block. The receipts, asked for later, show if it has changed.
                if filled and self._settings.traces != "off":
                    self._add_traces(filled)
                self._add_receipts(filled)
            except OSError:
                self._set_aside, self._had_traces = before  # an outage shows nothing of a method
                raise
        transactions = sum(len(block.hashes) for block in blocks)
        fitting = _TRANSACTIONS_AT_ONCE * len(blocks) // max(transactions, 1)
        self._blocks_at_once = max(min(fitting, 2 * len(blocks), _MOST_BLOCKS), 1)
        return [*map(self._finished, blocks)]

    def close(self) -> None:
        self._rpc.close()

    @contextmanager
    def _checking(self) -> Iterator[None]:
        try:
            yield
        except RecordError as error:
            reason = self._rpc.without_keys(str(error))
            raise OSError(
                f"{self._rpc.name} gave an answer that cannot be read: {reason}"
            ) from None

    def _highest_known(self) -> int:
        with suppress(RpcError):
            status = self._rpc.call(cast(Any, _Syncing | bool), "eth_syncing")
            if isinstance(status, _Syncing):
                return number(status.highest_block, "highestBlock")
        return 0

    def _header(self, method: str, block: str) -> Header | None:
        head = self._rpc.call(cast(Any, answers.BlockHead | None), method, block, False)
        with self._checking():
            return _header_of(head.place()) if head else None

    def _header_at(self, block: str) -> Header:
        if header := self._header("eth_getBlockByNumber", block):
            return header
        raise OSError(f"{self._rpc.name} does not give the block {block} of its own chain")

    def _gathered(self, heights: range) -> list[_Gathered]:
        """The first of these blocks, and as many of the next as the server gives."""
        calls = [(hex(height), True) for height in heights]
        found = self._rpc.call_each(cast(Any, answers.Block | None), "eth_getBlockByNumber", calls)
        blocks = []
        for block in found:
            if not isinstance(block, answers.Block):
                break
            place, facts = block.place(), block.facts()
            place = msgspec.structs.replace(place, chain_id=self._chain_id)
            blocks.append(_Gathered(place, [each.hash for each in facts], facts))
        if not blocks:
            raise found[0] or OSError(f"{self._rpc.name} does not give block {heights[0]:,}")
        return blocks

    def _add_traces(self, blocks: list[_Gathered]) -> None:
        """A node that had traces a block ago has probably only stumbled, and is asked again."""
        backoff, rpc = Backoff(self._settings.poll_seconds / 4, 10.0), self._rpc
        lacking, errors = self._add_whole(blocks, _TRACES)
        while lacking and backoff.failures < _TRACE_RETRIES and self._had_traces is not False:
            if self._had_traces:
                self._set_aside = {k: v for k, v in self._set_aside.items() if k not in _TRACES}
            elif all(map(is_not_offered, errors)):
                break
            self._link.stop.wait(backoff.failed())
            lacking, errors = self._add_whole(lacking, _TRACES)
        if lacking:
            reasons = "; ".join(str(error).removeprefix(f"{rpc.name} ") for error in errors)
            problem = (
                f"{rpc.name} gives no call traces for block {lacking[0].place.height:,} "
                f"(it {reasons})"
            )
            if self._settings.traces == "required":
                raise RefusedError(f"{problem}, and evm.traces requires them")
            if self._had_traces is not False:
                self._link.notify(f"{problem}; reading on without them")
        elif self._had_traces is False:
            self._link.notify(f"{rpc.name} gives call traces from block {blocks[0].place.height:,}")
        self._had_traces = not lacking

    def _add_receipts(self, blocks: list[_Gathered]) -> None:
        for block in self._add_whole(blocks, _RECEIPTS)[0]:
            calls = [(each,) for each in block.hashes]
            shape = cast(Any, answers.Receipt | None)
            receipts = self._rpc.call_each(shape, "eth_getTransactionReceipt", calls)
            for receipt in receipts:
                if not isinstance(receipt, answers.Receipt):
                    raise receipt or OSError(
                        f"{self._rpc.name} lacks a receipt of block {block.place.height:,} "
                        "(if it keeps none so old, start later with --from-height)"
                    )
            block.facts += self._facts_in(receipts, block)

    def _add_whole(
        self, blocks: list[_Gathered], methods: dict[str, Any]
    ) -> tuple[list[_Gathered], list[RpcError]]:
        """Ask each method in turn. Returns the blocks that none answered for, and why."""
        errors: dict[str, RpcError] = {}
        for method, (shape, more) in methods.items():
            if method in self._set_aside and time.monotonic() < self._set_aside[method][0]:
                errors[method] = self._set_aside[method][1]
                continue
            calls = [(hex(block.place.height), *more) for block in blocks]
            found = self._rpc.call_each(shape, method, calls)
            asked, blocks = blocks, []
            for block, listed in zip(asked, found, strict=True):
                facts = self._facts_in(listed, block) if isinstance(listed, list) else []
                if _covers(facts, block):
                    block.facts += facts
                    continue
                blocks.append(block)
                incomplete = RpcError(self._rpc.name, method, 0, "it left transactions out")
                errors[method] = error = listed if isinstance(listed, RpcError) else incomplete
                if is_not_offered(error):
                    self._set_aside[method] = time.monotonic() + _SET_ASIDE_SECONDS, error
        return blocks, [*errors.values()]

    def _facts_in(self, listed: Sequence[Any], block: _Gathered) -> list[Facts]:
        facts: list[Facts] = [each for element in listed for each in element.facts()]
        if len(facts) == len(block.hashes):  # older nodes name no transaction in a call tree
            for each, hash in zip(facts, block.hashes, strict=True):
                each.hash = each.hash or hash
        if any(each.place.hash not in ("", block.place.hash) for each in facts):
            raise OSError(f"{self._rpc.name} is changing its chain at block {block.place.height:,}")
        return facts

    def _finished(self, block: _Gathered) -> Block:
        for facts in block.facts:
            facts.place = block.place
        transactions = [moved for moved in map(moved_by, joined(block.facts)) if moved.moves]
        self._claims.add_to(transactions)
        moves = sum(len(moved.moves) for moved in transactions)
        header = _header_of(block.place)
        return Block(header, [header.message(), *map(msgspec.json.encode, transactions)], moves)


def _covers(facts: list[Facts], block: _Gathered) -> bool:
    """Whether each transaction has its receipt, or its trace.

    Those that a chain makes itself, in the name of the zero address, may have no trace.
    """
    if any(each.has_receipt for each in facts):
        return {each.hash for each in facts}.issuperset(block.hashes)
    traced = {each.hash for each in facts if each.calls}
    listed = block.facts[: len(block.hashes)]
    return bool(traced) and all(it.hash in traced or it.signer == ZERO_ADDRESS for it in listed)


def _header_of(place: Place) -> Header:
    return Header(place.height, place.hash, place.parent if place.height else "", place.time or 0.0)
