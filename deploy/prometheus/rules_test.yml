# Each alert: silent at first, on values that should wake nobody, and then firing.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - name: down for two minutes, not for one missed scrape
    interval: 1m
    input_series:
      - {series: 'up{job="streamd"}', values: 1 0 1 1 0x10}
    alert_rule_test:
      - {alertname: StreamdDown, eval_time: 2m, exp_alerts: []}
      - alertname: StreamdDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: streamd does not answer, so no finding is being raised.
              runbook: docs/runbook.md#streamddown

  - name: the target disappears
    interval: 1m
    input_series:
      - {series: 'up{job="streamd"}', values: 1x5 stale}
    alert_rule_test:
      - {alertname: StreamdNotScraped, eval_time: 5m, exp_alerts: []}
      - alertname: StreamdNotScraped
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: Prometheus has no target in the job streamd.
              runbook: docs/runbook.md#streamdnotscraped

  - name: three restarts, not one
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="streamd"}', values: 100x5 400x5 700 800x5}
    alert_rule_test:
      - {alertname: StreamdRestarting, eval_time: 10m, exp_alerts: []}
      - alertname: StreamdRestarting
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: streamd has restarted 3 times in 30 minutes.
              runbook: docs/runbook.md#streamdrestarting

  - name: an outage, not a broker's restart
    interval: 1m
    input_series:
      - {series: 'streamd_source_connected{job="streamd"}', values: 1 0 1 1 0x10}
    alert_rule_test:
      - {alertname: StreamdSourceDisconnected, eval_time: 2m, exp_alerts: []}
      - alertname: StreamdSourceDisconnected
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: streamd cannot read its source; /-/ready says why.
              runbook: docs/runbook.md#streamdsourcedisconnected

  - name: a partition stays without a leader
    interval: 1m
    input_series:
      - {series: 'streamd_source_problem{job="streamd"}', values: 0 1 1 0 1x10}
      - {series: 'streamd_source_connected{job="streamd"}', values: 1x15}
    alert_rule_test:
      - {alertname: StreamdSourceIncomplete, eval_time: 3m, exp_alerts: []}
      - alertname: StreamdSourceIncomplete
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: A part of the stream is not being read, such as a partition without a leader.
              runbook: docs/runbook.md#streamdsourceincomplete

  - name: a long silence, not the gap between two blocks
    interval: 1m
    input_series:
      - {series: 'streamd_events_total{job="streamd"}', values: 0+10x10 100x50 200x200}
      - {series: 'streamd_source_connected{job="streamd"}', values: 1x270}
    alert_rule_test:
      - {alertname: StreamdNoEvents, eval_time: 60m, exp_alerts: []}
      - alertname: StreamdNoEvents
        eval_time: 200m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: No event has been accepted for over an hour, though the source answers.
              runbook: docs/runbook.md#streamdnoevents

  - name: a chain that stops, not old blocks being caught up on
    interval: 1m
    input_series:
      - {series: 'streamd_chain_height{job="streamd"}', values: 0+1x240 240x60}
      - {series: 'streamd_chain_block_timestamp_seconds{job="streamd"}', values: 0x300}
    alert_rule_test:
      - {alertname: StreamdChainStalled, eval_time: 240m, exp_alerts: []}
      - alertname: StreamdChainStalled
        eval_time: 290m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: The last block read is over three hours old, and no other is coming.
              runbook: docs/runbook.md#streamdchainstalled

  - name: unread blocks that stay, not those being worked off
    interval: 1m
    input_series:
      - {series: 'streamd_chain_lag_blocks{job="streamd"}', values: 400-10x30 100x60}
    alert_rule_test:
      - {alertname: StreamdChainLagging, eval_time: 30m, exp_alerts: []}
      - alertname: StreamdChainLagging
        eval_time: 85m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: 100 blocks are unread, and the backlog is not shrinking.
              runbook: docs/runbook.md#streamdchainlagging

  - name: a backlog that stays, not one being worked off
    interval: 1m
    input_series:
      - {series: 'streamd_source_lag_records{job="streamd"}', values: 800000-10000x30 500000x40}
    alert_rule_test:
      - {alertname: StreamdFallingBehind, eval_time: 30m, exp_alerts: []}
      - alertname: StreamdFallingBehind
        eval_time: 65m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: 500k records are unread, and the backlog is not shrinking.
              runbook: docs/runbook.md#streamdfallingbehind

  - name: messages were skipped
    interval: 1m
    input_series:
      - {series: 'streamd_source_lost_messages_total{job="streamd"}', values: 0x5 40x5}
    alert_rule_test:
      - {alertname: StreamdMessagesLost, eval_time: 4m, exp_alerts: []}
      - alertname: StreamdMessagesLost
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: Kafka deleted 40 messages before streamd read them.
              runbook: docs/runbook.md#streamdmessageslost

  - name: one record in ten, not one in a thousand
    interval: 1m
    input_series:
      - {series: 'streamd_events_total{job="streamd"}', values: 0+900x70}
      - {series: 'streamd_rejects_total{job="streamd"}', values: 0+1x30 130+100x39}
    alert_rule_test:
      - {alertname: StreamdRejectingRecords, eval_time: 30m, exp_alerts: []}
      - alertname: StreamdRejectingRecords
        eval_time: 60m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: 10% of the records are refused.
              runbook: docs/runbook.md#streamdrejectingrecords

  - name: inputs without a payer
    interval: 1m
    input_series:
      - {series: 'streamd_unresolved_inputs_total{job="streamd"}', values: 4x10 7x10}
    alert_rule_test:
      - {alertname: StreamdUnresolvedInputs, eval_time: 10m, exp_alerts: []}
      - alertname: StreamdUnresolvedInputs
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: Transactions come without some of their payers, so a watched payer can be missed.
              runbook: docs/runbook.md#streamdunresolvedinputs

  - name: letters were dropped
    interval: 1m
    input_series:
      - {series: 'streamd_dead_letters_dropped_total{job="streamd"}', values: 0x5 3x5}
    alert_rule_test:
      - {alertname: StreamdDeadLettersDropped, eval_time: 4m, exp_alerts: []}
      - alertname: StreamdDeadLettersDropped
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: Refused messages are not reaching the dead-letter topic.
              runbook: docs/runbook.md#streamddeadlettersdropped

  - name: one record in ten, not one in a thousand
    interval: 1m
    input_series:
      - {series: 'streamd_events_total{job="streamd"}', values: 0+900x70}
      - {series: 'streamd_late_events_total{job="streamd"}', values: 0+1x30 130+100x39}
    alert_rule_test:
      - {alertname: StreamdLateEvents, eval_time: 30m, exp_alerts: []}
      - alertname: StreamdLateEvents
        eval_time: 60m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: 10% of the records are older than the window when they arrive.
              runbook: docs/runbook.md#streamdlateevents

  - name: most records are dropped
    interval: 1m
    input_series:
      - {series: 'streamd_dropped_records_ratio{job="streamd"}', values: 0.1x5 0.98x5}
    alert_rule_test:
      - {alertname: StreamdDroppingMostRecords, eval_time: 5m, exp_alerts: []}
      - alertname: StreamdDroppingMostRecords
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: streamd is blind, as most records are late, stamped too far ahead or unreadable.
              runbook: docs/runbook.md#streamddroppingmostrecords

  - name: a stamp from the future
    interval: 1m
    input_series:
      - {series: 'streamd_early_events_total{job="streamd"}', values: 0x5 3x5}
    alert_rule_test:
      - {alertname: StreamdEarlyEvents, eval_time: 4m, exp_alerts: []}
      - alertname: StreamdEarlyEvents
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: Records were refused because their stamps lie too far ahead.
              runbook: docs/runbook.md#streamdearlyevents

  - name: eviction goes on
    interval: 1m
    input_series:
      - {series: 'streamd_evicted_transfers_total{job="streamd"}', values: 0x20 100+100x30}
    alert_rule_test:
      - {alertname: StreamdWindowFull, eval_time: 25m, exp_alerts: []}
      - alertname: StreamdWindowFull
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: The window is shorter than configured, because it holds all that it may.
              runbook: docs/runbook.md#streamdwindowfull

  - name: memory is short
    interval: 1m
    input_series:
      - {series: 'streamd_memory_evicted_transfers_total{job="streamd"}', values: 0x5 100+100x5}
    alert_rule_test:
      - {alertname: StreamdMemoryShort, eval_time: 4m, exp_alerts: []}
      - alertname: StreamdMemoryShort
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: The oldest transfers are being shed to stay within the memory limit.
              runbook: docs/runbook.md#streamdmemoryshort

  - name: lasting overload, not a burst
    interval: 1m
    input_series:
      - {series: 'streamd_overloaded{job="streamd"}', values: 0 1x5 0x3 1x30}
    alert_rule_test:
      - {alertname: StreamdOverloaded, eval_time: 6m, exp_alerts: []}
      - alertname: StreamdOverloaded
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: Analysis is being skipped so that ingestion can keep up.
              runbook: docs/runbook.md#streamdoverloaded

  - name: only failures for an hour, not one among successes
    interval: 1m
    input_series:
      - {series: 'streamd_recompute_failures_total{job="streamd"}', values: 0+1x120}
      - {series: 'streamd_recomputes_total{job="streamd"}', values: 0+1x30 30x90}
    alert_rule_test:
      - {alertname: StreamdRecomputeFailing, eval_time: 40m, exp_alerts: []}
      - alertname: StreamdRecomputeFailing
        eval_time: 110m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: Centrality and clusters are stale, because their recompute fails.
              runbook: docs/runbook.md#streamdrecomputefailing

  - name: over an hour
    interval: 1m
    input_series:
      - {series: 'streamd_recompute_running_seconds{job="streamd"}', values: 0+60x130}
    alert_rule_test:
      - {alertname: StreamdRecomputeStuck, eval_time: 50m, exp_alerts: []}
      - alertname: StreamdRecomputeStuck
        eval_time: 120m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: A recompute has been running for 2h 0m 0s.
              runbook: docs/runbook.md#streamdrecomputestuck

  - name: only failures, not one among successes
    interval: 1m
    input_series:
      - {series: 'streamd_checkpoint_failures_total{job="streamd"}', values: 0+1x60}
      - {series: 'streamd_checkpoints_total{job="streamd"}', values: 0+1x20 20x40}
    alert_rule_test:
      - {alertname: StreamdCheckpointFailing, eval_time: 25m, exp_alerts: []}
      - alertname: StreamdCheckpointFailing
        eval_time: 55m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: No checkpoint can be written.
              runbook: docs/runbook.md#streamdcheckpointfailing

  - name: it stays unwritable
    interval: 1m
    input_series:
      - {series: 'streamd_history_writable{job="streamd"}', values: 1 0 1 1 0x10}
    alert_rule_test:
      - {alertname: StreamdHistoryUnwritable, eval_time: 2m, exp_alerts: []}
      - alertname: StreamdHistoryUnwritable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: The history cannot be written, so findings are held up.
              runbook: docs/runbook.md#streamdhistoryunwritable

  - name: a backup's brief lock is no fault, and a lasting one is
    interval: 1m
    input_series:
      - {series: 'streamd_notes_usable{job="streamd"}', values: 1 0 1 1 0x10}
    alert_rule_test:
      - {alertname: StreamdNotesUnusable, eval_time: 2m, exp_alerts: []}
      - alertname: StreamdNotesUnusable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: The notes cannot be used, so addresses may go unwatched and dismissed cases may page.
              runbook: docs/runbook.md#streamdnotesunusable

  - name: one backup fails, and later every one does
    interval: 1m
    input_series:
      - {series: 'streamd_backup_failures_total{job="streamd"}', values: 0 1x19 2+1x20}
    alert_rule_test:
      - {alertname: StreamdBackupFailing, eval_time: 12m, exp_alerts: []}
      - alertname: StreamdBackupFailing
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: The notes cannot be backed up, so their latest changes exist only once.
              runbook: docs/runbook.md#streamdbackupfailing

  - name: a file of the archive is found damaged
    interval: 1m
    input_series:
      - {series: 'streamd_archive_damaged_files{job="streamd"}', values: 0 0 1 1}
    alert_rule_test:
      - {alertname: StreamdArchiveDamaged, eval_time: 1m, exp_alerts: []}
      - alertname: StreamdArchiveDamaged
        eval_time: 3m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: A file of the archive is damaged or missing, so traces may be incomplete.
              runbook: docs/runbook.md#streamdarchivedamaged

  - name: no room for another copy of the state
    interval: 1m
    input_series:
      - {series: 'streamd_state_bytes{job="streamd"}', values: 2147483648x40}
      - {series: 'streamd_state_free_bytes{job="streamd"}', values: 4294967296x15 1073741824x25}
    alert_rule_test:
      - {alertname: StreamdDiskFilling, eval_time: 15m, exp_alerts: []}
      - alertname: StreamdDiskFilling
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: The state's disk has 1GiB free, less than the state takes.
              runbook: docs/runbook.md#streamddiskfilling

  - name: a failing receiver, not a queue behind the rate limit
    interval: 1m
    input_series:
      - {series: 'streamd_outbox_alerts{job="streamd", sink="webhook"}', values: 7x50}
      - {series: 'streamd_alert_delivery_failures_total{job="streamd", sink="webhook"}', values: 0x20 1+1x30}
    alert_rule_test:
      - {alertname: StreamdAlertsUndelivered, eval_time: 20m, exp_alerts: []}
      - alertname: StreamdAlertsUndelivered
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical, sink: webhook}
            exp_annotations:
              summary: 7 alerts are waiting for the sink webhook, which is failing.
              runbook: docs/runbook.md#streamdalertsundelivered

  - name: an alert is set aside
    interval: 1m
    input_series:
      - {series: 'streamd_alerts_set_aside{job="streamd", sink="webhook"}', values: 0x5 2x5}
    alert_rule_test:
      - {alertname: StreamdAlertsRefused, eval_time: 5m, exp_alerts: []}
      - alertname: StreamdAlertsRefused
        eval_time: 9m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical, sink: webhook}
            exp_annotations:
              summary: The sink webhook refuses 2 alerts in any form.
              runbook: docs/runbook.md#streamdalertsrefused

  - name: alerts were dropped
    interval: 1m
    input_series:
      - {series: 'streamd_alerts_dropped_total{job="streamd"}', values: 0x5 3x5}
    alert_rule_test:
      - {alertname: StreamdAlertsDropped, eval_time: 4m, exp_alerts: []}
      - alertname: StreamdAlertsDropped
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: streamd, severity: critical}
            exp_annotations:
              summary: The outbox is full, and alerts were dropped from it.
              runbook: docs/runbook.md#streamdalertsdropped

  - name: risky money lost from sight
    interval: 1m
    input_series:
      - {series: 'streamd_risk_lost_total{job="streamd"}', values: 0x5 3x5}
    alert_rule_test:
      - {alertname: StreamdRiskLost, eval_time: 4m, exp_alerts: []}
      - alertname: StreamdRiskLost
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: Some risky money is no longer followed, so a dirty deposit could go unnoticed.
              runbook: docs/runbook.md#streamdrisklost

  - name: a bad reload that nobody mends
    interval: 1m
    input_series:
      - {series: 'streamd_config_last_reload_successful{job="streamd"}', values: 1 0 0 1 0x10}
    alert_rule_test:
      - {alertname: StreamdReloadFailed, eval_time: 2m, exp_alerts: []}
      - alertname: StreamdReloadFailed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: streamd, severity: warning}
            exp_annotations:
              summary: The last reload failed; the old rules and watchlists still apply.
              runbook: docs/runbook.md#streamdreloadfailed
