"""`streamd demo`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from streamd.cli.options import CONFIG, Shared, taking

if TYPE_CHECKING:
    from streamd.compute.signals import Signals
    from streamd.config import Config

# The stream is a quickened one, so its ticks, window and recomputes are too.
_PACE = ("tick=2s", "window=2h", "recompute.interval=30s")


@taking("listen", "seed", "threads", *CONFIG)
def demo(shared: Shared) -> None:
    """Run the daemon on a built-in stream with planted groups. It needs nothing else."""
    shared["set"] = [*_PACE, *(shared["set"] or ())]
    config = shared.config()

    from streamd.daemon.process import run_process

    run_process(config.daemon.log_format, partial(_show, shared.config))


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
            own=source.own,
        )
        service = Service(config, parts, signals)
        print(f"Dashboard: {service.server.url}/  (Ctrl-C stops the demo)", flush=True)
        service.run()
