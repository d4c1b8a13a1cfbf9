"""`streamd serve`."""

from contextlib import closing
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

    engine, history = open_replay(folder, config)
    with closing(history):
        name, inputs = folder.resolve().name, Inputs.load(folder / STATE)
        server.serve(RequestContext.of_replay(engine, history, name, inputs), config)
