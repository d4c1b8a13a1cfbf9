"""What an Ethereum node answers: blocks with their transactions, logs and traces."""

from connectors.formats.profile import Profile

_TRANSFER_EVENT = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef"
_PLACE = {"height": "blockNumber", "block": "blockHash"}

PROFILES = (
    Profile(
        "ethereum-rpc",
        {"source": "topics.1|topic1", "target": "topics.2|topic2", "token_id": "topics.3|topic3"}
        | {"weight": "data", "asset": "address", "error": "removed"}
        | {"transaction": "transactionHash", "index": "logIndex", **_PLACE},
        requires=("topics.0|topic0", "address", "data"),
        amounts="smallest",
        only={"topics.0|topic0": (_TRANSFER_EVENT,)},
        addresses="abi-word",
        skip_zero=True,
    ),
    Profile(
        "ethereum-rpc",
        {"source": "from", "target": "to", "weight": "value", "id": "hash", **_PLACE},
        requires=("from", "value", "hash", "nonce", "blockNumber"),
        unit="ETH",
        decimals=18,
        skip_zero=True,
    ),
    Profile(
        "ethereum-rpc",
        {"source": "action.from", "target": "action.to", "created": "result.address"}
        | {"weight": "action.value", "call_type": "action.callType", "error": "error"}
        | {"transaction": "transactionHash", "index": "traceAddress", **_PLACE},
        requires=("action.from", "action.value", "traceAddress"),
        unit="ETH",
        decimals=18,
        skip_zero=True,
    ),
)
