"""Etherscan's API, and Blockscout's copy of it.

Both report errors with HTTP status 200, and give at most 10,000 rows for one range of blocks,
however it is paged. So a list is read by moving the start of the range.
"""

from __future__ import annotations

import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any, NamedTuple, TypeVar
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import msgspec
from msgspec import Meta, Struct, structs

from connectors.assets import chain_named
from connectors.backoff import RetryableError
from connectors.secrets import read_secret
from connectors.sources.chain.accounts.transactions import Claim, Leg, Transaction
from connectors.sources.chain.explorer import DeclinedError, PatientClient
from connectors.sources.chain.server import RefusedError
from connectors.sources.chain.settings import EtherscanSettings
from connectors.wording import printable

T = TypeVar("T")
Address = Annotated[str, Meta(pattern=r"\A(0x[0-9a-fA-F]{40})?\Z")]
Hash = Annotated[str, Meta(pattern=r"\A(0x[0-9a-fA-F]{64})?\Z")]
Digits = Annotated[str, Meta(pattern=r"\A[0-9]{1,78}\Z")]
Hex = Annotated[str, Meta(pattern=r"\A0x[0-9a-fA-F]{1,64}\Z")]

# An address's lists. Its own transactions come last, so that they tell of every row before them
# whether the address signed it, even if a block comes meanwhile.
TOKENS, INTERNAL, NORMAL = LISTS = ("tokentx", "txlistinternal", "txlist")

_PAGE_ROWS = 1000  # the most that Etherscan gives to a free key
_WINDOW_ROWS = 10_000
_PACE_SECONDS = 0.35  # between requests, once the server has complained: under three a second
_LONGEST_SYMBOL, _MOST_DECIMALS = 32, 77
_TRANSFER_EVENT = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef"
_TRANSFER_METHOD = "0xa9059cbb"
_WORD = re.compile("0x[0-9a-fA-F]{64}")
_GIVE_KEY = "give a key as apikey= in the URL or as STREAMD_ETHERSCAN_API_KEY"
_NO_TRANSFER = ("delegatecall", "callcode", "staticcall")
_SET_BY_US = ("module", "action", "address", "startblock", "endblock", "page", "offset", "sort")
# What an error's words mean; no server gives a code.
_NOTHING_FOUND = re.compile(r"^no .*found", re.IGNORECASE)
_USED_UP = re.compile("daily|credits", re.IGNORECASE)
_TOO_FAST = re.compile("rate limit|too many", re.IGNORECASE)
_BUSY = re.compile("time.?out|too busy|try again|unexpected|something went wrong", re.IGNORECASE)
_NOT_ALLOWED = re.compile("api.?key|chain.?id|deprecated|api plan|unauthori", re.IGNORECASE)
_TOO_LARGE = re.compile("window is too large", re.IGNORECASE)


class WindowError(DeclinedError):
    """The server gives fewer rows for one range of blocks than were asked for."""


class _Answer(Struct):
    status: str | int | None = None  # none from the module `proxy`, which answers as a node does
    message: str | None = None
    result: Any = msgspec.UNSET
    error: Any = None


class _Row(Struct, rename="camel"):
    """A row of any of the lists."""

    block_number: int
    time_stamp: int
    payer: Address = msgspec.field(name="from")
    value: Digits | None = None  # none for an NFT
    to: Address | None = None
    contract_address: Address | None = None  # the token, or else a contract that was created
    hash: Hash = ""
    transaction_hash: Hash = ""
    transaction_index: int = -1
    input: str | None = None
    is_error: str | None = None
    receipt_status: str | None = msgspec.field(name="txreceipt_status", default=None)
    type: str | int | None = None
    call_type: str | None = None
    token_symbol: str | None = None
    token_decimal: str | int | None = None

    def leg(self, action: str) -> Leg | None:
        """None if nothing moved. A token's transfer of zero is kept, as a sign of poisoning."""
        failed = self.is_error == "1" or self.receipt_status == "0"
        contract = (self.contract_address or "").lower()
        payer, payee = self.payer.lower(), (self.to or "").lower() or contract
        if failed or self.value is None or not (payer and payee):
            return None
        if action == TOKENS:
            return Leg(payer, payee, int(self.value), contract) if contract else None
        is_call = str(self.call_type or self.type).lower() not in _NO_TRANSFER
        return Leg(payer, payee, int(self.value)) if is_call and int(self.value) else None


class _Log(Struct):
    address: Address
    topics: list[Hex | None]
    data: str


class _Receipt(Struct, rename="camel"):
    """Etherscan's is a node's. Blockscout's has decimal numbers, and its logs come in pages."""

    signer: Address = msgspec.field(name="from")
    block_number: Annotated[str, Meta(pattern=r"\A(0x[0-9a-fA-F]{1,16}|[0-9]{1,18})\Z")]
    logs: list[_Log]
    next_page: dict[str, Any] | None = msgspec.field(name="next_page_params", default=None)


class Page(NamedTuple):
    """The rows of some whole blocks."""

    transactions: list[Transaction]
    next_block: int | None  # None if the list has ended


