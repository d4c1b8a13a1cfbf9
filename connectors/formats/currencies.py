"""The currencies and coins that are recognised in a column's name or among its values."""

from __future__ import annotations

from collections.abc import Iterable

FIAT = frozenset(
    "USD EUR GBP JPY CHF CAD AUD NZD CNY HKD SGD INR KRW BRL MXN RUB ZAR SEK NOK DKK PLN CZK "
    "HUF TRY ILS AED SAR THB IDR MYR PHP VND NGN KES UAH ARS".split()
)
_COINS = frozenset(
    "BTC ETH LTC BCH DOGE XRP XLM TRX SOL BNB MATIC AVAX XMR USDT USDC DAI WETH WBTC".split()
)
KNOWN = FIAT | _COINS
SIGNS = {"$": "USD", "US$": "USD", "€": "EUR", "£": "GBP", "₹": "INR", "₿": "BTC", "Ether": "ETH"}
# The whole unit, where a name tells it, and the decimals.
FRACTIONS = {
    **dict.fromkeys(("sat", "sats", "satoshi", "satoshis"), ("BTC", 8)),
    **dict.fromkeys(("cent", "cents"), ("", 2)),
    "wei": ("ETH", 18),
    "gwei": ("ETH", 9),
    "lamports": ("SOL", 9),
    "drops": ("XRP", 6),
}


def unit_in(words: Iterable[str]) -> tuple[str, str]:
    """The currency and the fraction of one that a name's words speak of; "" for neither."""
    unit = fraction = ""
    for word in words:
        code = SIGNS.get(word.title(), word.upper())
        if word in FRACTIONS:
            fraction = word
        elif code in KNOWN:
            unit = unit or code
    return unit, fraction
