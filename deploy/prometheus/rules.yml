# Alerts about streamd itself. Its findings go straight to Alertmanager, not through Prometheus.
# Each `runbook` names a section of docs/runbook.md. Check with: promtool test rules rules_test.yml
groups:
  - name: streamd
    rules:
      - alert: StreamdDown
        expr: up{job="streamd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: streamd does not answer, so no finding is being raised.
          runbook: docs/runbook.md#streamddown

      - alert: StreamdNotScraped
        expr: absent(up{job="streamd"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus has no target in the job streamd.
          runbook: docs/runbook.md#streamdnotscraped

      - alert: StreamdRestarting
        expr: changes(process_start_time_seconds{job="streamd"}[30m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: streamd has restarted {{ $value }} times in 30 minutes.
          runbook: docs/runbook.md#streamdrestarting

      - alert: StreamdSourceDisconnected
        expr: streamd_source_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: streamd cannot read its source; /-/ready says why.
          runbook: docs/runbook.md#streamdsourcedisconnected

      - alert: StreamdSourceIncomplete
        expr: streamd_source_problem == 1 and streamd_source_connected == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A part of the stream is not being read, such as a partition without a leader.
          runbook: docs/runbook.md#streamdsourceincomplete

      - alert: StreamdNoEvents
        expr: increase(streamd_events_total[1h]) == 0 and streamd_source_connected == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: No event has been accepted for over an hour, though the source answers.
          runbook: docs/runbook.md#streamdnoevents

      # Blocks come every ten minutes on average: a gap of three hours has odds of 1 in 66 million.
      - alert: StreamdChainStalled
        expr: >-
          time() - streamd_chain_block_timestamp_seconds > 3 * 3600
          and (changes(streamd_chain_height[30m]) == 0 or streamd_chain_lag_blocks == 0)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The last block read is over three hours old, and no other is coming.
          runbook: docs/runbook.md#streamdchainstalled

      - alert: StreamdChainLagging
        expr: streamd_chain_lag_blocks > 6 and deriv(streamd_chain_lag_blocks[30m]) >= 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} blocks are unread, and the backlog is not shrinking."
          runbook: docs/runbook.md#streamdchainlagging

      - alert: StreamdFallingBehind
        expr: streamd_source_lag_records > 100000 and deriv(streamd_source_lag_records[10m]) >= 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanize }} records are unread, and the backlog is not shrinking."
          runbook: docs/runbook.md#streamdfallingbehind

      - alert: StreamdMessagesLost
        expr: streamd_source_lost_messages_total > 0
        labels: {severity: warning}
        annotations:
          summary: Kafka deleted {{ $value | humanize }} messages before streamd read them.
          runbook: docs/runbook.md#streamdmessageslost

      - alert: StreamdRejectingRecords
        expr: >-
          rate(streamd_rejects_total[10m])
          / (rate(streamd_rejects_total[10m]) + rate(streamd_events_total[10m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the records are refused."
          runbook: docs/runbook.md#streamdrejectingrecords

      - alert: StreamdUnresolvedInputs
        expr: increase(streamd_unresolved_inputs_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: Transactions come without some of their payers, so a watched payer can be missed.
          runbook: docs/runbook.md#streamdunresolvedinputs

      - alert: StreamdDeadLettersDropped
        expr: increase(streamd_dead_letters_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Refused messages are not reaching the dead-letter topic.
          runbook: docs/runbook.md#streamddeadlettersdropped

      - alert: StreamdLateEvents
        expr: >-
          rate(streamd_late_events_total[10m])
          / (rate(streamd_late_events_total[10m]) + rate(streamd_events_total[10m])) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the records are older than the window when they arrive."
          runbook: docs/runbook.md#streamdlateevents

      - alert: StreamdDroppingMostRecords
        expr: streamd_dropped_records_ratio > 0.5
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: streamd is blind, as most records are late, stamped too far ahead or unreadable.
          runbook: docs/runbook.md#streamddroppingmostrecords

      - alert: StreamdEarlyEvents
        expr: increase(streamd_early_events_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Records were refused because their stamps lie too far ahead.
          runbook: docs/runbook.md#streamdearlyevents

      - alert: StreamdWindowFull
        expr: increase(streamd_evicted_transfers_total[15m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The window is shorter than configured, because it holds all that it may.
          runbook: docs/runbook.md#streamdwindowfull

      - alert: StreamdMemoryShort
        expr: increase(streamd_memory_evicted_transfers_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The oldest transfers are being shed to stay within the memory limit.
          runbook: docs/runbook.md#streamdmemoryshort

      - alert: StreamdOverloaded
        expr: streamd_overloaded == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Analysis is being skipped so that ingestion can keep up.
          runbook: docs/runbook.md#streamdoverloaded

      - alert: StreamdRecomputeFailing
        expr: >-
          increase(streamd_recompute_failures_total[1h]) > 0
          unless increase(streamd_recomputes_total[1h]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Centrality and clusters are stale, because their recompute fails.
          runbook: docs/runbook.md#streamdrecomputefailing

      - alert: StreamdRecomputeStuck
        expr: streamd_recompute_running_seconds > 3600
        labels: {severity: warning}
        annotations:
          summary: A recompute has been running for {{ $value | humanizeDuration }}.
          runbook: docs/runbook.md#streamdrecomputestuck

      - alert: StreamdCheckpointFailing
        expr: >-
          increase(streamd_checkpoint_failures_total[20m]) > 0
          unless increase(streamd_checkpoints_total[20m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No checkpoint can be written.
          runbook: docs/runbook.md#streamdcheckpointfailing

      - alert: StreamdHistoryUnwritable
        expr: streamd_history_writable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The history cannot be written, so findings are held up.
          runbook: docs/runbook.md#streamdhistoryunwritable

      - alert: StreamdNotesUnusable
        expr: streamd_notes_usable == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The notes cannot be used, so addresses may go unwatched and dismissed cases may page.
          runbook: docs/runbook.md#streamdnotesunusable

      - alert: StreamdBackupFailing
        expr: increase(streamd_backup_failures_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The notes cannot be backed up, so their latest changes exist only once.
          runbook: docs/runbook.md#streamdbackupfailing

      - alert: StreamdArchiveDamaged
        expr: streamd_archive_damaged_files > 0
        labels: {severity: warning}
        annotations:
          summary: A file of the archive is damaged or missing, so traces may be incomplete.
          runbook: docs/runbook.md#streamdarchivedamaged

      - alert: StreamdDiskFilling
        expr: streamd_state_free_bytes < streamd_state_bytes
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The state's disk has {{ $value | humanize1024 }}B free, less than the state takes.
          runbook: docs/runbook.md#streamddiskfilling

      - alert: StreamdAlertsUndelivered
        expr: streamd_outbox_alerts > 0 and increase(streamd_alert_delivery_failures_total[10m]) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} alerts are waiting for the sink {{ $labels.sink }}, which is failing."
          runbook: docs/runbook.md#streamdalertsundelivered

      - alert: StreamdAlertsRefused
        expr: streamd_alerts_set_aside > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The sink {{ $labels.sink }} refuses {{ $value }} alerts in any form.
          runbook: docs/runbook.md#streamdalertsrefused

      - alert: StreamdAlertsDropped
        expr: increase(streamd_alerts_dropped_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The outbox is full, and alerts were dropped from it.
          runbook: docs/runbook.md#streamdalertsdropped

      - alert: StreamdRiskLost
        expr: increase(streamd_risk_lost_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Some risky money is no longer followed, so a dirty deposit could go unnoticed.
          runbook: docs/runbook.md#streamdrisklost

      - alert: StreamdReloadFailed
        expr: streamd_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The last reload failed; the old rules and watchlists still apply.
          runbook: docs/runbook.md#streamdreloadfailed
