"""A replay's output folder: opening it again."""

from __future__ import annotations

from pathlib import Path

from msgspec.structs import replace

from connectors.archive.layout import FOLDER
from connectors.errors import InputError
from connectors.tags import Tag
from streamd.archive.past import Finished
from streamd.archive.progress import Progress
from streamd.compute.serialization import StateArrays, unnest, unpack
from streamd.config import Config
from streamd.engine import Engine
from streamd.graph.window import Graph
from streamd.replay.takeover import OUTPUTS, STATE, SUMMARY
from streamd.state.checkpoint import DamagedError, read_checkpoint
from streamd.state.folder import CHECKPOINT, HISTORY
from streamd.state.history import History
from streamd.state.own import saved_own
from streamd.state.position import POSITION_ARRAY, SourcePosition
from streamd.tracing.settings import WatchSettings
from streamd.tracing.watchlist import Lists


def is_replay(folder: Path) -> bool:
    """Whether a replay wrote this folder, be it finished or not."""
    return (folder / STATE / CHECKPOINT).is_file() or (
        (folder / SUMMARY).is_file() and all(path.name in OUTPUTS for path in folder.iterdir())
    )


def open_replay(
    folder: Path, config: Config | None = None, more: Lists | None = None
) -> tuple[Engine, History]:
    """A finished replay, to read, with `more` lists beside its own.

    Only `config`'s threads, server and dashboard count.
    """
    (saved, earlier, tags), config = _finished(Path(folder)), config or Config()
    lists = with_lists_of(Path(folder), earlier, tags, more or Lists(WatchSettings()))
    watch = replace(
        earlier.watch, addresses=lists.settings.addresses, services=lists.settings.services
    )
    given = {"threads": config.threads, "server": config.server, "dashboard": config.dashboard}
    config = replace(earlier, watch=watch, **given)
    engine = Engine.restore(unnest("engine", saved), config, lists.tags, own=lists.own)
    return engine, History(Path(folder) / STATE / HISTORY, read_only=True)


def with_lists_of(folder: Path, earlier: Config, tags: tuple[Tag, ...], lists: Lists) -> Lists:
    """`lists`, and after them those of the replay that ran with the `earlier` config and `tags`."""
    watch = lists.settings
    addresses = tuple(dict.fromkeys(watch.addresses + earlier.watch.addresses))
    services = tuple(dict.fromkeys(watch.services + earlier.watch.services))
    return Lists(
        replace(watch, addresses=addresses, services=services),
        tuple(dict.fromkeys(lists.tags + tags)),
        lists.own.joined(saved_own(folder / STATE)),
    )


def open_graph(folder: Path) -> tuple[Graph, Config, tuple[Tag, ...]]:
    """A finished replay's last window, the settings that its results depend on, and its tags."""
    saved, config, tags = _finished(folder)
    graph = Graph.restore(unnest("engine/graph", saved), config.window, config.max_edges)
    return graph, config, tags


def open_settings(folder: Path) -> tuple[Config, tuple[Tag, ...]]:
    """The same without the window."""
    return _finished(folder, only=POSITION_ARRAY)[1:]


def open_archive(folder: Path) -> Finished | None:
    """A finished replay's archive; None if it kept none, or that was removed."""
    state, archive = Path(folder) / STATE, Path(folder) / STATE / FOLDER
    saved = SourcePosition.of(read_checkpoint(state / CHECKPOINT, only=POSITION_ARRAY)).archive
    return Finished(archive, Progress.of(saved)) if saved and archive.is_dir() else None


def first_time_of(folder: Path) -> float | None:
    """The time of the first record that a finished replay read."""
    name = "engine/header"
    return unpack(read_checkpoint(folder / STATE / CHECKPOINT, only=name)[name], dict)["first_time"]


def _finished(folder: Path, only: str | None = None) -> tuple[StateArrays, Config, tuple[Tag, ...]]:
    state = folder / STATE
    try:
        saved = read_checkpoint(state / CHECKPOINT, only=only)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{folder} holds no replay; make one with `streamd replay FILE --out {folder}`,"
            " without --no-analysis"
        ) from None
    except DamagedError as error:
        raise InputError(f"{state / CHECKPOINT} is damaged: {error}; replay it again") from error
    last = SourcePosition.of(saved)
    if last.driver == "replay" and not last.finished:
        raise InputError(f"the replay in {folder} did not finish; run it again with --resume")
    return saved, last.config(), last.tags
