"""`streamd user`."""

import getpass
import sys
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from connectors.errors import InputError
from streamd.cli.options import CONFIG, Shared, taking

if TYPE_CHECKING:
    from streamd.state.audit import Author

Name = Annotated[str, Argument(metavar="NAME", help="As the audit will show it.")]
State = Annotated[
    Path | None,
    Option(metavar="DIR", help="A state folder, or a replay's folder; state.directory by default."),
]


@taking(*CONFIG)
def add(
    shared: Shared,
    name: Name,
    role: Annotated[
        Literal["viewer", "analyst", "admin"],
        Option(help="Viewers read, analysts also write, admins also manage users."),
    ],
    state: State = None,
) -> None:
    """Add a user, and print her token. It is shown only this once."""
    from streamd.state.folder import HISTORY, NOTES
    from streamd.state.notes import Notes
    from streamd.state.users import Users

    folder = state_folder(shared, state, must_exist=False)
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / HISTORY).exists():  # a mistyped folder would leave the real server open
        print(f"streamd: no daemon or replay has used {folder} yet", file=sys.stderr)
    with closing(Notes(folder / NOTES)) as notes:
        print(Users(folder).add(notes, operator(), name, role))


@taking(*CONFIG)
def list_(shared: Shared, state: State = None) -> None:
    """List the users, as CSV."""
    from connectors.spreadsheet import write_csv
    from connectors.wording import iso_moment
    from streamd.state.users import Users

    accounts = Users(state_folder(shared, state)).all()
    columns = {
        "name": [it.name for it in accounts],
        "role": [it.role for it in accounts],
        "token_made": [iso_moment(it.token_time) for it in accounts],
    }
    write_csv(sys.stdout, columns)


@taking(*CONFIG)
def remove(shared: Shared, name: Name, state: State = None) -> None:
    """Remove a user. Her token is refused from the next request on."""
    from streamd.state.folder import NOTES
    from streamd.state.notes import Notes
    from streamd.state.users import Users

    folder = state_folder(shared, state)
    with closing(Notes(folder / NOTES)) as notes:
        (users := Users(folder)).remove(notes, operator(), name)
    if not users.all():
        print("streamd: no user is left, and the server still asks for a token", file=sys.stderr)


user = (
    "Add, list and remove the people who may sign in.",
    {"add": add, "list": list_, "remove": remove},
)


def state_folder(shared: Shared, given: Path | None, *, must_exist: bool = True) -> Path:
    """Where the notes are. A replay keeps them in a folder inside its own."""
    from streamd.replay.takeover import STATE
    from streamd.state.folder import HISTORY, NOTES

    folder = given or Path(shared.config().state.directory)
    if any((folder / STATE / name).exists() for name in (HISTORY, NOTES)):
        return folder / STATE
    if not folder.is_dir() and (must_exist or folder.exists()):
        raise InputError(f"{folder} is no folder; name a state folder, or a replay's folder")
    return folder


def operator() -> "Author":
    """The author of a command's writes. No user's name can hold a colon."""
    from streamd.state.audit import Author

    with suppress(KeyError, OSError):  # in a container, the account may have no name
        return Author(f"shell:{getpass.getuser()}")
    return Author("shell:unknown")
