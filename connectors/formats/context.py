"""What the readers of one input share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import SupportsInt

from connectors.addresses import spelled
from connectors.arrays import Array
from connectors.errors import Doubt, InputError
from connectors.events import EventBatch
from connectors.formats.columns import GivenColumns
from connectors.formats.naming import Asset, AssetNames
from connectors.formats.profile import Token
from connectors.formats.settings import InputSettings
from connectors.formats.shelf import Shelf
from connectors.wording import printable

_MOST_NOTES = 200  # a folder may hold a million files


@dataclass
class InputContext:
    settings: InputSettings
    notify: Callable[[str], None]
    name: str = "input"  # of the file being read
    single_file: bool = False
    live: bool = False  # whether records must be handed on as soon as they arrive
    streaming: bool = False  # whether the input is messages, each of which must stand alone
    shelf: Shelf | None = None  # None where a record cannot wait for later ones
    columns: GivenColumns = field(init=False)
    assets: AssetNames = field(init=False)
    tokens: dict[str, Token] = field(init=False)  # by contract, in lower case
    indivisible: frozenset[str] = field(init=False)
    profile_name: str = field(init=False)  # of the only profiles to try, if `--format` names them
    _counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    _warned: set[str] = field(default_factory=set)
    _noted: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.columns = GivenColumns.parse(self.settings.columns)
        self.assets = AssetNames(self.settings, self.note, self.warn)
        self.tokens = {spelled(it.contract).casefold(): it for it in self.settings.tokens}
        self.indivisible = frozenset(spelled(it).casefold() for it in self.settings.indivisible)
        self.profile_name = "ethereum-etl" * (self.settings.format == "ethereum-etl")

    def note(self, text: str) -> None:
        """Say something about the current file, unless it was said of an earlier one."""
        if text not in self._noted and len(self._noted) < _MOST_NOTES:
            self._noted.add(text)
            self.notify(f"{self.name}: {text}")

    def warn(self, text: str) -> None:
        """Say, once, that the numbers may be wrong. Raises `InputError` under `--strict`."""
        if self.settings.strict:
            raise InputError(printable(f"{self.name}: {text}"))
        if text not in self._warned and len(self._warned) <= _MOST_NOTES:
            self._warned.add(text)
            shown = text if len(self._warned) <= _MOST_NOTES else "further warnings are not shown"
            self.notify(Doubt(f"{self.name}: warning: {shown}"))

    def count(self, noun: str, what: str, number: SupportsInt) -> None:
        """Add to a total such as "2 transfers did not go through", which `note_counts` gives."""
        if int(number) and self.streaming:
            self.note(f"a {noun} {what}")
        elif int(number):
            self._counts[noun, what] += int(number)

    def note_counts(self) -> None:
        """Give the totals, once the input has ended."""
        for (noun, what), number in self._counts.items():
            self.notify(f"{number:,} {noun}{'s' * (number != 1)} {what}")

    def name_assets(
        self, batch: EventBatch, assets: Sequence[Asset], codes: Array
    ) -> tuple[EventBatch, Array | None]:
        """See `AssetNames.named`."""
        return self.assets.named(
            batch, assets, codes, lone=self.single_file, streaming=self.streaming
        )
