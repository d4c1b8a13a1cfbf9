"""How input is read."""

import re
from typing import ClassVar, Literal

from connectors.formats.columns import GivenColumns
from connectors.formats.profile import Profile, Token
from connectors.secrets import Guarded
from connectors.section import Count, PositiveCount
from connectors.span import Span
from connectors.urls import check_url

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
    "blockbook",
    "blockcypher",
    "ethereum-etl",
]


class InputSettings(Guarded, frozen=True):
    """The `[input]` table."""

    hidden: ClassVar[tuple[str, ...]] = ("schema_registry",)  # its URL may hold a password

    format: Format = "auto"  # "auto" detects it from the content
    columns: str = ""  # "source=payer,target=payee", or the roles in order: "source,target,time"
    date_order: Literal["auto", "dmy", "mdy"] = "auto"  # how to read 03/04/2024
    decimal: Literal["auto", "point", "comma"] = "auto"  # how to read 1,234
    encoding: str = ""  # of text that is not Unicode, such as "cp1251"
    token: str = ""  # read only this asset: a contract, a known token, or a currency such as "ETH"
    coin: str = ""  # the chain's own coin, such as "BNB" or "DGB", where the input does not name it
    rates: str = ""  # a CSV file `asset,rate[,date]`, by which all assets become one graph
    tokens: tuple[Token, ...] = ()  # symbols and decimals that the ledger leaves out
    indivisible: tuple[str, ...] = ()  # contracts whose values are ids, so that each counts as 1
    wrapped_coin: str = ""  # the contract that wraps it, whose events are believed to move coins
    failed: tuple[str, ...] = ()  # values of a status that mean that nothing moved
    succeeded: tuple[str, ...] = ()  # and those that mean that money did
    profiles: tuple[Profile, ...] = ()  # layouts of your own, tried before the others
    row_key: str = ""  # the primary key's columns, "a" or "a,b", where records are a table's rows
    schema_registry: str = ""  # the URL of the Schema Registry of Avro messages
    schema_registry_ca_file: str = ""  # the authorities to trust there; by default the system's
    since: str = ""  # read files only from this time on: a date, an ISO time or epoch seconds
    until: str = ""  # and up to and including this time, or this whole day
    strict: bool = False  # stop at the first record that cannot be read, and at a warning
    confirmations: Count = 0  # hold a block back until this many are built on it
    remembered_outputs: Count = 1_000_000  # kept for Bitcoin inputs that lack an address
    batch_records: PositiveCount = 16_384  # records handed on at a time; changes no result

    @property
    def span(self) -> Span:
        return Span.parse(self.since, self.until)

    def __post_init__(self) -> None:
        Span.parse(self.since, self.until)
        GivenColumns.parse(self.columns)
        if self.wrapped_coin and not re.fullmatch("0x[0-9a-fA-F]{40}", self.wrapped_coin):
            raise ValueError("wrapped_coin must be a contract's address: 0x and 40 hex digits")
        if self.schema_registry:
            check_url("schema_registry", self.schema_registry)
        if self.encoding:
            try:
                b"a\0\0\0".decode(self.encoding, "replace")
            except (LookupError, ValueError):
                raise ValueError(f'encoding "{self.encoding}" is unknown; try cp1252') from None
