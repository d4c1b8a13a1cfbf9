"""The category and the abuse that a list implies where it does not state them."""

from __future__ import annotations

import re
from collections.abc import Collection
from functools import lru_cache

SANCTION = "sanction"  # the abuse, in GraphSense's word

_SANCTIONS = re.compile(r"sanction|(?<![a-z])(?:ofac|sdn)(?![a-z])|sdnlist", re.IGNORECASE)
_DENIED = re.compile(r"(?:\bnot|\bnon|\bnever|\bun|\bformerly)[\s_-]*sanction|delisted", re.I)
# What explorers call wrongdoers. "Hack Alert" and "Exploit Alert" are their names for victims.
_ABUSE_IN_NAME = {
    "phishing": re.compile("phishing|drainer", re.IGNORECASE),
    "service_hack": re.compile(r"\b(?:exploiter|hacker|attacker)s?\b", re.IGNORECASE),
    "scam": re.compile(r"\bscammers?\b", re.IGNORECASE),
}
_ANY_IN_NAME = re.compile("|".join(it.pattern for it in _ABUSE_IN_NAME.values()), re.IGNORECASE)
_NO_WRONGDOER = re.compile("victim|alert|white.?hat|anti.?phishing", re.IGNORECASE)

# Etherscan's labels. Those of an exchange's wallets give only its name.
_EXCHANGES = """
    exchange hot-wallet fiat-gateway ascendex bilaxy binance bitfinex bitflyer bitget bithumb
    bitmart bitmex bitstamp bittrex bybit cobinhood coinbase coincheck coinex coinone coinsquare
    crypto-com deribit digifinex ftx gate-io gemini hitbtc hotbit htx huobi korbit kraken kucoin
    latoken liquid mexc okex okx poloniex remitano tidex upbit yunbi
"""
_CATEGORY_OF_LABEL = {
    **dict.fromkeys(("tornado-cash", "ethereum-mixer", "mixer"), "mixing_service"),
    **dict.fromkeys(_EXCHANGES.split(), "exchange"),
    "bridge": "defi_bridge",
    "dex": "defi_dex",
    "gambling": "gambling",
}
_ABUSE_OF_LABEL = {
    SANCTION: re.compile("^ofac|sanction"),
    "phishing": re.compile("phish"),
    "service_hack": re.compile("(?:^|-)(?:heist|exploit|exploiter|hack|hacker)$"),
    "scam": re.compile("^(?:scam|ponzi|rug-pull)$"),
}
# A project's label also stands on its token and its deployer, which hold no customer's money.
_TOKEN_LABELS = {"token-contract", "stablecoin", "wrapped-token", "bridged-token"}
_NO_WALLET = re.compile(r"\([\w.]+\)$|Token\b|\b(?:Wrapped|Shares|Deployer)\b")


@lru_cache(maxsize=1024)
def speaks_of_sanctions(text: str) -> bool:
    """Whether a list's title, source or file name says that its addresses are sanctioned."""
    return bool(_SANCTIONS.search(text) and not _DENIED.search(text))


def abuse_in_name(label: str) -> str:
    """As in "Ronin Bridge Exploiter" or "Fake_Phishing12"; "" for any other name."""
    if not _ANY_IN_NAME.search(label) or _NO_WRONGDOER.search(label):
        return ""
    return next(abuse for abuse, words in _ABUSE_IN_NAME.items() if words.search(label))


def meaning_of_labels(name: str, labels: Collection[str]) -> dict[str, str]:
    """The `category` and the `abuse`, where there is one, of an entry in an explorer's labels."""
    labels = {re.sub(r"[\W_]+", "-", label.lower()) for label in labels}
    is_wallet = not (_NO_WALLET.search(name) or labels & _TOKEN_LABELS)
    categories = (it for label, it in _CATEGORY_OF_LABEL.items() if label in labels)
    category = next((it for it in categories if is_wallet or it == "mixing_service"), "")
    abuses = (it for it, words in _ABUSE_OF_LABEL.items() if any(map(words.search, labels)))
    abuse = next(abuses, "") or abuse_in_name(name)
    if not abuse and is_wallet and not category and "blocked" in labels:
        abuse = "blocked"  # by a stablecoin's issuer
    return {field: it for field, it in (("category", category), ("abuse", abuse)) if it}
