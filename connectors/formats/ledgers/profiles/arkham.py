"""The transfers of Arkham's API."""

from connectors.formats.profile import Profile

PROFILES = (
    Profile(
        "arkham",
        {"source": "fromAddress.address", "target": "toAddress.address", "weight": "unitValue"}
        | {"decimals": "", "asset": "tokenAddress", "symbol": "tokenSymbol", "token_id": ""},
        requires=("fromAddress.address", "toAddress.address", "unitValue"),
        amounts="whole",
        skip_zero=True,
    ),
)
