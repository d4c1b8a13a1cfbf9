"""The transactions that a fetch has so far, and how far it has read each list."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec
from msgspec import Struct

from connectors.errors import InputError
from connectors.events import SIGNED
from connectors.known_tokens import known_token
from connectors.sources.chain.accounts.etherscan import Address, Digits, Hash
from connectors.sources.chain.accounts.transactions import Claim, Leg, Transaction, with_wrapping
from connectors.sources.chain.fetching import Output

_COIN_DECIMALS = 18
_ENDED = "ended"
_FORK_SECONDS = 3600  # a transaction this near the file's latest may yet have left the chain


class _Transfer(Struct, omit_defaults=True):
    """As the profile `fetched` reads it."""

    id: str
    payer: Address = msgspec.field(name="from")
    payee: Address = msgspec.field(name="to")
    base_units: Digits
    decimals: int | None
    contract: Address
    symbol: str
    attributes: dict[str, int] = {}


class _Line(Struct):
    hash: Hash
    chain: str
    block: int
    position: int
    time: int
    signer: Address
    plain: bool
    whole: bool
    transfers: list[_Transfer]


class AccountsDownload:
    """A line for each transaction, in the order of the chain.

    While the fetch runs, a transaction of which it learns more is written again. Its transfers keep
    their ids, so a replay of a killed fetch counts none twice.
    """

    def __init__(self, path: Path | None, chain: str, coin: str, claims: dict[str, Claim]) -> None:
        """`claims` gets those of the file, and is read whenever a line is written."""
        self.chain, self._coin, self._claims, self._path = chain, coin, claims, path
        self._held: dict[str, Transaction] = {}
        self._hashes: defaultdict[str, set[str]] = defaultdict(set)  # by address
        self._output = Output(path, self._take)
        self.resumed = len(self)
        # The next block of each address's list; None once it has ended.
        self._next: dict[tuple[str, str], int | None] = {}
        for *key, block in self._output.marks:
            if len(key) == 2 and (block.isdecimal() or block == _ENDED):
                self._next[key[0], key[1]] = None if block == _ENDED else int(block)
        latest = max((each.time for each in self._held.values()), default=0)
        recent = (hash for hash, it in self._held.items() if it.time > latest - _FORK_SECONDS)
        self._in_doubt = set(() if self._next else recent)  # until a list shows them again
        self._is_finished = False

    def __len__(self) -> int:
        return len(self._held)

    def get(self, hash: str) -> Transaction | None:
        """The transaction, if it is kept."""
        return self._held.get(hash)

    def history(self, address: str) -> list[Transaction]:
        """The kept transactions that the address has a part in, in the order of the chain."""
        return _in_order(self._held[hash] for hash in self._hashes[address] if hash in self._held)

    def add(self, part: Transaction) -> None:
        """Keep a transaction, or more of one."""
        self._in_doubt.discard(part.hash)
        self._write(self._merged(part))

    def next_block(self, address: str, action: str) -> int | None:
        """Where the address's list goes on; None if it has been read to its end."""
        return self._next.get((address, action), 0)

    def mark(self, address: str, action: str, next_block: int | None) -> None:
        """A page of this list is kept."""
        self._next[address, action] = next_block
        self._output.mark(address, action, _ENDED if next_block is None else str(next_block))

    def conclude(self, address: str) -> int:
        """Learn from what the address's whole history lacks: that it did not sign a transaction, or
        that a fork took one away. Returns how many such were dropped.
        """
        orphans = self._in_doubt & self._hashes[address]
        self._in_doubt -= orphans
        for hash in orphans:
            del self._held[hash]
        for transaction in self.history(address):
            pays = any(leg.payer == address for leg in transaction.legs)
            if pays and transaction.signed_by(address) is None:
                transaction.not_signed_by.add(address)
                self._write(transaction)
        return len(orphans)

    def finish(self, *, complete: bool) -> None:
        """Write each transaction once. Unless `complete`, the next fetch goes on from here."""
        self._is_finished = True
        lines = map(self._line, _in_order(self._held.values()))
        (self._output.rewrite if self._output.is_file else self._output.write)(lines)
        self._output.finish(complete=complete)

    def close(self) -> None:
        """Close the file. A fetch that broke off leaves what it has in order too."""
        try:
            if not self._is_finished:
                self.finish(complete=False)
        finally:
            self._output.close()

    def _merged(self, part: Transaction) -> Transaction:
        held = self._held.get(part.hash)
        if held is None or held.block != part.block:  # after a fork it may have done otherwise
            held = self._held[part.hash] = Transaction(part.hash, part.block, part.time)
        held.add(part)
        held.legs = with_wrapping(held.legs, self.chain)
        for address in held.parties():
            self._hashes[address].add(held.hash)
        return held

    def _write(self, transaction: Transaction) -> None:
        if self._output.is_file:
            self._output.write([self._line(transaction)])

    def _line(self, it: Transaction) -> bytes:
        place = it.hash, self.chain, it.block, it.position, it.time
        line = _Line(*place, it.signer, it.is_plain, it.whole, [*self._transfers(it)])
        return msgspec.json.encode(line) + b"\n"

    def _transfers(self, transaction: Transaction) -> Iterator[_Transfer]:
        for leg, count in transaction.legs.items():
            symbol, decimals = self._claim(leg.token)
            signed = transaction.signed_by(leg.payer)
            money = leg.payer, leg.payee, str(leg.amount), decimals, leg.token, symbol
            for number in range(1, count + 1):
                id = transaction.hash + f"#{number}" * (number > 1)  # as any ledger's repeats
                yield _Transfer(id, *money, {} if signed is None else {SIGNED: int(signed)})

    def _claim(self, token: str) -> Claim:
        if not token:
            return Claim(self._coin, _COIN_DECIMALS)
        known = known_token(token, self.chain)
        return Claim(known.symbol, known.decimals) if known else self._claims.get(token, Claim())

    def _take(self, text: bytes) -> bool:
        line = msgspec.json.decode(text, type=_Line)
        if line.chain != self.chain:
            raise InputError(
                f"{self._path} holds transactions of {line.chain or 'an unnamed chain'}; name "
                "another file with --out, and give both to `streamd replay`"
            )
        legs = Counter(Leg(t.payer, t.payee, int(t.base_units), t.contract) for t in line.transfers)
        place = line.hash, line.block, line.time, line.position
        part = Transaction(*place, line.signer, legs, line.whole, line.plain)
        for each in line.transfers:
            if each.attributes.get(SIGNED) == 0:
                part.not_signed_by.add(each.payer)
            if each.contract and (each.symbol or each.decimals is not None):
                self._claims[each.contract] = Claim(each.symbol, each.decimals)
        self._merged(part)
        return True


def _in_order(transactions: Iterable[Transaction]) -> list[Transaction]:
    return sorted(transactions, key=lambda each: (each.block, each.position, each.hash))
