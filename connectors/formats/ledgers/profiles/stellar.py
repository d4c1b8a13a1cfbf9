"""The payments of Stellar's Horizon API."""

from connectors.formats.profile import Profile

PROFILES = (
    Profile(
        "stellar",
        {"source": "from|funder", "target": "to|account", "weight": "amount|starting_balance"}
        | {"asset": "", "symbol": "asset_code", "issuer": "asset_issuer"}
        | {"status": "transaction_successful"},
        requires=("transaction_successful", "from|funder", "asset_type|starting_balance"),
        unit="XLM",
        amounts="whole",
    ),
)
