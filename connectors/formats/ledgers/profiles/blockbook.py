"""Blockbook's transactions on Ethereum. Their token transfers need no profile."""

from connectors.formats.profile import Profile

PROFILES = (
    Profile(
        "blockbook",
        {"source": "vin.0.addresses.0", "target": "vout.0.addresses.0", "weight": "value"}
        | {"id": "txid", "status": "ethereumSpecific.status"},
        unit="ETH",
        decimals=18,
        failed=("-1",),  # pending
        skip_zero=True,
    ),
)
