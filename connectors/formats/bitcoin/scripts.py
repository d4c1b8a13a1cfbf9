"""The node that an output script pays, where the export gives no address."""

from __future__ import annotations

import hashlib
from functools import lru_cache

from connectors.checksums import base58check, bech32
from connectors.formats.problems import RecordError, quoted

SCRIPT_PREFIX = "script:"
_OP_1, _OP_16, _OP_CHECKSIG = 0x51, 0x60, 0xAC


def name_of_script(script_hex: str) -> str:
    """A mainnet address or a name made from the script's hash; "" for OP_RETURN."""
    if script_hex[:2] in ("6a", "6A"):
        return ""
    try:
        script = bytes.fromhex(script_hex)
    except ValueError:
        raise RecordError(f"the script {quoted(script_hex)} is not hexadecimal") from None
    size = len(script)
    if size in (35, 67) and script[0] == size - 2 and script[-1] == _OP_CHECKSIG:
        return _address_of_key(script[1:-1])
    if size == 25 and script[:3] == b"\x76\xa9\x14" and script[-2:] == b"\x88\xac":
        return base58check(b"\x00" + script[3:-2])
    if size == 23 and script[:2] == b"\xa9\x14" and script[-1] == 0x87:
        return base58check(b"\x05" + script[2:-1])
    if 4 <= size <= 42 and script[1] == size - 2:
        if script[0] == 0 and size in (22, 34):
            return bech32(0, script[2:])
        if _OP_1 <= script[0] <= _OP_16:
            return bech32(script[0] - _OP_1 + 1, script[2:])
    return hashed_name(script)


def hashed_name(script: bytes) -> str:
    """The digits are those of bitcoin-etl's `nonstandard...` names, so the two can be matched."""
    return SCRIPT_PREFIX + hashlib.sha256(script).hexdigest()[:40]


def is_bare_multisig(script_hex: str | None) -> bool:
    """Old exports list the addresses of its keys, though none of them owns the coin."""
    return script_hex is not None and script_hex.endswith("ae") and len(script_hex) > 68


@lru_cache(maxsize=4096)
def _address_of_key(key: bytes) -> str:
    return base58check(b"\x00" + _ripemd160(hashlib.sha256(key).digest()))


def _ripemd160(data: bytes) -> bytes:
    try:
        return hashlib.new("ripemd160", data).digest()
    except ValueError:  # OpenSSL 3.0 before 3.0.7 leaves it out, and so do FIPS builds
        from Cryptodome.Hash import RIPEMD160

        return RIPEMD160.new(data).digest()


def name_of_addresses(addresses: list[str]) -> str:
    """The name of a coin for which an export lists addresses and gives no script."""
    if len(addresses) == 1:
        return addresses[0]
    return hashed_name(",".join(sorted(addresses)).encode())
