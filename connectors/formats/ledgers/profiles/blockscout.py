"""Blockscout's transactions, from its download and its API. Its token transfers need no profile."""

from connectors.formats.profile import Profile

PROFILES = (
    Profile(
        "blockscout",
        {"source": "FromAddress", "target": "ToAddress", "created": "ContractAddress", "asset": ""}
        | {"weight": "Value", "transaction": "TxHash", "status": "Status", "error": "ErrCode"},
        requires=("TxHash", "FromAddress", "ToAddress", "Value", "BlockNumber", "ErrCode"),
        unit="ETH",
        decimals=18,
        skip_zero=True,
    ),
    Profile(
        "blockscout",
        {"source": "from.hash", "target": "to.hash", "created": "created_contract.hash"}
        | {"weight": "value", "id": "hash", "status": "status", "asset": "", "decimals": ""},
        requires=("from.hash", "hash", "nonce", "value"),
        unit="ETH",
        decimals=18,
        skip_zero=True,
    ),
)
