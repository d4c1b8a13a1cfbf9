"""The options that several commands share. Each stands for a setting, as a row of one table."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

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
Links = Annotated[
    list[str] | None,
    Option(metavar="DEPOSIT=PAYOUT", help="Cross a bridge by these transactions; may be repeated."),
]
Command = Callable[..., None]


class _Shared(NamedTuple):
    settings: str  # those that it sets, separated by spaces
    type: Any
    metavar: str | None
    help: str
    min: int | None = None


# By the option's name, with _ for -.
_SHARED = {
    "config": _Shared("", Path, "FILE", "A TOML config."),
    "set": _Shared("", list[str], "KEY=VALUE", "Any setting; may be repeated."),
    "seed": _Shared("seed", int, None, "Seed of all random choices."),
    "threads": _Shared("threads", int, None, "Threads to use; all cores by default."),
    "window": _Shared("window", str, None, "How much history to hold: 90m, 30d (default) or all."),
    "scheduler": _Shared("recompute.scheduler", str, "ADDRESS", "A Dask scheduler to work on."),
    "listen": _Shared("server.listen", str, "HOST:PORT", "Where to serve; 127.0.0.1:9464."),
    "brokers": _Shared("kafka.brokers", str, "HOST:PORT", "Kafka brokers, separated by commas."),
    "watch": _Shared(
        "watch.lists", list[str], "FILE", "A list of addresses to watch; may be repeated."
    ),
    "tags": _Shared(
        "watch.tags", list[str], "FILE", "Labels and categories; watches nothing. May be repeated."
    ),
    "own": _Shared(
        "watch.own", list[str], "FILE", "Our addresses, or CSV address,customer; may be repeated."
    ),
    "format": _Shared(
        "input.format", str, None, "The input format; detected from content by default."
    ),
    "columns": _Shared(
        "input.columns", str, None, "Which column or field is which: source=from,target=to."
    ),
    "date_order": _Shared("input.date_order", str, None, "How to read 03/04/2024: dmy or mdy."),
    "strict": _Shared("input.strict", bool, None, "Stop at the first record that cannot be read."),
    "since": _Shared("input.since", str, "TIME", "Read from this date, time or epoch second."),
    "until": _Shared("input.until", str, "TIME", "Read up to and including this time or day."),
    "node": _Shared("node.url", str, "URL", "Bitcoin Core's RPC port; may hold user:password@."),
    "cookie": _Shared(
        "node.cookie_file", str, "FILE", "The node's cookie file, if not in its usual place."
    ),
    "esplora": _Shared("esplora.url", str, "URL", "An Esplora server's API."),
    "etherscan": _Shared("etherscan.url", str, "URL", "Etherscan's API, or one like it."),
    "evm": _Shared("evm.url", str, "URL", "An Ethereum node or provider, on any such chain."),
    "from_height": _Shared(
        "node.from_height esplora.from_height evm.from_height",
        int,
        "H",
        "The first block; by default a window back.",
        min=0,
    ),
    "mempool": _Shared(
        "node.mempool esplora.mempool", bool, None, "Read unconfirmed transactions too."
    ),
}
CONFIG = ("config", "set")
INPUT = ("format", "columns", "date_order", "strict", "since", "until")
CHAIN = ("node", "cookie", "esplora", "evm", "from_height", "mempool")
_LISTS_TAKE = {
    "watch": "addresses. To watch one address, use --set watch.addresses=ADDRESS",
    "tags": "addresses with their labels and categories",
    "own": "our addresses, one on each line",
}
LISTS = tuple(_LISTS_TAKE)
ANALYSIS = (*LISTS, "seed", "threads")


class Shared(dict[str, Any]):
    """What a command was given for its shared options, by name; None or False where nothing."""

    def config(self, flags: Mapping[str, object] | None = None) -> Config:
        """The config, read anew. `flags` holds what the command's own options set, by setting."""
        self._check_lists()
        given = {key: self[name] for name in self for key in _SHARED[name].settings.split()}
        return configure(self.get("config"), self.get("set"), {**given, **(flags or {})})

    def check_chain(self, config: Config) -> None:
        """Refuse the options of `CHAIN` that would have no effect."""
        if self["cookie"] and not config.node.url:
            raise InputError("--cookie goes with --node URL")
        reads_bitcoin = config.node.url or config.esplora.url
        if self["mempool"] and not reads_bitcoin:
            raise InputError("--mempool goes with --node URL or --esplora URL")
        if self["from_height"] is not None and not (reads_bitcoin or config.evm.url):
            raise InputError("--from-height goes with --node URL, --esplora URL or --evm URL")

    def _check_lists(self) -> None:
        """These options are easily given an address, in the place of a file."""
        for name, takes in _LISTS_TAKE.items():
            for path in self.get(name) or ():
                try:
                    Path(path).stat()
                except FileNotFoundError as error:
                    advice = f"--{name} takes a file or folder of {takes}"
                    raise InputError(f"cannot read {path}: {error.strerror}; {advice}") from None
                except OSError:
                    continue  # reading it says what is wrong


def taking(*names: str) -> Callable[[Command], Command]:
    """Give a command these shared options after its own. Its first parameter gets their values."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_shared(**arguments: Any) -> None:
            command(Shared({name: arguments.pop(name) for name in names}), **arguments)

        # Typer reads a command's options from its signature and its annotations.
        _, *own = inspect.signature(command, eval_str=True).parameters.values()
        parameters = [*own, *map(_parameter, names)]
        with_shared.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_shared.__annotations__ = {each.name: each.annotation for each in parameters}
        return with_shared

    return decorate


def _parameter(name: str) -> inspect.Parameter:
    _, kind, metavar, help, least = _SHARED[name]
    option = Option(f"--{name.replace('_', '-')}", metavar=metavar, help=help, min=least)
    default, kind = (False, kind) if kind is bool else (None, kind | None)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )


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
