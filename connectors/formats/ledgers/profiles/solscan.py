"""The transfers of Solscan's API, whose `value` is in dollars."""

from connectors.formats.profile import Profile

PROFILES = (
    Profile(
        "solscan",
        {"weight": "amount", "decimals": "token_decimals|decimals", "asset": "token_address"}
        | {"source": "from_address|from", "target": "to_address|to"},
        requires=("activity_type|action", "trans_id|signature", "token_address", "amount"),
        amounts="smallest",
        skip_zero=True,
    ),
)
