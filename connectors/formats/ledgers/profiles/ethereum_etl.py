"""ethereum-etl's exports and streams, which are also the tables of BigQuery's `crypto_ethereum`."""

from connectors.formats.profile import Profile

_COMMON = {
    "source": "from_address",
    "target": "to_address",
    "weight": "value",
    "height": "block_number",
    "block": "block_hash",
}
_TRANSFER = ("from_address", "value")

PROFILES = (
    Profile(
        "ethereum-etl",
        # A transaction's outermost call has no trace_address, so it is the transaction's duplicate.
        _COMMON
        | {"transaction": "transaction_hash", "index": "trace_address", "call_type": "call_type"}
        | {"status": "status", "error": "error", "created": "created_address"},
        requires=(*_TRANSFER, "trace_type", "transaction_hash"),
        unit="ETH",
        decimals=18,
        skip={"trace_type": ("reward", "genesis", "daofork")},
        skip_zero=True,
    ),
    Profile(
        "ethereum-etl",
        _COMMON
        | {"asset": "token_address", "transaction": "transaction_hash", "index": "log_index"},
        requires=(*_TRANSFER, "token_address", "transaction_hash", "log_index"),
        unit="ETH",
        decimals=18,
        amounts="smallest",
    ),
    Profile(
        "ethereum-etl",
        _COMMON | {"id": "hash", "status": "receipt_status", "created": "receipt_contract_address"},
        requires=(*_TRANSFER, "hash", "block_number|nonce"),
        unit="ETH",
        decimals=18,
    ),
)
