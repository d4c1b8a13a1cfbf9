"""`streamd sql`."""

import signal
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def sql(
    folder: Annotated[
        Path, Argument(metavar="FOLDER", help="A state folder, or a replay's folder.")
    ],
    query: Annotated[str, Argument(metavar="QUERY", help="One SELECT, in DuckDB's dialect.")],
    memory_mb: Annotated[
        int, Option(min=16, metavar="N", help="The most memory for sorts, joins and groups.")
    ] = 1000,
) -> None:
    """Query transfers, alerts, cases and labels, and print CSV. It changes nothing."""
    from streamd.cli.reading import note
    from streamd.sql.query import run_query

    # Python would hear Ctrl-C only once DuckDB has rows to give, and there is nothing to tidy up.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    run_query(folder, query.encode(errors="replace").decode(), sys.stdout, note, memory_mb)
