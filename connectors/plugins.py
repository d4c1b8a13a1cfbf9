"""The classes that other installed packages add through entry points."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from functools import cache
from importlib import metadata
from typing import Any, TypeVar

from connectors.errors import InputError
from connectors.section import Section

T = TypeVar("T", bound=type[Any])

_NAME = re.compile("[a-z][a-z0-9_]*")


def installed(
    group: str, base: T, taken: Iterable[str], names_of: Callable[[T], Iterable[str]]
) -> list[T]:
    """The subclasses of `base` that the entry points of `group` name, in the order of those.

    `names_of` gives the names that one claims in the config, and raises `ValueError` if the class
    is unfit. A plug-in that cannot be used is an `InputError`: without it, alerts would be missed
    in silence.
    """
    owners, found = dict.fromkeys(taken, "streamd"), []
    for point in sorted(_entry_points().select(group=group), key=lambda it: (it.name, it.value)):
        package = point.dist.name if point.dist else point.module
        try:
            plugin: Any = point.load()
            if base not in getattr(plugin, "__mro__", ()):
                raise ValueError(f"it is not a subclass of streamd.plugins.{base.__name__}")
            for name in names_of(plugin):
                if name in owners:
                    raise ValueError(f'the name "{name}" is taken by {owners[name]}')
                owners[name] = f"the package {package}"
        except Exception as error:
            reason = error if type(error) is ValueError else f"{type(error).__name__}: {error}"
            raise InputError(
                f"cannot use the plug-in {point.value} ({group}): {reason}; "
                f"mend or uninstall the package {package}"
            ) from error
        found.append(plugin)
    return found


def table_name(plugin: Any) -> list[str]:
    """`names_of` for a rule or a detector, whose `name` is that of its table of `Settings`."""
    if not _NAME.fullmatch(str(getattr(plugin, "name", ""))):
        raise ValueError("it needs a `name` of small letters, digits and _")
    if not (isinstance(plugin.Settings, type) and issubclass(plugin.Settings, Section)):
        raise ValueError("its `Settings` is not a subclass of streamd.plugins.Section")
    plugin.Settings()  # every setting needs a default
    return [plugin.name]


@cache
def _entry_points() -> Any:
    """Read once for all groups, since it opens a file of every installed package."""
    return metadata.entry_points()
