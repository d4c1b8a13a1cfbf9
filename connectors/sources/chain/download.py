"""The transactions that a fetch has so far: each written once, and found again after a break."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

import msgspec
from msgspec import field

from connectors.formats.bitcoin import esplora
from connectors.sources.chain.fetching import Output
from connectors.sources.chain.server import Hash

_ADDRESS = re.compile("[0-9A-Za-z:]{0,200}")


class Transaction(esplora.Record, gc=False):
    """An Esplora transaction whose id and addresses are safe to put into the path of a request."""

    txid: Hash
    status: esplora.Status = field(default_factory=esplora.Status)

    def __post_init__(self) -> None:
        if not all(map(_ADDRESS.fullmatch, filter(None, self.payers() + self.payees()))):
            raise ValueError("an address has other characters than letters, digits and colons")

    @classmethod
    def of(cls, text: bytes | msgspec.Raw) -> Transaction:
        """Raises `msgspec.DecodeError` if the JSON is none."""
        return msgspec.json.decode(text, type=cls)

    def payers(self) -> list[str | None]:
        """The address of each input; None where it has none."""
        return [spend.prevout.address if spend.prevout else None for spend in self.vin]

    def payees(self) -> list[str | None]:
        """The address of each output; None where it has none."""
        return [output.address for output in self.vout]


class Download:
    """Esplora's transactions, in an `Output` whose marks name the last page read.

    Unconfirmed transactions come last, so that the next fetch can drop them and see what has become
    of them.
    """

    def __init__(self, path: Path | None) -> None:
        self._held: dict[str, Transaction] = {}
        self._confirmed: defaultdict[str | None, set[str]] = defaultdict(set)  # ids, by address
        # The ids of what each address paid, in the order in which they came.
        self._spending: defaultdict[str | None, dict[str, None]] = defaultdict(dict)
        self._spenders: dict[tuple[str | None, int | None], str] = {}
        self._unconfirmed: dict[str, bytes] = {}
        # Ids by height and block. Files that were joined can hold one transaction in two blocks.
        self._mined: defaultdict[tuple[int, str], set[str]] = defaultdict(set)
        self._output = Output(path, self._take)
        last = next(reversed(self._output.marks), [])
        self._last_page = last if len(last) == 2 and last[1] in self else ["", ""]  # address, id
        self.resumed = len(self)  # how many transactions the file already held

    def __len__(self) -> int:
        return len(self._held)

    def __contains__(self, id: str) -> bool:
        return id in self._held

    def add(self, transaction: Transaction, text: msgspec.Raw, address: str | None) -> None:
        """Keep a transaction that the server listed for `address`, unless it is kept already."""
        id, confirmed = transaction.txid, transaction.status.confirmed
        if id not in self or (confirmed and id in self._unconfirmed):
            line = msgspec.json.format(bytes(text), indent=-1) + b"\n"
            self._index(transaction)
            if confirmed:
                self._unconfirmed.pop(id, None)
                self._output.write([line])
            else:
                self._unconfirmed[id] = line
        if confirmed:
            self._confirmed[address].add(id)

    def confirmed_count(self, address: str) -> int:
        """How many of the address's confirmed transactions are kept."""
        return len(self._confirmed[address])

    def paid_by(self, address: str) -> list[Transaction]:
        """Those that spend a coin of the address."""
        return [self._held[id] for id in self._spending[address] if id in self]

    def spender_of(self, id: str, index: int) -> Transaction | None:
        """The one that spends this output, if it is kept."""
        return self._held.get(self._spenders.get((id, index), ""))

    def blocks(self) -> list[tuple[int, str]]:
        """The height and hash of each block that a kept transaction is in, highest first."""
        return sorted(self._mined, reverse=True)

    def drop(self, blocks: set[str]) -> int:
        """Forget the transactions of these blocks, in the file too. Returns how many they were."""
        places = [place for place in self._mined if place[1] in blocks]
        ids = {id for place in places for id in self._mined.pop(place)}
        self._held = {id: it for id, it in self._held.items() if id not in ids}
        for confirmed in self._confirmed.values():
            confirmed -= ids
        if ids and self._output.is_file:
            self._last_page, lines = ["", ""], self._output.lines()
            self._output.rewrite(line for line in lines if Transaction.of(line).txid not in ids)
        return len(ids)

    def last_seen(self, address: str) -> str:
        """The id after which an interrupted history goes on; "" for its start."""
        return self._last_page[1] if self._last_page[0] == address else ""

    def mark(self, address: str, last_id: str) -> None:
        """A page of this address is done."""
        self._output.mark(address, last_id)

    def finish(self, *, complete: bool) -> None:
        """Write what was kept for last. Unless `complete`, the next fetch goes on from here."""
        self._output.write(self._unconfirmed.values())
        self._output.finish(complete=complete)

    def close(self) -> None:
        """Close the file, if there is one."""
        self._output.close()

    def _index(self, transaction: Transaction) -> None:
        id = transaction.txid
        self._held[id], status = transaction, transaction.status
        if status.block_height is not None and status.block_hash:
            self._mined[status.block_height, status.block_hash].add(id)
        for spend, payer in zip(transaction.vin, transaction.payers(), strict=True):
            self._spenders[spend.txid, spend.vout] = id
            self._spending[payer][id] = None
        if transaction.status.confirmed:
            for address in (*transaction.payers(), *transaction.payees()):
                self._confirmed[address].add(id)

    def _take(self, line: bytes) -> bool:
        transaction = Transaction.of(line)
        if transaction.status.confirmed:
            self._index(transaction)
        return bool(transaction.status.confirmed)