class Etherscan(PatientClient):
    """`claims` gathers what the rows say of tokens, by contract."""

    table = "etherscan"

    def __init__(
        self,
        settings: EtherscanSettings,
        attempts: int,
        waiting: Callable[[str, float], None],
        stop: threading.Event,
    ) -> None:
        url = urlsplit(settings.url)
        query = {name: text for name, text in parse_qsl(url.query) if name not in _SET_BY_US}
        key = read_secret(settings.api_key, settings.api_key_file, "etherscan.api_key")
        in_url = (text for name, text in query.items() if name.lower() == "apikey")
        self._key = next(in_url, "")
        if key and not self._key:
            self._key = query["apikey"] = key
        chain_id = query.get("chainid") or query.get("chain_id")
        self.chain_is_assumed = not chain_id and url.path.rstrip("/").endswith("/v2/api")
        if self.chain_is_assumed:  # that version serves every chain, and must be told one
            chain_id = query["chainid"] = "1"
        self.chain = chain_named(chain_id or "")
        settings = structs.replace(settings, url=url._replace(query=urlencode(query)).geturl())
        super().__init__(settings, attempts, waiting, stop)
        self.claims: dict[str, Claim] = {}
        self.unindexed = ""  # set when the server says that an answer lacks rows, to its words
        self._page_rows, self._longest_page = _PAGE_ROWS, 0
        self._pace_seconds = self._last_request = 0.0
        self._has_proxy, self._has_listed = True, False

    def pages(self, action: str, address: str, start: int) -> Iterator[Page]:
        """One of the address's `LISTS`, from the block `start` on."""
        while True:
            rows = self._first_rows(action, address, start)
            # A server may give fewer rows than were asked for, but not fewer than it gave before.
            has_ended = not rows or len(rows) < self._longest_page
            self._longest_page = max(self._longest_page, len(rows))
            if has_ended:
                yield Page(self._transactions(action, rows), None)
                return
            start = rows[-1].block_number
            if rows[0].block_number < start:  # the last block may go on, and is asked for again
                rows = [row for row in rows if row.block_number < start]
            else:
                rows, start = self._whole_block(action, address, rows), start + 1
            yield Page(self._transactions(action, rows), start)

    def whole(self, hash: str, known: Transaction | None) -> Transaction:
        """The transaction with all its transfers, given what the lists have shown of it."""
        receipt = self._receipt(hash)
        if known is None or not known.signer:
            is_hex = receipt.block_number.startswith("0x")
            known = self._own_row(
                hash, receipt.signer, int(receipt.block_number, 16 if is_hex else 10)
            )
        rows = self._result(list[_Row], module="account", action=INTERNAL, txhash=hash)
        if len(rows) == _PAGE_ROWS or len(rows) >= _WINDOW_ROWS:
            self.unindexed = f"{self.name} may have cut its calls off at {len(rows):,}"
        legs = Counter({leg: count for leg, count in known.legs.items() if not leg.token})
        legs |= Counter(filter(None, (row.leg(INTERNAL) for row in rows)))
        legs += Counter(filter(None, map(_leg_of_log, receipt.logs)))
        return Transaction(hash, known.block, known.time, known.position, known.signer, legs, True)

    def _own_row(self, hash: str, signer: str, block: int) -> Transaction:
        """A receipt has neither the time nor the coins that the signer paid."""
        rows = self._rows(NORMAL, signer, block, 1, self._page_rows, endblock=block)
        for transaction in self._transactions(NORMAL, rows):
            if transaction.hash == hash:
                return transaction
        raise DeclinedError(f"{self.name} does not list it among its sender's transactions")

    def _receipt(self, hash: str) -> _Receipt:
        if self._has_proxy:
            try:
                asked = {"module": "proxy", "action": "eth_getTransactionReceipt", "txhash": hash}
                found = self._result(_Receipt | None, **asked)  # type: ignore[arg-type]
            except DeclinedError:
                self._has_proxy = False
            else:
                if found is None:
                    raise DeclinedError(f"{self.name} knows no such transaction in a block")
                return found
        asked = {"module": "transaction", "action": "gettxinfo", "txhash": hash}
        try:
            receipt = page = self._result(_Receipt, **asked)
        except DeclinedError:
            self._has_proxy = True  # it was not the lack of that module
            raise
        seen = set()
        while page.next_page and (index := str(page.next_page.get("index"))) not in seen:
            seen.add(index)
            page = self._result(_Receipt, **asked, index=index)
            receipt.logs += page.logs
        return receipt

    def _first_rows(self, action: str, address: str, start: int) -> list[_Row]:
        while True:
            try:
                return self._rows(action, address, start, 1, self._page_rows)
            except WindowError:
                if self._page_rows == 1:
                    raise
                self._page_rows, self._longest_page = self._page_rows // 2, 0

    def _whole_block(self, action: str, address: str, first: list[_Row]) -> list[_Row]:
        """The rows of a block that fills a page."""
        rows, page, size, block = list(first), first, len(first), first[0].block_number
        while len(page) == size:
            page = self._rows(action, address, block, len(rows) // size + 1, size, endblock=block)
            if len(rows) >= _WINDOW_ROWS or page == first:
                raise DeclinedError(f"{self.name} does not give all rows of block {block:,}")
            rows += page
        return rows

    def _rows(
        self, action: str, address: str, start: int, page: int, size: int, **more: int
    ) -> list[_Row]:
        place = {"startblock": start, "page": page, "offset": size, "sort": "asc", **more}
        rows = self._result(list[_Row], module="account", action=action, address=address, **place)
        self._has_listed = True
        blocks = [start, *(row.block_number for row in rows)]
        if blocks != sorted(blocks):
            raise self._not_etherscan("it does not heed startblock and sort")
        return rows

    def _transactions(self, action: str, rows: Iterable[_Row]) -> list[Transaction]:
        found: dict[str, Transaction] = {}
        for row in rows:
            if not (hash := (row.hash or row.transaction_hash).lower()):
                continue  # a balance of the first block, which no transaction paid
            new = Transaction(hash, row.block_number, row.time_stamp, row.transaction_index)
            transaction, leg = found.setdefault(hash, new), row.leg(action)
            transaction.legs.update([leg] if leg else [])
            if action == NORMAL:
                transaction.signer = row.payer.lower()
                method = (row.input or "")[: len(_TRANSFER_METHOD)]
                transaction.is_plain = method in ("", "0x", _TRANSFER_METHOD)
            elif action == TOKENS and leg:
                digits = str(row.token_decimal)
                known = re.fullmatch("[0-9]{1,2}", digits) and int(digits) <= _MOST_DECIMALS
                symbol = (row.token_symbol or "")[:_LONGEST_SYMBOL]
                self.claims[leg.token] = Claim(symbol, int(digits) if known else None)
        return list(found.values())

    def _result(self, shape: type[T], **query: object) -> T:
        self._stop.wait(self._last_request + self._pace_seconds - time.monotonic())
        try:
            result = self._ask(f"?{urlencode(query)}", self._read)
        finally:
            self._last_request = time.monotonic()
        try:
            return msgspec.convert(result, shape, strict=False)
        except msgspec.ValidationError as error:
            raise self._not_etherscan(self._without_key(str(error))) from None

    def _read(self, status: int, body: bytes) -> Any:
        try:
            answer = msgspec.json.decode(body, type=_Answer)
        except (msgspec.DecodeError, UnicodeError):
            answer = _Answer()
        if status in (401, 403):
            raise RefusedError(f"{self.name} refused the key (HTTP status {status}); {_GIVE_KEY}")
        if answer.result is msgspec.UNSET and not answer.error:
            raise self._not_etherscan(f"HTTP status {status}, and no result in JSON")
        if str(answer.status) == "2":  # Blockscout's way to say that the result is a part
            self.unindexed = f"{self.name} answered: {self._without_key(answer.message or '')}"
            return answer.result or []
        if str(answer.status) != "0" and not answer.error and not isinstance(answer.result, str):
            return answer.result
        said = answer.result if isinstance(answer.result, str) else ""
        said = said or str(answer.error or answer.message)
        if not answer.result and _NOTHING_FOUND.search(said):
            return []
        raise self._error(said)

    def _error(self, said: str) -> OSError:
        text = f"{self.name} answered: {self._without_key(said)}"
        if _USED_UP.search(said):
            return RefusedError(text)
        if _TOO_FAST.search(said):
            self._pace_seconds = _PACE_SECONDS
            return RetryableError(text)
        if _NOT_ALLOWED.search(said):
            return RefusedError(f"{text}; check the URL's chainid, and {_GIVE_KEY}")
        if _TOO_LARGE.search(said):
            return WindowError(text)
        return RetryableError(text) if _BUSY.search(said) else DeclinedError(text)

    def _without_key(self, text: str) -> str:
        """A server may quote the request."""
        for spelling in (self._key, quote(self._key, safe="")) if self._key else ():
            text = re.sub(re.escape(spelling), "***", text, flags=re.IGNORECASE)
        return printable(text[:200])

    def _not_etherscan(self, sign: str) -> OSError:
        if self._has_listed:  # the URL is right, but the server lacks a part of the API
            return DeclinedError(f"{self.name} did not answer as Etherscan does ({sign})")
        return RefusedError(
            f"{self.name} does not answer as Etherscan's API does ({sign}); check the URL, which "
            "ends in /api or /v2/api?chainid=N"
        )


def _leg_of_log(log: _Log) -> Leg | None:
    """An ERC-20 token's Transfer event has three topics, and an NFT's has four."""
    topics = [topic.lower() for topic in log.topics if topic]
    if len(topics) != 3 or topics[0] != _TRANSFER_EVENT or not _WORD.fullmatch(log.data):
        return None
    payer, payee = (f"0x{topic[2:][-40:]:0>40}" for topic in topics[1:])
    return Leg(payer, payee, int(log.data, 16), log.address.lower())
