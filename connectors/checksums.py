"""The encodings with a checksum in which chains write their addresses."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from functools import reduce
from operator import xor

BASE58 = "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"
XRP_BASE58 = "rpshnaf39wBUDNEGHJKLM4PQRST7VWXYZ2bcdeCg65jkm8oFqi1tuvAxyz"
BASE32 = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"  # of Bech32 and CashAddr
CASH_PREFIX = "bitcoincash:"


def base58check(payload: bytes, alphabet: str = BASE58) -> str:
    """The payload with its checksum, in base 58."""
    payload += _double_hash(payload)
    number, digits = int.from_bytes(payload), []
    while number:
        number, digit = divmod(number, 58)
        digits.append(alphabet[digit])
    return alphabet[0] * (len(payload) - len(payload.lstrip(b"\0"))) + "".join(reversed(digits))


def base58_payload(text: str, alphabet: str = BASE58) -> bytes:
    """The inverse of `base58check`; empty if the checksum is wrong."""
    number = _number(text, alphabet)
    zeros = len(text) - len(text.lstrip(alphabet[0]))
    data = number.to_bytes(zeros + (number.bit_length() + 7) // 8)
    return data[:-4] if data[-4:] == _double_hash(data[:-4]) else b""


def bech32(version: int, program: bytes) -> str:
    """A Bitcoin address: by BIP 173 for version 0, and by BIP 350 for later ones."""
    data = [version, *_in_fives(program)]
    check = _remainder([3, 3, 0, 2, 3, *data], _BECH32_STEPS, 6)  # "bc", expanded, comes first
    return "bc1" + _base32(data, check ^ (0x2BC830A3 if version else 1), 6)


def cashaddr(payload: bytes) -> str:
    """The Bitcoin Cash address of a version byte and a hash, with its prefix."""
    data = _in_fives(payload)
    return CASH_PREFIX + _base32(data, _cash_checksum(data), 8)


def is_cashaddr(bare: str) -> bool:
    """Whether the checksum is right for what follows the prefix."""
    return _cash_checksum(map(BASE32.index, bare[:-8])) == _number(bare[-8:], BASE32)


def cashaddr_payload(bare: str) -> bytes:
    """The version byte and the hash of 20 bytes in what follows the prefix."""
    return (_number(bare[:-8], BASE32) >> 2).to_bytes(21)


def _cash_checksum(data: Iterable[int]) -> int:
    prefix = (2, 9, 20, 3, 15, 9, 14, 3, 1, 19, 8)  # the low five bits of each letter
    return _remainder([*prefix, 0, *data], _CASH_STEPS, 8) ^ 1


def _double_hash(payload: bytes) -> bytes:
    return hashlib.sha256(hashlib.sha256(payload).digest()).digest()[:4]


def _number(digits: str, alphabet: str) -> int:
    number, base = 0, len(alphabet)
    for digit in digits:
        number = number * base + alphabet.index(digit)
    return number


def _in_fives(data: bytes) -> list[int]:
    """The bits in groups of five, the last filled up with zeros."""
    groups = -(-8 * len(data) // 5)
    bits = int.from_bytes(data) << (5 * groups - 8 * len(data))
    return [bits >> shift & 31 for shift in range(5 * groups - 5, -1, -5)]


def _base32(data: list[int], check: int, check_digits: int) -> str:
    digits = data + [check >> 5 * at & 31 for at in reversed(range(check_digits))]
    return "".join([BASE32[digit] for digit in digits])


def _remainder(values: Iterable[int], steps: list[int], check_digits: int) -> int:
    """The "polymod" of both specifications, with room left for the checksum."""
    check, shift = 1, 5 * (check_digits - 1)
    rest = (1 << shift) - 1
    for value in (*values, *bytes(check_digits)):
        check = (check & rest) << 5 ^ value ^ steps[check >> shift]
    return check


def _steps(*generators: int) -> list[int]:
    """What `_remainder` adds for each value of the five bits that it shifts out."""
    return [
        reduce(xor, (each for bit, each in enumerate(generators) if top >> bit & 1), 0)
        for top in range(32)
    ]


_BECH32_STEPS = _steps(0x3B6A57B2, 0x26508E6D, 0x1EA119FA, 0x3D4233DD, 0x2A1462B3)
_CASH_STEPS = _steps(0x98F2BC8E61, 0x79B76D99E2, 0xF33E5FB3C4, 0xAE2EABE2A8, 0x1E4F43E470)
