"""`streamd replay`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from connectors.errors import InputError
from streamd.cli.options import ANALYSIS, CONFIG, INPUT, LISTS, Files, Shared, taking


@taking("window", *ANALYSIS, "scheduler", *INPUT, *CONFIG)
def replay(
    shared: Shared,
    files: Files,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")],
    labels: Annotated[
        Path | None, Option(metavar="FILE", help="Labelled nodes, for precision and recall.")
    ] = None,
    no_analysis: Annotated[
        bool, Option("--no-analysis", help="Only build the graph and write summary.json.")
    ] = False,
    resume: Annotated[bool, Option("--resume", help="Go on from DIR's last checkpoint.")] = False,
    send_alerts: Annotated[
        bool, Option("--send-alerts", help="Send the alerts to the configured receivers.")
    ] = False,
    spans: Annotated[
        int, Option(min=1, max=10_000, metavar="N", help="Split the log's time into N parts.")
    ] = 1,
) -> None:
    """Run history through the daemon's engine, and write what it finds to a folder."""
    start = time.monotonic()
    from connectors.sinks import build_sinks
    from connectors.watchlists import ListLoader, load_labels
    from streamd.cli.reading import load_lists, note, note_counts, refuse_replays
    from streamd.compute.announce import announce_compilation
    from streamd.compute.signals import Signals
    from streamd.replay.closing import closing_summary
    from streamd.replay.job import ReplayJob, ReplayProgress
    from streamd.replay.progress import show_progress
    from streamd.replay.takeover import make_folder

    analysing = {"--resume": resume, "--send-alerts": send_alerts, "--spans": spans > 1}
    listing = {f"--{name}": shared[name] for name in LISTS}
    for flag, given in (analysing | {"--labels": labels} | listing).items():
        if no_analysis and given:
            raise InputError(f"{flag} needs the analysis; leave out it or --no-analysis")
    if resume and spans > 1:
        raise InputError("a split replay cannot be resumed; leave out --resume or --spans")
    refuse_replays(files)
    config = shared.config()
    sinks = build_sinks(config.alerts, config.kafka) if send_alerts else []
    if send_alerts and not sinks:
        raise InputError("--send-alerts needs a receiver in [alerts], such as alerts.webhook")
    lists = ListLoader(note)
    job = ReplayJob(files, out, config, labels=load_labels(labels) if labels else None)
    if not no_analysis:
        from streamd.tracing.watchlist import Watchlist

        _, tags, own = load_lists(lists, config)
        note_counts(Watchlist(config.watch, tags, own=own))
        job = replace(job, tags=tags, own=own)
    make_folder(out, files, analysis=not no_analysis)
    signals = Signals(lambda: note("stopping after this batch; a second signal ends it at once"))
    signals.catch_stop()
    is_serial = no_analysis or shared["threads"] == 1
    announce_compilation(note, rehearse=not is_serial)
    with show_progress() as advance:
        progress = ReplayProgress(note, advance, lambda: signals.stop, lists.check_batch)
        # Each driver loads only what it needs: without analysis, no report and no history.
        if no_analysis:
            from streamd.replay.graph_only import replay_graph

            outcome = replay_graph(job, progress)
        elif spans > 1:
            from streamd.replay.split.driver import replay_in_spans

            outcome = replay_in_spans(job, progress, spans)
        else:
            from streamd.replay import driver

            outcome = driver.replay(job, progress, resume=resume)
    print(closing_summary(job, outcome, time.monotonic() - start), flush=True)
    if sinks:
        from streamd.replay import sending

        sending.send_alerts(job, sinks, progress)
