"""`streamd rewind`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from connectors.errors import InputError


def rewind(
    state: Annotated[Path, Argument(metavar="STATE", help="A stopped daemon's state folder.")],
    to: Annotated[
        str, Option(metavar="TIME", help="The stream's true time: an ISO time, or now.")
    ] = "now",
    reread: Annotated[
        bool, Option("--reread", help="Forget the offsets too, to begin at kafka.start again.")
    ] = False,
) -> None:
    """Set a daemon's clock back after wrong stamps, and keep the rest of its state."""
    from connectors.stamps import date_of
    from connectors.wording import counted
    from streamd.daemon.rewinding import rewind_state

    try:
        moment = datetime.now(UTC) if to == "now" else datetime.fromisoformat(to)
    except ValueError:
        raise InputError(f'--to is "now" or a time like 2024-03-01T12:00:00Z, not "{to}"') from None
    time = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    clock, dropped, kept = rewind_state(state, time, reread=reread)
    print(
        f"The stream's time went back from {date_of(clock)} to {date_of(time)}. "
        f"Dropped {counted(dropped, 'transfer')} stamped after that, and kept {kept:,}."
    )
    if reread:
        print(f"Start the daemon with --set kafka.start={date_of(time)} to read on from there.")
