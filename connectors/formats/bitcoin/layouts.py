"""The table of the JSON layouts of transactions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from connectors.formats.bitcoin import blockbook, blockchain_info, blockcypher, core, esplora, etl
from connectors.formats.bitcoin.records import Transaction


class BitcoinLayout(NamedTuple):
    """A kind of Bitcoin record. `type` must refuse the records of every other shape."""

    format: str
    label: str
    matches: Callable[[Mapping[str, Any]], bool]
    type: Any
    transactions: Callable[[Any], Sequence[Transaction]]


# The first that matches a record reads it.
BITCOIN_LAYOUTS = (
    BitcoinLayout(
        "bitcoin-core", "Bitcoin Core transactions", core.matches, core.Record, core.transactions
    ),
    BitcoinLayout(
        "bitcoin-core",
        "Bitcoin Core blocks",
        core.matches_block,
        core.Block,
        core.block_transactions,
    ),
    BitcoinLayout(
        "blockbook",
        "Blockbook transactions",
        blockbook.matches,
        blockbook.Record,
        blockbook.transactions,
    ),
    BitcoinLayout(
        "blockcypher",
        "BlockCypher transactions",
        blockcypher.matches,
        blockcypher.Record,
        blockcypher.transactions,
    ),
    BitcoinLayout(
        "esplora", "Esplora transactions", esplora.matches, esplora.Record, esplora.transactions
    ),
    BitcoinLayout(
        "bitcoin-etl", "bitcoin-etl transactions", etl.matches, etl.Record, etl.transactions
    ),
    BitcoinLayout(
        "blockchain-info",
        "blockchain.info transactions",
        blockchain_info.matches,
        blockchain_info.Record,
        blockchain_info.transactions,
    ),
    BitcoinLayout(
        "blockchain-info",
        "blockchain.info blocks",
        blockchain_info.matches_block,
        blockchain_info.Block,
        blockchain_info.block_transactions,
    ),
)
