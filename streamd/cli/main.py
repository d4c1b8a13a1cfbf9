"""The `streamd` command. Command modules import their heavy dependencies only when they run."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup, TyperOption

from connectors.errors import InputError

COMMANDS = (
    "demo",
    "run",
    "replay",
    "backtest",
    "serve",
    "produce",
    "fetch",
    "edges",
    "centrality",
    "clusters",
    "communities",
    "trace",
    "screen",
    "wallets",
    "sql",
    "user",
    "restore",
    "rewind",
    "check-config",
)


def _unlabelled(parameters: list[Any]) -> list[Any]:
    """Typer would show `<bool>` beside an option that takes no value."""
    for parameter in parameters:
        if isinstance(parameter, TyperOption) and parameter.is_flag:
            parameter.metavar = ""
    return parameters


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _unlabelled(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _unlabelled(super().get_params(ctx))


def build_app(names: tuple[str, ...] = COMMANDS) -> typer.Typer:
    """The command `a-b` is the function `a_b` of the module `streamd.cli.a_b`.

    A command that has others under it is its help text and their functions, by name.
    """
    app = typer.Typer(
        cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )
    app.callback()(_streamd)
    for name in names:
        function = name.replace("-", "_")
        command = getattr(import_module(f"streamd.cli.{function}"), function)
        if callable(command):
            app.command(name, cls=_Command)(command)
            continue
        help, commands = command
        app.add_typer(group := typer.Typer(cls=_Group, no_args_is_help=True), name=name, help=help)
        for word, each in commands.items():
            group.command(word, cls=_Command)(each)
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"streamd {version('streamd')}")
        raise typer.Exit


def _streamd(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Follow dirty money, and find laundering, in a stream of payments."""


def main() -> None:
    """Run a command. Bad input ends with status 2, and a failing system with 1."""
    # Imports and batches make many objects and few cycles, and what is left at the end needs no
    # collecting.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    # streamd shares out its own work, and OpenBLAS's idle threads spin for a while at each start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # results are UTF-8, whatever the locale
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    chosen = tuple(name for name in COMMANDS if sys.argv[1:2] == [name])
    try:
        build_app(chosen or COMMANDS)(prog_name="streamd")
    except InputError as error:
        _fail(error, status=2)
    except BrokenPipeError:
        # The reader has seen enough, as `head` does. Keep the interpreter's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        _fail(error, status=1)


def _fail(error: Exception, status: int) -> None:
    for line in str(error).splitlines():
        print(f"streamd: {line}", file=sys.stderr)
    sys.exit(status)
