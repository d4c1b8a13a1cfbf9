"""The base of every group of settings, and the constraints that they share."""

from typing import Annotated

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


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the config file. Every field has a default.

    A rule that spans fields belongs in `__post_init__`, which raises `ValueError`.
    """
