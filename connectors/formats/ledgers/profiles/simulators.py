"""The public simulators of laundering and fraud: AMLworld, AMLSim and PaySim."""

from connectors.formats.profile import Profile

_DAY, _HOUR = 86_400, 3600

PROFILES = (
    # A payment that changes currency is read in the one that it was paid in.
    Profile(
        "amlworld",
        {"source": "Account", "target": "Account.1", "time": "Timestamp"}
        | {"weight": "Amount Paid", "asset": "Payment Currency", "asset_in": ""},
        amounts="whole",
        title="BEGIN LAUNDERING ATTEMPT",
        header=(
            *("Timestamp", "From Bank", "Account", "To Bank", "Account", "Amount Received"),
            *("Receiving Currency", "Amount Paid", "Payment Currency", "Payment Format"),
            "Is Laundering",
        ),
        comments="(BEGIN|END) LAUNDERING ATTEMPT",
    ),
    Profile(
        "amlsim",
        {"source": "ACCOUNT_ID", "target": "COUNTER_PARTY_ACCOUNT_NUM", "id": "TXN_ID"}
        | {"weight": "TXN_AMOUNT_ORIG", "time": "start"},
        step_seconds=_DAY,
    ),
    Profile(
        "paysim",
        {"source": "nameOrig", "target": "nameDest", "weight": "amount", "time": "step"},
        step_seconds=_HOUR,
    ),
)
