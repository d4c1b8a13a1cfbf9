"""What the readers of one input share."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from connectors.formats.bitcoin.reader import BitcoinReader
from connectors.formats.columns import GivenColumns
from connectors.formats.settings import InputSettings

_MOST_NOTES = 200  # a folder may hold a million files


@dataclass
class InputContext:
    settings: InputSettings
    notify: Callable[[str], None]
    name: str = "input"  # of the file being read
    single_file: bool = False
    live: bool = False  # whether records must be handed on as soon as they arrive
    plain_token: str = ""  # the one Ethereum token whose nodes are named by address alone
    bitcoin: BitcoinReader = field(init=False)
    columns: GivenColumns = field(init=False)
    _currency: str = ""
    _noted: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.bitcoin = BitcoinReader(self.settings.remembered_outputs)
        self.columns = GivenColumns.parse(self.settings.columns)
        self.plain_token = self.settings.token.lower()

    def note(self, text: str) -> None:
        """Say something about the current file, unless it was said of an earlier one."""
        if text not in self._noted and len(self._noted) < _MOST_NOTES:
            self._noted.add(text)
            self.notify(f"{self.name}: {text}")

    def note_tokens(self, tokens: Iterable[str]) -> None:
        """Given those at the head of a file. A lone file of one token keeps plain addresses."""
        distinct = {token.strip().lower() for token in tokens if "0x" in token.lower()}
        if self.single_file and not self.plain_token and len(distinct) == 1:
            self.plain_token = distinct.pop()

    def note_currencies(self, currencies: Iterable[str]) -> None:
        for currency in filter(None, currencies):
            self._currency = self._currency or currency.upper()
            if currency.upper() != self._currency:
                self.note("amounts in several currencies are added as they are; convert them first")

    def note_unresolved(self, how_many: str) -> None:
        self.note(
            f"{how_many} transaction inputs name no address and spend no output seen earlier, so "
            "their edges are missing; export with `bitcoin-cli getblock HASH 3`, or run "
            "`bitcoinetl enrich_transactions`"
        )
