"""A replay's output folder: taking it over, and opening it again afterwards."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from msgspec.structs import replace

from connectors.errors import InputError
from connectors.tags import Tag
from streamd.compute.serialization import StateArrays, unnest
from streamd.config import Config
from streamd.config_loader import load_config, setting_types
from streamd.state.checkpoint import DamagedError, read_checkpoint
from streamd.state.folder import CHECKPOINT, HISTORY, PREVIOUS, StateFolder
from streamd.state.position import POSITION_ARRAY, SourcePosition
from streamd.state.rejects import REJECTS

if TYPE_CHECKING:
    from streamd.engine import Engine
    from streamd.graph.window import Graph
    from streamd.state.history import History

STATE = "state"
SUMMARY = "summary.json"
OUTPUTS = (
    SUMMARY,
    "communities.jsonl",
    "alerts.jsonl",
    "centrality.csv",
    "clusters.csv",
    "backtest.json",
    "report.html",
    REJECTS,
)


class Replayed(NamedTuple):
    engine: Engine
    history: History


class ReplayedGraph(NamedTuple):
    graph: Graph  # the last window
    config: Config  # the settings that its results depend on
    tags: tuple[Tag, ...]


def is_replay(folder: Path) -> bool:
    """Whether a replay wrote this folder, be it finished or not."""
    return (folder / STATE / CHECKPOINT).is_file() or (
        (folder / SUMMARY).is_file() and all(path.name in OUTPUTS for path in folder.iterdir())
    )


def open_replay(folder: Path, config: Config | None = None) -> Replayed:
    """A finished replay, to read. Only `config`'s threads, server and dashboard count."""
    from streamd.engine import Engine
    from streamd.state.history import History

    (saved, earlier, tags), config = _finished(Path(folder)), config or Config()
    own = {"threads": config.threads, "server": config.server, "dashboard": config.dashboard}
    engine = Engine.restore(unnest("engine", saved), replace(earlier, **own), tags)
    return Replayed(engine, History(Path(folder) / STATE / HISTORY, read_only=True))


def open_graph(folder: Path) -> ReplayedGraph:
    """A finished replay's graph, without its findings."""
    from streamd.graph.window import Graph

    saved, config, tags = _finished(folder)
    graph = Graph.restore(unnest("engine/graph", saved), config.window, config.max_edges)
    return ReplayedGraph(graph, config, tags)


def _finished(folder: Path) -> tuple[StateArrays, Config, tuple[Tag, ...]]:
    state = folder / STATE
    try:
        saved = read_checkpoint(state / CHECKPOINT)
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
    known = dict(setting_types())
    settings = {k: v for k, v in last.settings.items() if k in known and v is not None}
    return saved, load_config(overrides=settings), last.tags


def make_folder(out: Path, files: list[str]) -> None:
    """Make the output folder, unless the replay would destroy something by writing there."""
    outputs = {(out / name).resolve() for name in OUTPUTS}
    for file in files:
        if (
            Path(file).resolve() in outputs
            or Path(file).resolve() in (out / STATE).resolve().parents
        ):
            raise InputError(f"the output would land among the input, {file}; choose another --out")
    for name in (CHECKPOINT, PREVIOUS):
        with suppress(OSError, DamagedError):
            _refuse_daemon_state(read_checkpoint(out / STATE / name, only=POSITION_ARRAY), out)
    try:
        out.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"cannot write to {out}: {error.strerror}; choose another --out"
        ) from error


def clear_outputs(out: Path, state: StateFolder | None) -> None:
    """Remove an earlier replay's files, so that none of them passes for this one's."""
    for name in OUTPUTS:
        (out / name).unlink(missing_ok=True)
    if state:
        state.clear()


def _refuse_daemon_state(saved: StateArrays, out: Path) -> None:
    if SourcePosition.of(saved).driver == "daemon":
        raise InputError(f"{out / STATE} holds a daemon's state; choose another --out")
