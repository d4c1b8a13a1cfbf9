"""The XRP Ledger's payments. Its `delivered_amount` may be far less than its `Amount`."""

from connectors.formats.profile import Profile

_AMOUNTS = ("meta.delivered_amount", "Amount", "DeliverMax")

PROFILES = (
    Profile(
        "xrpl",
        {"source": "Account", "target": "Destination", "time": "date", "id": "hash", "asset": ""}
        | {"weight": "|".join(f"{name}|{name}.value" for name in _AMOUNTS)}
        | {"symbol": "|".join(f"{name}.currency" for name in _AMOUNTS)}
        | {"issuer": "|".join(f"{name}.issuer" for name in _AMOUNTS)}
        | {"status": "meta.TransactionResult"},
        requires=("Account", "TransactionType", "Fee"),
        unit="XRP",
        decimals=6,
        only={"TransactionType": ("Payment",)},
        step_seconds=1,
        first_step=946_684_800,  # the year 2000
    ),
)
