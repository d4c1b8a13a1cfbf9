"""Options that several commands share, and how they become a config."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from connectors.errors import InputError

if TYPE_CHECKING:
    from streamd.config import Config

Files = Annotated[
    list[str], Argument(metavar="FILE...", help="Files or folders; - is standard input.")
]
FilesOrReplay = Annotated[
    list[str],
    Argument(
        metavar="FILE...", help="Files, folders, or one replay's folder; - is standard input."
    ),
]
ConfigFile = Annotated[Path | None, Option("--config", metavar="FILE", help="A TOML config.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Any setting; may be repeated.")
]
Seed = Annotated[int | None, Option("--seed", help="Seed of all random choices.")]
Threads = Annotated[int | None, Option("--threads", help="Threads to use; all cores by default.")]
Window = Annotated[
    str | None, Option("--window", help="How much history to hold: 90m, 30d (default) or all.")
]
Format = Annotated[
    str | None, Option("--format", help="The input format; detected from content by default.")
]
Columns = Annotated[
    str | None,
    Option("--columns", help="Which column or field is which: source=from,target=to,asset=coin."),
]
DateOrder = Annotated[
    str | None, Option("--date-order", help="How to read 03/04/2024: dmy or mdy.")
]
Since = Annotated[
    str | None,
    Option("--since", metavar="TIME", help="Read from this date, ISO time or epoch second on."),
]
Until = Annotated[
    str | None, Option("--until", metavar="TIME", help="Read up to and including this time or day.")
]
Strict = Annotated[bool, Option("--strict", help="Stop at the first record that cannot be read.")]
Scheduler = Annotated[
    str | None, Option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to work on.")
]


Node = Annotated[
    str | None,
    Option("--node", metavar="URL", help="Bitcoin Core's RPC port; may hold user:password@."),
]
Cookie = Annotated[
    str | None,
    Option("--cookie", metavar="FILE", help="The node's cookie file, if not in its usual place."),
]
Esplora = Annotated[str | None, Option("--esplora", metavar="URL", help="An Esplora server's API.")]
FromHeight = Annotated[
    int | None,
    Option("--from-height", min=0, metavar="H", help="The first block; by default a window back."),
]
Mempool = Annotated[bool, Option("--mempool", help="Read unconfirmed transactions too.")]


def chain_flags(
    node: str | None, cookie: str | None, esplora: str | None, height: int | None, mempool: bool
) -> dict[str, object]:
    """The settings that the options for reading a chain stand for."""
    flags: dict[str, object] = {
        "node.url": node,
        "node.cookie_file": cookie,
        "esplora.url": esplora,
    }
    for table in ("node", "esplora"):
        flags |= {f"{table}.from_height": height, f"{table}.mempool": mempool}
    return flags


def check_chain_flags(
    config: Config, cookie: str | None, height: int | None, mempool: bool
) -> None:
    """Refuse those that would have no effect."""
    if cookie and not config.node.url:
        raise InputError("--cookie goes with --node URL")
    if (height is not None or mempool) and not (config.node.url or config.esplora.url):
        raise InputError("--from-height and --mempool go with --node URL or --esplora URL")


def configure(file: Path | None, settings: list[str] | None, flags: Mapping[str, object]) -> Config:
    """The config of a command. `flags` holds values by setting; None and False are unset."""
    from streamd.config_loader import load_config

    overrides: dict[str, object] = {}
    for setting in settings or ():
        key, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f'--set takes KEY=VALUE, not "{setting}"')
        overrides[key.strip()] = value
    given = {key: value for key, value in flags.items() if value is not None and value is not False}
    return load_config(file, overrides | given, os.environ)
