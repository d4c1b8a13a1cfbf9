"""`--send-alerts`: a finished replay's alerts to the configured receivers."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from msgspec.structs import replace

from connectors.sinks import Sink
from streamd.delivery.senders import AlertSenders
from streamd.findings.records import Findings
from streamd.replay.job import ReplayJob, ReplayProgress
from streamd.replay.takeover import STATE
from streamd.state.folder import HISTORY
from streamd.state.history import History
from streamd.web.links import alert_link

_ATTEMPTS = 5


def send_alerts(job: ReplayJob, sinks: Sequence[Sink], progress: ReplayProgress) -> None:
    """Each alert as it fired and, if it did, as it resolved; at the daemon's rate."""
    with (
        closing(History(job.out / STATE / HISTORY, read_only=True)) as history,
        TemporaryDirectory(prefix="streamd-") as folder,
        closing(History(Path(folder) / HISTORY)) as queue,
    ):
        config = job.config
        link = partial(alert_link, config.dashboard.url or f"http://{config.server.listen}")
        senders = AlertSenders(sinks, queue.outbox, link, config.daemon.alerts_per_minute, 2**62)
        alerts = [replace(alert, raised_from=None) for alert in history.each_alert()]
        firing: dict[str, Any] = {"merged_into": None, "taken_back": False}
        fired = (
            replace(alert, status="firing", resolved_time=None, resolution="", **firing)
            for alert in alerts
        )
        queue.record(Findings(alerts=(*fired, *alerts)))
        busy = senders.all
        while busy:
            progress.stop_if_asked(before="every alert was sent")
            time.sleep(min(0.5, *(sender.step(time.monotonic()) for sender in busy)))
            busy = [it for it in busy if it.backoff.failures < _ATTEMPTS and not it.is_idle]
        for sink in sinks:
            sink.close()
        if failed := [it.name for it in senders.all if it.set_aside or not it.is_idle]:
            raise OSError(
                f"the replay is complete, but its alerts did not all reach {', '.join(failed)}; "
                "--resume --send-alerts tries again"
            )
