"""`streamd serve`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from streamd.cli.options import CONFIG, Shared, taking


@taking("listen", *CONFIG)
def serve(
    shared: Shared,
    folder: Annotated[Path, Argument(metavar="DIR", help="The --out folder of a replay.")],
) -> None:
    """Open a finished replay in the dashboard."""
    config = shared.config()

    from streamd.replay.folder import open_replay
    from streamd.replay.takeover import STATE
    from streamd.state.inputs import Inputs
    from streamd.web import server
    from streamd.web.context import RequestContext

    replayed = open_replay(folder, config)
    try:
        name, inputs = folder.resolve().name, Inputs.load(folder / STATE)
        context = RequestContext.of_replay(replayed.engine, replayed.history, name, inputs)
        server.serve(context, config)
    finally:
        replayed.history.close()
