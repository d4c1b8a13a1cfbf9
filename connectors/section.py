"""The base of every group of settings, and the constraints that they share."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import msgspec

from connectors.duration import Duration

Count = Annotated[int, msgspec.Meta(ge=0)]
PositiveCount = Annotated[int, msgspec.Meta(ge=1)]
Positive = Annotated[float, msgspec.Meta(gt=0)]
NotNegative = Annotated[float, msgspec.Meta(ge=0)]
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]


def duration(text: str) -> Duration:
    """The default of a setting that is a span of time, such as `duration("24h")`."""
    return msgspec.field(default_factory=lambda: Duration.parse(text))


def dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The values in a table of tables, each with a name such as `walker.max_size`."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the config file. Every field has a default.

    A rule that spans fields belongs in `__post_init__`, which raises `ValueError`.
    """
