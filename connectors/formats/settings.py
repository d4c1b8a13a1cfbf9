"""How input is read."""

from typing import Literal

from connectors.formats.columns import GivenColumns
from connectors.formats.ledgers.profile import Profile, Token
from connectors.section import Count, PositiveCount, Section

Format = Literal[
    "auto",
    "csv",
    "tsv",
    "edgelist",
    "matrix",
    "json",
    "jsonl",
    "parquet",
    "xlsx",
    "gml",
    "graphml",
    "gexf",
    "pajek",
    "mtx",
    "esplora",
    "bitcoin-core",
    "bitcoin-etl",
    "blockchain-info",
    "ethereum-etl",
]


class InputSettings(Section, frozen=True):
    """The `[input]` table."""

    format: Format = "auto"  # "auto" detects it from the content
    columns: str = ""  # "source=payer,target=payee", or the roles in order: "source,target,time"
    date_order: Literal["auto", "dmy", "mdy"] = "auto"  # how to read 03/04/2024
    decimal: Literal["auto", "point", "comma"] = "auto"  # how to read 1,234
    encoding: str = ""  # of text that is not Unicode, such as "cp1251"
    token: str = ""  # read only this asset: a token's contract, or a currency such as "ETH"
    rates: str = ""  # a CSV file `asset,rate`, by which all assets become one graph in one unit
    tokens: tuple[Token, ...] = ()  # symbols and decimals that the ledger leaves out
    indivisible: tuple[str, ...] = ()  # contracts whose values are ids, so that each counts as 1
    failed: tuple[str, ...] = ()  # values of a status that mean that nothing moved
    succeeded: tuple[str, ...] = ()  # and those that mean that money did
    profiles: tuple[Profile, ...] = ()  # layouts of your own, tried before the others
    strict: bool = False  # stop at the first record that cannot be read, and at a warning
    confirmations: Count = 0  # hold a block back until this many are built on it
    remembered_outputs: Count = 1_000_000  # kept for Bitcoin inputs that lack an address
    batch_records: PositiveCount = 16_384  # records handed on at a time; changes no result

    def __post_init__(self) -> None:
        GivenColumns.parse(self.columns)
        if self.encoding:
            try:
                b"a\0\0\0".decode(self.encoding, "replace")
            except (LookupError, ValueError):
                raise ValueError(f'encoding "{self.encoding}" is unknown; try cp1252') from None
