"""`streamd serve`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from streamd.cli.options import ConfigFile, Settings, configure


def serve(
    folder: Annotated[Path, Argument(metavar="DIR", help="The --out folder of a replay.")],
    listen: Annotated[
        str | None, Option("--listen", metavar="HOST:PORT", help="Where to serve it.")
    ] = None,
    config_file: ConfigFile = None,
    settings: Settings = None,
) -> None:
    """Open a finished replay in the dashboard."""
    config = configure(config_file, settings, {"server.listen": listen})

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
