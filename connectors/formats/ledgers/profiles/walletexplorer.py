"""WalletExplorer's statement of one wallet, which only its title names."""

from connectors.formats.profile import Profile

PROFILES = (
    Profile(
        "walletexplorer",
        {"source": "received from", "target": "sent to", "transaction": "transaction"}
        | {"amount_in": "received amount", "amount_out": "sent amount"},
        unit="BTC",
        amounts="whole",
        skip={"sent to": ("(fee)",)},
        title=r"\W*Wallet (.+?)(?:, page|\. |\.?\W*$)",
    ),
)
