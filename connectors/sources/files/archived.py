"""An archive as input. Its records are decoded and ordered already, and come as they came then."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, replace

from connectors.archive.layout import ATTRIBUTES, Part, find_archive
from connectors.archive.reading import Archive
from connectors.errors import Doubt, InputError
from connectors.events import EventBatch
from connectors.formats.settings import InputSettings
from connectors.span import Span
from connectors.wording import printable

_STILL_APPLY = ("since", "until", "strict", "batch_records")  # the other settings are for decoding


def archive_among(paths: Sequence[Any]) -> Archive | None:
    """The archive that the input is: its own folder, a state folder or a replay's output."""
    folders = (Path(path) for path in paths if isinstance(path, str | os.PathLike))
    if (folder := next(filter(find_archive, folders), None)) is None:
        return None
    if len(paths) > 1:
        # Other input would have a main asset of its own, under the same plain names.
        raise InputError(f"{folder} holds an archive, which is read alone; leave out the rest")
    return Archive.open(folder)


def announce(archive: Archive, settings: InputSettings, notify: Callable[[str], None]) -> None:
    """Say what the archive holds and lacks, and which settings have no effect on it."""
    name, defaults = printable(str(archive.folder)), asdict(InputSettings())
    if not archive.manifest.parts:
        raise InputError(f"{name}: the archive is empty; a daemon fills it at each checkpoint")
    notify(f"{name}: an archive of {archive.contents()}")
    changed = [key for key, value in asdict(settings).items() if value != defaults[key]]
    if unused := ", ".join(f"input.{key}" for key in changed if key not in _STILL_APPLY):
        notify(Doubt(f"{name}: warning: it was decoded as it was written, so not by {unused}"))
    for text in archive.manifest.losses():
        if settings.strict:
            raise InputError(f"{name}: {text}")
        notify(Doubt(f"{name}: warning: {text}"))


def parts_within(archive: Archive, span: Span) -> list[Part]:
    """The parts that `--since` and `--until` need. A node's attributes hold at any time."""
    timely = archive.parts(span.since, math.nextafter(span.until, math.inf))
    numbers = {part.number for part in timely}
    return [it for it in archive.manifest.parts if it.number in numbers or ATTRIBUTES in it.rows]


def batches_in(archive: Archive, part: Part) -> Iterator[EventBatch]:
    """One part's records."""
    return Archive(archive.folder, replace(archive.manifest, parts=(part,))).batches()
