"""`streamd demo`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from streamd.cli.options import ConfigFile, Seed, Settings, Threads, configure
from streamd.cli.run import Listen

if TYPE_CHECKING:
    from streamd.compute.signals import Signals
    from streamd.config import Config

# The stream is a quickened one, so its ticks, window and recomputes are too.
_PACE = {"tick": "2s", "window": "2h", "recompute.interval": "30s"}


def demo(
    listen: Listen = None,
    seed: Seed = None,
    threads: Threads = None,
    config_file: ConfigFile = None,
    settings: Settings = None,
) -> None:
    """Run the daemon on a built-in stream with planted groups. It needs nothing else."""
    pace = [f"{key}={value}" for key, value in _PACE.items()]
    flags = {"server.listen": listen, "seed": seed, "threads": threads}
    read_config = partial(configure, config_file, pace + (settings or []), flags)
    config = read_config()

    from streamd.daemon.process import run_process

    run_process(config.daemon.log_format, partial(_show, read_config))


def _show(read_config: Callable[[], Config], signals: Signals) -> None:
    import os
    import shutil
    from tempfile import TemporaryDirectory

    from msgspec.structs import replace

    from connectors.sinks import build_sinks
    from connectors.sources.synthetic.source import SyntheticSource
    from streamd.daemon.daemon import DaemonParts
    from streamd.daemon.service import Service

    with TemporaryDirectory(prefix="streamd-demo-") as folder:

        def read_demo_config() -> Config:
            config = read_config()
            return replace(config, state=replace(config.state, directory=folder))

        def leave() -> None:
            """There is nothing to save, so Ctrl-C need not wait for the compiler."""
            shutil.rmtree(folder, ignore_errors=True)
            os._exit(0)

        signals.on_stop = leave
        config = read_demo_config()
        source = SyntheticSource.demo(config.seed)
        parts = DaemonParts(
            mode="demo",
            description="a synthetic stream",
            open_source=lambda _: source,
            read_config=read_demo_config,
            sinks=build_sinks(config.alerts, config.kafka),
            tags=source.tags,
        )
        service = Service(config, parts, signals)
        print(f"Dashboard: {service.server.url}/  (Ctrl-C stops the demo)", flush=True)
        service.run()
