"""TronGrid's lists of an account's transactions and of its TRC-20 transfers."""

from connectors.formats.profile import Profile

_CONTRACT = "raw_data.contract.0"
_VALUE = f"{_CONTRACT}.parameter.value"

PROFILES = (
    Profile(
        "trongrid",
        {"weight": "value", "decimals": "token_info.decimals", "asset": "token_info.address"}
        | {"symbol": "token_info.symbol", "transaction": "transaction_id"},
        requires=("token_info.address", "transaction_id", "value"),
        amounts="smallest",
        only={"type": ("Transfer",)},
        skip_zero=True,
    ),
    Profile(
        "trongrid",
        {"source": f"{_VALUE}.owner_address", "target": f"{_VALUE}.to_address"}
        | {"weight": f"{_VALUE}.amount", "asset": f"{_VALUE}.asset_name", "id": "txID"}
        | {"status": "ret.0.contractRet", "time": "block_timestamp|raw_data.timestamp"},
        requires=("txID", f"{_CONTRACT}.type"),
        unit="TRX",
        decimals=6,
        only={f"{_CONTRACT}.type": ("TransferContract", "TransferAssetContract")},
    ),
)
