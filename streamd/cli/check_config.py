"""`streamd check-config`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from streamd.cli.options import Shared, taking


@taking("set")
def check_config(shared: Shared, file: Annotated[Path, Argument(help="A TOML config.")]) -> None:
    """Report every error in a config, by key."""
    Shared(shared, config=file).config()
    print(f"{file}: ok")
