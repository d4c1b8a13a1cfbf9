"""What a checkpoint holds beside the engine: where the input stood, and under which settings."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

import msgspec
from numpy.typing import NDArray

from connectors.events import Reject
from connectors.section import dotted
from connectors.tags import Tag
from streamd.compute.serialization import LazyStateArrays, Pieces, StateArrays, pack, unpack
from streamd.config import Config
from streamd.config_loader import is_custom, load_config, setting_types

POSITION_ARRAY = "bookmark"  # its name in every checkpoint

# The settings that results depend on. None of them is a secret.
_RESULT_SETTINGS = (
    *("window", "tick", "max_edges", "seed"),
    *("walker", "cycles", "recompute", "markov", "absorption", "flow", "density", "twisted"),
    *("watch", "rules", "detectors"),
)
_RAISED_DEFAULTS = {"max_edges": (50_000_000, 70_000_000)}  # no reason to refuse an older state


class SourcePosition(msgspec.Struct, frozen=True):
    """Who wrote a checkpoint, and how far it had read."""

    driver: Literal["daemon", "replay"]
    position: bytes  # the source's own, versioned by it
    settings: dict[str, Any]  # see `settings_of`
    generation: int = 0  # of the history; later ones were written after this checkpoint
    archive: bytes = b""  # its progress; empty if none was kept
    # Only a replay fills the rest.
    finished: bool = False
    records: int = 0  # read so far
    reject_bytes: int = 0  # the length of rejects.jsonl
    refused: tuple[Reject, ...] = ()  # by the engine; they go at the end of that file
    tags: tuple[Tag, ...] = ()

    @classmethod
    def of(cls, saved: StateArrays) -> SourcePosition:
        """The one in a checkpoint's arrays."""
        return unpack(saved[POSITION_ARRAY], cls)

    def beside(self, engine: LazyStateArrays) -> Iterator[tuple[str, NDArray[Any] | Pieces]]:
        """A checkpoint's arrays."""
        yield POSITION_ARRAY, pack(self)
        for name in engine:
            yield f"engine/{name}", engine[name]

    def config(self) -> Config:
        """The defaults, with the settings that were saved."""
        known = dict(setting_types())
        given = {key: value for key, value in self.settings.items() if value is not None}
        return load_config(overrides={k: given[k] for k in given if k in known or is_custom(k)})

    def differences(self, config: Config) -> list[str]:
        """A phrase for each setting that has changed since."""
        before = {key.split(".")[2] for key in filter(is_custom, self.settings)}
        return [
            f"the rule {name} {'has gone' if name in before else 'is new'}"
            for name in sorted(before ^ config.rules.custom.keys())
        ] + [
            f"{key} was {_shown(self.settings[key])} and is now {_shown(value)}"
            for key, value in settings_of(config).items()
            if self.settings.get(key, value) != value
            and (self.settings[key], value) != _RAISED_DEFAULTS.get(key)
        ]


def settings_of(config: Config) -> dict[str, Any]:
    """The settings that results depend on, as plain values by dotted name."""
    tables = {name: getattr(config, name) for name in _RESULT_SETTINGS}
    settings = dict(dotted(msgspec.to_builtins(tables, enc_hook=str)))
    del settings["recompute.scheduler"]  # where the work is done changes no result
    return msgspec.msgpack.decode(msgspec.msgpack.encode(settings))


def _shown(value: Any) -> str:
    return msgspec.json.encode(value).decode()
