"""`streamd check-config`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from streamd.cli.options import Settings, configure


def check_config(
    file: Annotated[Path, Argument(help="A TOML config.")], settings: Settings = None
) -> None:
    """Report every error in a config, by key."""
    configure(file, settings, {})
    print(f"{file}: ok")
