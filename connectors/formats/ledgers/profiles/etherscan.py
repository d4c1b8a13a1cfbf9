"""Etherscan's downloads and API, and those of its sister sites for other chains."""

from connectors.formats.profile import Profile

_HASH = "Txhash|Transaction Hash"
_API = ("from", "to", "timeStamp", "blockNumber", "contractAddress")

PROFILES = (
    # Its amounts are found by their names, which hold the chain's coin: Value_IN(ETH).
    Profile(
        "etherscan",
        {"source": "From", "target": "To|TxTo", "created": "ContractAddress", "asset": ""}
        | {"transaction": _HASH, "status": "Status", "error": "ErrCode", "call_type": "Type"},
        requires=(_HASH, "Blockno", "ContractAddress", "ErrCode"),
        amounts="whole",
        succeeded=("0",),
        failed=("1",),
        skip_zero=True,
    ),
    Profile(
        "etherscan",
        {"weight": "TokenValue|Value|Quantity", "asset": "ContractAddress", "symbol": "TokenSymbol"}
        | {"transaction": _HASH, "token_id": "TokenId"},
        requires=(_HASH, "UnixTimestamp", "ContractAddress", "TokenSymbol"),
        amounts="whole",
        skip_zero=True,
    ),
    Profile(
        "etherscan",
        {"weight": "value|tokenValue", "asset": "contractAddress", "symbol": "tokenSymbol"}
        | {"decimals": "tokenDecimal", "token_id": "tokenID", "transaction": "hash"},
        requires=(*_API, "tokenSymbol", "tokenName", "tokenDecimal|tokenID"),
        amounts="smallest",
        skip_zero=True,
    ),
    Profile(
        "etherscan",
        {"weight": "value", "created": "contractAddress", "asset": "", "transaction": "hash"}
        | {"status": "txreceipt_status", "error": "isError"},
        requires=(*_API, "isError", "value"),
        unit="ETH",
        decimals=18,
        skip_zero=True,
    ),
)
