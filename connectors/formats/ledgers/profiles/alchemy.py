"""The answers of Alchemy's `alchemy_getAssetTransfers`."""

from connectors.formats.profile import Profile

PROFILES = (
    Profile(
        "alchemy",
        {"weight": "value", "decimals": "", "asset": "rawContract.address", "symbol": "asset"}
        | {"token_id": "erc721TokenId", "transaction": "hash"},
        requires=("from", "to", "blockNum", "category", "asset"),
        amounts="whole",
        skip_zero=True,
    ),
)
