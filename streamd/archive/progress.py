"""The archive's part of a checkpoint."""

from __future__ import annotations

import math

import msgspec

from connectors.archive.layout import Manifest
from streamd.archive.view import Edits


class Progress(msgspec.Struct, frozen=True):
    """How far the archive had got, as a checkpoint holds it."""

    manifest: Manifest
    edits: dict[int, Edits] = {}  # by group; the files get them once the checkpoint is safe
    horizon: float = -math.inf  # the window no longer knows the records up to this time
    reread: int = 0  # rows before this number may come again, as the source has begun anew
    has_unconfirmed: bool = False  # whether any transaction ever came without a block

    @classmethod
    def of(cls, saved: bytes) -> Progress:
        """The one that a checkpoint holds as these bytes."""
        return msgspec.msgpack.decode(saved, type=cls)
