"""A daemon in the test's process, the messages that it reads, and the person whom it pages."""

import json

from connectors.events import EventBatch
from connectors.formats.messages import MessageDecoder
from connectors.sources.live import LiveSource
from streamd.daemon.daemon import Daemon, DaemonParts
from streamd.web.metrics import Metrics
from tests.support.in_process import Inbox, InlineWorkers, configured

START, HOUR, DAY = 1_600_000_020, 3600, 86_400
_SETTINGS = {
    "threads": 1,
    "recompute__periodic": False,
    "daemon__quiet": "0s",
    "daemon__alerts_per_minute": 1_000_000,
    "state__checkpoint_interval": "1000d",  # so that the test decides when one is written
}


class Topic(LiveSource):
    """Each poll decodes one list of messages. A quiet poll follows it, which closes the tick."""

    def __init__(self, polls, position, settings):
        self._polls, self.done, self.is_resting = polls, int(position or 0), False
        self._decoder = MessageDecoder(settings, lambda note: None)

    def poll(self, timeout_seconds):
        self.is_resting = not self.is_resting and self.done < len(self._polls)
        if not self.is_resting:
            return EventBatch.empty()
        batch, _ = self._decoder.decode(self._polls[self.done], str)
        assert not batch.rejects
        self.done += 1
        return EventBatch.concat([self._decoder.chain.push(batch), self._decoder.chain.flush()])

    def lag(self):
        return len(self._polls) - self.done

    def position(self):
        return b"%d" % self.done


class Desk:
    """Write `a__b` for the setting `a.b`. `polls` is all that the source has had."""

    def __init__(self, folder, tags=(), **settings):
        self.config, self._tags = configured(folder, **(_SETTINGS | settings)), tags
        self.polls, self.inbox = [], Inbox()
        self._start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.daemon.close()

    def read(self, *records):
        """Hand it these records as one tick, and return the pages that follow."""
        self.polls.append([json.dumps(record).encode() for record in records])
        return self._catch_up()

    def pay(self, *rows):
        """Each row is a source, a target, an amount, and seconds since `START`."""
        names = ("source", "target", "weight", "time")
        records = (dict(zip(names, (*row[:3], START + row[3]), strict=True)) for row in rows)
        return self.read(*(it | {"id": "{source}>{target}@{time}".format(**it)} for it in records))

    def checkpoint(self):
        self.daemon.save()

    def kill(self):
        """Start again from the last checkpoint, and return the pages that follow."""
        self.daemon.close()
        return self._start()

    def alerts(self, **filters):
        """Oldest first."""
        return sorted(self.history.alerts(**filters), key=lambda alert: (alert.time, alert.id))

    def cases(self):
        return self.history.cases(merged=False)

    def triage(self, id, state):
        self.history.notes.set_triage(self.history.alert(id), state, "")

    def state_of(self, id):
        triage = self.history.notes.triage_of([id]).get(id)
        return triage.state if triage else "new"

    def _start(self):
        config = self.config

        def topic(position):
            return Topic(self.polls, position, config.input)

        parts = DaemonParts("live", "a topic", topic, lambda: config, [self.inbox], self._tags)
        self.daemon = Daemon(config, parts, Metrics(), InlineWorkers(), "")
        self.history = self.daemon.history
        return self._catch_up()

    def _catch_up(self):
        before, source = len(self.inbox.alerts), self.daemon.source
        self.daemon.loop.step()
        while source.is_resting or source.done < len(self.polls):
            self.daemon.loop.step()
        while self.history.outbox.peek(self.inbox.name, 1):
            self.daemon.senders.all[0].step(0)
        sent = self.inbox.alerts[before:]
        return [it for it in sent if it["status"] == "firing" and it["severity"] != "info"]
