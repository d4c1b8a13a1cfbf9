"""`streamd restore`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamd.cli.options import Shared
from streamd.cli.user import operator, state_folder


def restore(
    state: Annotated[
        Path, Argument(metavar="STATE", help="A stopped daemon's state folder, or a replay's.")
    ],
    backup: Annotated[
        Path | None, Option(metavar="FILE", help="This backup, and not the newest sound one.")
    ] = None,
) -> None:
    """Put back the notes, labels and audit trail from a backup."""
    from streamd.state.backups import restore_notes

    used, set_aside = restore_notes(state_folder(Shared(), state), operator(), backup)
    print(f"Restored the notes from {used}.")
    if set_aside:
        print(f"The file that was there is now {set_aside}.")
