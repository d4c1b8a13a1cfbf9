"""`streamd serve`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Argument

from streamd.cli.options import CONFIG, LISTS, Shared, taking


@taking("listen", *LISTS, *CONFIG)
def serve(
    shared: Shared,
    folder: Annotated[Path, Argument(metavar="DIR", help="The --out folder of a replay.")],
) -> None:
    """Open a finished replay in the dashboard."""
    config = shared.config()

    from connectors.watchlists import ListLoader
    from streamd.cli.reading import load_lists, note, note_counts
    from streamd.replay.folder import open_archive, open_replay
    from streamd.replay.takeover import STATE
    from streamd.state.inputs import Inputs
    from streamd.web import server
    from streamd.web.context import RequestContext

    engine, history = open_replay(folder, config, load_lists(ListLoader(note), config))
    note_counts(engine.watchlist)
    with closing(history):
        name, inputs = folder.resolve().name, Inputs.load(folder / STATE)
        context = RequestContext.of_replay(engine, history, name, inputs, open_archive(folder))
        server.serve(context, config)
