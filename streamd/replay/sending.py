"""`--send-alerts`: a finished replay's alerts to the configured receivers."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from msgspec.structs import replace

from connectors.sinks import Sink
from streamd.delivery.dispatch import Dispatch
from streamd.findings.records import Findings
from streamd.replay.folder import STATE
from streamd.replay.job import Job, ReplayProgress, StoppedError
from streamd.state.folder import HISTORY
from streamd.state.history import History

_ATTEMPTS = 5


def send_alerts(job: Job, sinks: Sequence[Sink], onlooker: ReplayProgress) -> None:
    """Each alert as it fired and, if it did, as it resolved; at the daemon's rate."""
    with (
        closing(History(job.out / STATE / HISTORY, read_only=True)) as history,
        TemporaryDirectory(prefix="streamd-") as folder,
        closing(History(Path(folder) / HISTORY)) as queue,
    ):
        config = replace(job.config, state=replace(job.config.state, outbox_limit=2**62))
        dispatch = Dispatch(sinks, queue.outbox, config, f"http://{config.server.listen}")
        alerts = list(history.each_alert())
        fired = (replace(alert, status="firing", resolved_time=None) for alert in alerts)
        queue.record(Findings(alerts=(*fired, *alerts)))
        couriers = dispatch.couriers
        while couriers:
            if onlooker.wants_stop():
                raise StoppedError("stopped before every alert was sent")
            time.sleep(min(0.5, *(courier.step(time.monotonic()) for courier in couriers)))
            couriers = [c for c in couriers if c.failures < _ATTEMPTS and not c.is_idle]
        for sink in sinks:
            sink.close()
        if failed := [courier.name for courier in dispatch.couriers if not courier.is_idle]:
            raise OSError(
                f"the replay is complete, but its alerts did not all reach {', '.join(failed)}; "
                "--resume --send-alerts tries again"
            )
