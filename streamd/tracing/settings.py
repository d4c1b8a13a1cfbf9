"""Which addresses are watched, and how far their money is followed."""

from typing import Annotated

from msgspec import Meta

from connectors.section import NotNegative, PositiveCount, Section, Share


class WatchSettings(Section, frozen=True):
    """The `[watch]` table."""

    lists: tuple[str, ...] = ()  # files or folders: plain lists, CSV or GraphSense TagPacks
    tags: tuple[str, ...] = ()  # the same, for labels and categories alone: none is watched
    own: tuple[str, ...] = ()  # files of our addresses: plain lists, or CSV address,customer
    addresses: tuple[str, ...] = ()  # watched, besides those in the lists
    services: tuple[str, ...] = ()  # flows and walks end here, besides those in the lists
    # A tag of one of these categories marks a service, where traces end.
    service_categories: tuple[str, ...] = (
        "atm",
        "defi",
        "defi_bridge",
        "defi_dex",
        "defi_lending",
        "exchange",
        "faucet",
        "gambling",
        "hosted_wallet",
        "market",
        "miner",
        "mining_service",
        "mixing_service",
        "payment_processor",
        "service",
        "shop",
        "wallet_service",
    )
    # A tag of one of these categories marks a risky address, as one that names an abuse does.
    risky_categories: tuple[str, ...] = (
        *("mixing_service", "market", "darknet_market", "sanction", "perpetrator", "abuse"),
        *("service_hack", "theft", "ransomware", "malware", "phishing", "extortion", "sextortion"),
        *("scam", "fraud", "investment_fraud", "ponzi_scheme", "pyramid_scheme"),
        *("financial_crime", "money_laundering", "payment_card_fraud", "terrorism", "extremism"),
        *("violence", "torture", "sexual_abuse", "child_sexual_abuse"),
    )
    wallets: bool = False  # also watch the addresses that spent together with a watched one
    max_wallet_size: Annotated[int, Meta(ge=2, le=100_000)] = 100  # a larger wallet is not covered
    dust: NotNegative = 0.001  # of an asset's median transfer; see `graph.dust.dust_amount`
    max_hops: Annotated[int, Meta(ge=1, le=200)] = 100  # how far watched money is followed
    min_share: Share = 0.0001  # smaller parts of its money are dropped, once they are diluted too
    hub_transfers: PositiveCount = 10_000  # an address with more ends a trace, as a service does
    max_tracked: Annotated[int, Meta(ge=16, le=10_000_000)] = 100_000  # holders of watched money
