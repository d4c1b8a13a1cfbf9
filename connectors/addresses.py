"""The addresses of the chains: telling them by their looks, and the one spelling of each.

Every name that enters streamd goes through `spelled`, or a column of them through
`spelled_column`. docs/formats.md lists the spellings.
"""

from __future__ import annotations

import re
import unicodedata
from base64 import b32decode, b32encode, urlsafe_b64decode
from binascii import crc_hqx
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pyarrow as pa

from connectors.arrays import string_buffers, strings
from connectors.checksums import (
    BASE32,
    CASH_PREFIX,
    XRP_BASE58,
    base58_payload,
    base58check,
    cashaddr,
    cashaddr_payload,
    is_cashaddr,
)

# Spaces, visible or not, that come with text copied from a page.
SPACES = " \t\r\n\u00a0\u202f\u200b\u200e\u200f\ufeff\u3000"

_58, _32, _HEX = "[1-9A-HJ-NP-Za-km-z]", f"[{BASE32}]", "[0-9a-fA-F]"
_KINDS = {
    "Ethereum": rf"(?:0[xX]|\\x){_HEX}{{40}}",
    "Bitcoin": rf"[13]{_58}{{25,34}}|(?i:(?:bc|tb|bcrt)1[0-9a-z]{{11,87}})",
    "Tron": rf"T{_58}{{33}}",
    "Litecoin": rf"[LM]{_58}{{26,33}}|(?i:r?ltc1[0-9a-z]{{11,87}})",
    "Dogecoin": rf"D{_58}{{32,33}}",
    "DigiByte": rf"S{_58}{{33}}|(?i:dgb1[0-9a-z]{{11,87}})",
    "Dash": rf"X{_58}{{33}}",
    "Zcash": rf"t[13]{_58}{{33}}",
    "XRP": rf"r{_58}{{32,34}}",
    "Bitcoin Cash": "(?:bitcoincash:)?[qp][0-9a-z]{41}|(?:BITCOINCASH:)?[QP][0-9A-Z]{41}",
    "Monero": rf"[48]{_58}{{94}}",
    "Stellar": "G[A-Z2-7]{55}",
    "Solana": rf"{_58}{{43,44}}",
}
_NAMES = list(_KINDS)
_ADDRESS = re.compile("|".join(f"({pattern})" for pattern in _KINDS.values()))
_IN_TEXT = re.compile(rf"(?<![0-9A-Za-z])(?:{'|'.join(_KINDS.values())})(?![0-9A-Za-z])")


def is_address(text: str) -> bool:
    """Whether it is all one address of a known chain."""
    return bool(_ADDRESS.fullmatch(text))


def kind_of(name: str) -> str:
    """The chain whose addresses look like this, or "numeric" or "other"."""
    name = name.partition("@")[0]
    if (match := _ADDRESS.fullmatch(name)) and match.lastindex:
        return _NAMES[match.lastindex - 1]
    return "numeric" if name.isdecimal() else "other"


def without_asset(name: str) -> str:
    """Of `ADDRESS@ASSET`, the address, if that is one of a known chain; else the whole name."""
    return address if is_address(address := name.partition("@")[0]) else name


def addresses_in(text: str) -> list[str]:
    """The addresses of known chains among other words."""
    return _IN_TEXT.findall(text) if len(text) > 12 else []


def spelled(name: str) -> str:
    """An address in its one spelling; of `ADDRESS@ASSET`, both parts.

    Any other name only loses the spaces around it and has its accents composed, as in a file.
    """
    if not name.isascii():
        name = unicodedata.normalize("NFC", name).replace("\u00a0", " ")
    return "@".join(map(_spelled_part, name.strip(SPACES).split("@")))


def spelled_column(names: pa.LargeStringArray) -> pa.LargeStringArray:
    """`spelled` for each address of a column; other names stay exactly as they are.

    Letter case is changed for all at once. Only a form that needs a checksum computed, such as
    Tron's hex, takes a call of Python, one for each distinct address.
    """
    if not _may_need_spelling(names):
        return names
    import pyarrow.compute as pc

    offsets, text = string_buffers(names)
    if (text[offsets[0] : offsets[-1]] == ord("@")).any():
        parts = pc.split_pattern(names, "@")
        if (new := spelled_column(old := parts.values)) is old:
            return names
        return pc.binary_join(type(parts).from_arrays(parts.offsets, new), strings("@")[0])
    is_caseless = pc.match_substring_regex(names, f"^(?:{_CASELESS})$")
    if is_caseless.true_count:
        names = pc.if_else(is_caseless, pc.ascii_lower(names), names)
        if not _may_need_spelling(names):
            return names
    is_other = pc.match_substring_regex(names, f"^(?:{_OTHER_FORM.pattern})$")
    if not is_other.true_count:
        return names
    others = names.filter(is_other).dictionary_encode()
    new = strings([*map(_spelled_part, others.dictionary.to_pylist())])
    return pc.replace_with_mask(names, is_other, new.take(others.indices))


def same_owner(name: str) -> list[str]:
    """The one spelling, then the other names that a node of this address may have.

    A legacy address of Bitcoin Cash or Litecoin cannot be told from one of Bitcoin, so it keeps
    its name, and both it and the chain's own form of it stand for each other.
    """
    name = spelled(name)
    address, at, asset = name.partition("@")
    return [name, *(twin + at + asset for twin in _twins(address))]


def beginnings(text: str) -> list[str]:
    """How a stored address or hash may begin that someone has begun to type like this."""
    lower = text.lower()
    if re.fullmatch(f"[qp][qpzr]{_32}*", lower):
        return list(dict.fromkeys((text, CASH_PREFIX + lower)))
    is_caseless = re.fullmatch(
        rf"(0x|\\x)?[0-9a-f]+|(({_BECH32_CHAINS})1|{CASH_PREFIX})[0-9a-z]*", lower
    )
    return list(dict.fromkeys((text, lower.replace("\\x", "0x")))) if is_caseless else [text]


