"""A node's answers as they are written, and the facts in each."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from msgspec import Struct, field

from connectors.addresses import spelled
from connectors.formats.evm.facts import Call, Event, Facts, Place
from connectors.formats.problems import RecordError, quoted
from connectors.formats.statuses import verdict

Quantity = int | str  # a node writes hex; libraries save the number itself

_TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef"
_DEPOSIT = "0xe1fffcc4923d04b559f4d29a8bfc6cda04eb5b0d3c460751c2402c5c5cc9109c"
_WITHDRAWAL = "0x7fcf532c15f0a6db0bd6d0e038bea71d30d808c7d98cb3bf7268a95bf5081b65"
# These run another contract's code as the caller's own. The value that they show is not paid.
_BORROWING_CODE = ("delegatecall", "callcode", "staticcall")
_NUMBER = re.compile("0[xX]([0-9a-fA-F]{0,64})|[0-9]{1,78}")
_HEX = re.compile("0x[0-9a-f]+")
_WORD_DIGITS = 64
_HIGHEST = 2**62


def number(written: Quantity | None, name: str, missing: int = -1, most: int = 2**256) -> int:
    """The whole number in the field `name`; `missing` if there is none."""
    if written is None:
        return missing
    if found := _NUMBER.fullmatch(str(written)):
        value = int(found[0]) if found[1] is None else int(found[1] or "0", 16)
        if value <= most:
            return value
    raise RecordError(f"its {name} {quoted(written)} is not a whole number that a chain can hold")


def _name(text: str | None) -> str:
    return (text or "").strip().lower()


def _address(text: str | None, name: str, required: bool = True) -> str:
    address = _name(text)
    if _HEX.fullmatch(address) or not (address or required):
        return address
    if _HEX.fullmatch(address := spelled(text or "")):  # as some chains write them: xdc…
        return address
    raise RecordError(f"its {name} {quoted(text or '')} is not an address")


class _InBlock(Struct, rename="camel", kw_only=True, gc=False):
    block_hash: str | None = None
    block_number: Quantity | None = None
    block_timestamp: Quantity | float | None = None
    chain_id: Quantity | None = None
    transaction_index: Quantity | None = None

    def _facts(self, hash: str | None, **more: Any) -> Facts:
        time = self.block_timestamp
        if isinstance(time, str | int):
            time = float(number(time, "blockTimestamp"))
        height = number(self.block_number, "blockNumber", most=_HIGHEST)
        chain_id = number(self.chain_id, "chainId", 0, _HIGHEST)
        index = number(self.transaction_index, "transactionIndex", most=_HIGHEST)
        place = Place(_name(self.block_hash), height, time or None, "", chain_id)
        return Facts(_name(hash), place, index, **more)


class Transaction(_InBlock, gc=False):
    """From `eth_getTransactionByHash`, or in a block."""

    hash: str
    payer: str = field(name="from")
    value: Quantity | None = None  # some chains' system transactions have none
    to: str | None = None

    def facts(self) -> list[Facts]:
        value = str(number(self.value, "value", 0))
        return [
            self._facts(
                self.hash,
                signer=_address(self.payer, "from"),
                callee=_address(self.to, "to", required=False),
                value=value,
            )
        ]


class BlockHead(Struct, rename="camel", kw_only=True):
    """From `eth_getBlockByNumber`, with or without transactions."""

    hash: str | None
    timestamp: Quantity
    number: Quantity | None = None
    parent_hash: str | None = None

    def place(self) -> Place:
        height = number(self.number, "number", most=_HIGHEST)
        time = float(number(self.timestamp, "timestamp"))
        return Place(_name(self.hash), height, time, _name(self.parent_hash))


class Block(BlockHead):
    """With its transactions."""

    transactions: list[Transaction | str]

    def facts(self) -> list[Facts]:
        place, found = self.place(), []
        for index, transaction in enumerate(self.transactions):
            if isinstance(transaction, str):
                raise RecordError(
                    "the block lists only ids; ask eth_getBlockByNumber for whole transactions, "
                    "with true as its second parameter"
                )
            [facts] = transaction.facts()
            facts.place, facts.index = place.completed_by(facts.place), index
            found.append(facts)
        return found


class Log(_InBlock, gc=False):
    """From `eth_getLogs`, or in a receipt."""

    address: str
    topics: list[str | None]
    data: str | None = None
    transaction_hash: str | None = None
    log_index: Quantity | None = None
    removed: bool | None = None

    def facts(self) -> list[Facts]:
        event = self.event()
        return [self._facts(self.transaction_hash, events=[event] if event else [])]

    def event(self) -> Event | None:
        """None unless it is laid out as one of the standard events. A contract can log anything."""
        topics = [topic.lower() for topic in self.topics if topic]
        if not topics or topics[0] not in (_TRANSFER, _DEPOSIT, _WITHDRAWAL):
            return None
        contract = _address(self.address, "address")
        ends = [_address(f"0x{topic[-40:]}", "topic") for topic in topics[1:]]
        index, removed = number(self.log_index, "logIndex", most=_HIGHEST), bool(self.removed)
        if topics[0] == _TRANSFER and len(ends) == 3:
            return Event("nft", index, contract, ends[0], ends[1], "1", removed)
        word = (self.data or "").removeprefix("0x")[:_WORD_DIGITS]
        if len(word) < _WORD_DIGITS or len(ends) != (2 if topics[0] == _TRANSFER else 1):
            return None
        amount = str(number(f"0x{word}", "data"))
        if topics[0] == _TRANSFER:
            return Event("transfer", index, contract, ends[0], ends[1], amount, removed)
        if topics[0] == _DEPOSIT:
            return Event("deposit", index, contract, contract, ends[0], amount, removed)
        return Event("withdrawal", index, contract, ends[0], contract, amount, removed)


class Receipt(_InBlock, gc=False):
    """From `eth_getBlockReceipts` or `eth_getTransactionReceipt`."""

    transaction_hash: str
    logs: list[Log] | None
    signer: str | None = field(name="from", default=None)
    to: str | None = None
    contract_address: str | None = None
    status: Quantity | bool | None = None  # absent before October 2017

    def facts(self) -> list[Facts]:
        logs, status = self.logs or [], self.status
        if logs and self.block_timestamp is None:
            self.block_timestamp = logs[0].block_timestamp
        if status is None:
            succeeded = True if logs else None  # a failure leaves no log
        else:
            succeeded = (
                status if isinstance(status, bool) else bool(number(status, "status", most=1))
            )
        found = self._facts(
            self.transaction_hash,
            signer=_address(self.signer, "from", required=False),
            callee=_address(self.to or self.contract_address, "to", required=False),
            succeeded=succeeded,
            has_receipt=True,
            events=[*filter(None, map(Log.event, logs))],
        )
        return [found]


class _Action(Struct, rename="camel", gc=False):
    payer: str | None = field(name="from", default=None)
    to: str | None = None
    value: Quantity | None = None
    call_type: str | None = None
    address: str | None = None  # this and the next two are a self-destruct's
    refund_address: str | None = None
    balance: Quantity | None = None


class _Outcome(Struct, gc=False):
    address: str | None = None  # of a new contract


class Trace(_InBlock, gc=False):
    """One call, from `trace_block`, `trace_transaction` or `trace_filter`."""

    action: _Action
    trace_address: list[int]
    type: str = "call"
    result: _Outcome | None = None
    error: str | None = None
    transaction_hash: str | None = None
    transaction_position: Quantity | None = None

    def facts(self) -> list[Facts]:
        action, path = self.action, tuple(self.trace_address)
        if self.type == "reward":
            return []
        payee = action.to or action.refund_address or (self.result and self.result.address) or ""
        value = action.balance if action.value is None else action.value
        kind, payer = action.call_type or self.type, action.payer or action.address
        if value is None and kind == "call":
            raise RecordError("the call's value is empty")
        if kind == "none":  # as cryo writes of what is no call
            kind = self.type
        # A table of traces may write NULL or NaN where a node leaves the error out.
        error = None if self.error and verdict(self.error, "error") else self.error
        call = _call(path, kind, payer, payee, value, error)
        if self.transaction_index is None:
            self.transaction_index = self.transaction_position
        return [self._facts(self.transaction_hash, calls=[call] if call else [])]


class Frame(Struct, gc=False):
    """A call with those below it, from a `debug_trace…` method with `callTracer`."""

    type: str
    payer: str | None = field(name="from", default=None)
    to: str | None = None
    value: Quantity | None = None
    error: str | None = None
    calls: list[Frame] | None = None

    def facts(self) -> list[Facts]:
        return [Facts("", calls=[*self.flattened()])]

    def flattened(self) -> Iterator[Call]:
        """The calls that matter, in the order in which they were made."""
        waiting: list[tuple[tuple[int, ...], Frame]] = [((), self)]
        while waiting:
            path, frame = waiting.pop()
            if call := _call(path, frame.type, frame.payer, frame.to, frame.value, frame.error):
                yield call
            if frame.calls:
                waiting += reversed([((*path, at), it) for at, it in enumerate(frame.calls)])


class CallTree(Struct, rename="camel", gc=False):
    """An element of the answer of `debug_traceBlockByNumber`."""

    tx_hash: str | None = None  # absent in older nodes
    result: Frame | None = None  # absent if tracing failed

    def facts(self) -> list[Facts]:
        return [Facts(_name(self.tx_hash), calls=[*self.result.flattened()] if self.result else [])]


def _call(
    path: tuple[int, ...],
    kind: str,
    payer: str | None,
    payee: str | None,
    value: Quantity | None,
    error: str | None,
) -> Call | None:
    pays = value not in (None, "0x0") and kind.lower().replace("_", "") not in _BORROWING_CODE
    amount = number(value, "value") if pays else 0
    if not (amount or error or not path):
        return None
    moves = bool(amount and not error)
    payer = _address(payer, "payer", required=moves)
    payee = _address(payee, "payee", required=moves and not kind.lower().startswith("create"))
    return Call(path, payer, payee, str(amount), bool(error))
