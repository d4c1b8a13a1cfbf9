"""A replay's copy of our addresses. It is written once, so that no checkpoint grows with them."""

from __future__ import annotations

from pathlib import Path

from connectors.arrays import string_buffers, string_column
from connectors.errors import InputError
from connectors.own import NO_ADDRESSES, OwnAddresses
from streamd.state.checkpoint import DamagedError, read_checkpoint, write_checkpoint
from streamd.state.folder import OWN

_COLUMNS = ("addresses", "customers")


def save_own(state: Path, own: OwnAddresses) -> None:
    """In the checkpoint's format. Without addresses there is no file."""
    if len(own):
        arrays = (
            (f"{name}/{part}", array)
            for name in _COLUMNS
            for part, array in zip(
                ("offsets", "text"), string_buffers(getattr(own, name)), strict=True
            )
        )
        write_checkpoint(state / OWN, arrays)


def saved_own(state: Path) -> OwnAddresses:
    """What `save_own` wrote there."""
    try:
        saved = read_checkpoint(state / OWN)
    except FileNotFoundError:
        return NO_ADDRESSES
    except DamagedError as error:
        raise InputError(f"{state / OWN} is damaged: {error}; replay it again") from error
    return OwnAddresses(
        *(string_column(saved[f"{n}/offsets"], saved[f"{n}/text"]) for n in _COLUMNS)
    )