def _from_tron_hex(text: str) -> str:
    is_number = text.isdecimal() and int(text[2:]) > 0  # far likelier an account's than an address
    return text if is_number else base58check(bytes.fromhex(text[-42:]))


def _from_bare_cashaddr(text: str) -> str:
    """The checksum covers the prefix, so it tells Bitcoin Cash from its test networks and forks."""
    return CASH_PREFIX + text.lower() if is_cashaddr(text.lower()) else text


def _from_x_address(text: str) -> str:
    """An XRP account together with a destination tag."""
    payload = base58_payload(text, XRP_BASE58)
    return base58check(b"\0" + payload[2:22], XRP_BASE58) if payload[:2] == b"\x05\x44" else text


def _from_muxed(text: str) -> str:
    """A Stellar account together with a customer's number."""
    data = b32decode(text + "===")
    if crc_hqx(data[:-2], 0) != int.from_bytes(data[-2:], "little"):
        return text
    account = b"\x30" + data[1:33]
    return b32encode(account + crc_hqx(account, 0).to_bytes(2, "little")).decode()


def _from_ton_base64(text: str) -> str:
    """A byte of flags, which differs between wallets, then the workchain and the account."""
    data = urlsafe_b64decode(text)
    if crc_hqx(data[:-2], 0) != int.from_bytes(data[-2:]):
        return text
    return f"{int.from_bytes(data[1:2], signed=True)}:{data[2:34].hex()}"


# The patterns below are read by both Python and Arrow. Their exact lengths keep them from
# matching an account number, or an address in base 58, where letter case matters.
_BECH32_CHAINS = "bc|tb|bcrt|ltc|tltc|rltc|dgb|grs|vtc|bnb|cosmos"
_CASELESS = (
    f"(?i:0x{_HEX}{{40}}|(?:0x|0:|-1:){_HEX}{{64}}"
    f"|(?:{_BECH32_CHAINS})1(?:{_32}{{38,39}}|{_32}{{58,59}})"
    f"|(?:bitcoincash|bchtest|ecash):{_32}{{42}})"
)
_OTHER_FORMS: dict[str, Callable[[str], str]] = {
    rf"(?:0[xX]|\\x)?41{_HEX}{{40}}": _from_tron_hex,
    rf"\\x(?:{_HEX}{{8}})+": lambda text: _spelled_part(f"0x{text[2:]}"),  # Postgres's bytes
    f"(?:ronin:|xdc){_HEX}{{40}}": lambda text: f"0x{text[-40:].lower()}",
    f"(?i:[qp]{_32}{{41}})": _from_bare_cashaddr,
    f"X{_58}{{46}}": _from_x_address,
    "M[A-Z2-7]{68}": _from_muxed,
    "[EU][Qf][-_+/0-9A-Za-z]{46}": _from_ton_base64,
}
_SHORTEST = 41  # of those patterns, but for Postgres's
_STARTS_OTHER_FORM = np.isin(np.arange(256), list(b"4rxqp"))  # unless it has a capital
_IS_CASELESS = re.compile(_CASELESS, re.ASCII).fullmatch
_OTHER_FORM = re.compile("|".join(f"({pattern})" for pattern in _OTHER_FORMS), re.ASCII)
_CONVERSIONS = list(_OTHER_FORMS.values())


def _spelled_part(text: str) -> str:
    if _IS_CASELESS(text):
        return text.lower()
    match = _OTHER_FORM.fullmatch(text)
    return _CONVERSIONS[match.lastindex - 1](text) if match and match.lastindex else text


def _may_need_spelling(names: pa.LargeStringArray) -> bool:
    """A quick look that clears short names, and the usual addresses of Bitcoin and Ethereum."""
    offsets, text = string_buffers(names)
    if offsets[0] == offsets[-1]:
        return False
    text = text[offsets[0] : offsets[-1]]
    starts, lengths = offsets[:-1] - offsets[0], np.diff(offsets)
    first = text.take(starts, mode="clip")
    if (first == ord("\\")).any():
        return True
    if not (long := lengths >= _SHORTEST).any():
        return False
    if (long & _STARTS_OTHER_FORM[first]).any() or ((lengths == 44) & (first == ord("0"))).any():
        return True
    is_capital = text - np.uint8(ord("A")) < 26
    if not is_capital.any():
        return False
    return bool(np.logical_or.reduceat(is_capital, starts[lengths > 0])[long[lengths > 0]].any())


@lru_cache(maxsize=1 << 18)  # a replay indexes its lists more than once
def _twins(address: str) -> tuple[str, ...]:
    if re.fullmatch(f"{CASH_PREFIX}[qp]{_32}{{41}}", address) and is_cashaddr(address[-42:]):
        data = cashaddr_payload(address[-42:])
        return (base58check((b"\5" if data[0] else b"\0") + data[1:]),)
    if re.fullmatch(f"[13M]{_58}{{25,34}}", address) and len(data := base58_payload(address)) == 21:
        version, key_hash = data[0], data[1:]
        if version == 0:
            return (cashaddr(data),)
        if version == 5:  # a script's address, which Litecoin now writes with the version 50
            return cashaddr(b"\x08" + key_hash), base58check(b"\x32" + key_hash)
        if version == 50:
            return (base58check(b"\5" + key_hash),)
    # Bech32 of an unusual length is not certain enough to rename, but worth looking up.
    is_bech32 = re.fullmatch(f"(?i)({_BECH32_CHAINS})1[0-9a-z]{{11,87}}", address)
    return (address.lower(),) if is_bech32 and not address.islower() else ()
