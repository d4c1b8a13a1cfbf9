"""The transactions that a fetch has so far: each written once, and found again after a break."""

from __future__ import annotations

import fcntl
import re
import sys
from codecs import BOM_UTF8
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import msgspec
from msgspec import field

from connectors.errors import InputError
from connectors.formats.bitcoin import esplora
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
    """JSON lines in a file, or on standard output if there is no path.

    The file is its own record of what is done. Beside it, while a fetch is under way,
    `FILE.progress` names the last page read. Unconfirmed transactions come last, so that the next
    fetch can drop them and see what has become of them.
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
        self._path, self._progress = path, path and path.with_name(f"{path.name}.progress")
        self._last_page = ["", ""]  # an address and an id
        self._file = self._resume(path) if path else sys.stdout.buffer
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
                self._file.write(line)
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
        if ids and self._path:
            self._last_page, path = ["", ""], self._path.resolve()
            draft = path.with_name(f"{path.name}.partial")
            with self._file as old:
                self._file = _locked(draft)
                self._file.truncate(0)
                old.seek(0)
                lines = (line.removeprefix(BOM_UTF8) for line in old if line.strip())
                self._file.writelines(it for it in lines if Transaction.of(it).txid not in ids)
                self._file.flush()
                draft.replace(path)
        return len(ids)

    def last_seen(self, address: str) -> str:
        """The id after which an interrupted history goes on; "" for its start."""
        return self._last_page[1] if self._last_page[0] == address else ""

    def mark(self, address: str, last_id: str) -> None:
        """A page of this address is done."""
        self._file.flush()
        if self._progress:
            self._progress.write_text(f"{address} {last_id}\n")

    def finish(self, *, complete: bool) -> None:
        """Write what was kept for last. Unless `complete`, the next fetch goes on from here."""
        self._file.writelines(self._unconfirmed.values())
        self._file.flush()
        if self._progress and complete:
            self._progress.unlink(missing_ok=True)

    def close(self) -> None:
        """Close the file, if there is one."""
        if self._progress:
            self._file.close()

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

    def _resume(self, path: Path) -> BinaryIO:
        assert self._progress is not None
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a file; leave out --out to write to standard output")
        try:
            with ExitStack() as on_failure:
                file = on_failure.enter_context(_locked(path))
                interrupted = self._progress.exists()
                end = self._read(path, interrupted)
                words = self._progress.read_text(errors="replace").split() if interrupted else []
                if len(words) == 2 and words[1] in self:
                    self._last_page = words
                file.truncate(end)
                file.write(b"\n" if end else b"")
                self._progress.touch()
                on_failure.pop_all()
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        return file

    def _read(self, path: Path, interrupted: bool) -> int:
        """Take in the file's confirmed transactions, and return where the last of them ends."""
        read = end = 0
        with path.open("rb") as file:
            for number, line in enumerate(file, 1):
                read += len(line)
                if not (text := line.removeprefix(BOM_UTF8).strip()):
                    continue
                try:
                    transaction = Transaction.of(text)
                except (msgspec.DecodeError, UnicodeError):
                    if interrupted and not line.endswith(b"\n"):
                        break
                    raise InputError(
                        f"{path} line {number} was not written by `streamd fetch`; "
                        "name another file with --out"
                    ) from None
                if transaction.status.confirmed:
                    self._index(transaction)
                    end = read - len(line) + len(line.rstrip())
        return end


def _locked(path: Path) -> BinaryIO:
    """The file, open for reading and appending, and for this process alone."""
    file = path.open("a+b")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise InputError(f"another fetch is writing {path}; wait, or name another file") from None
    return file
